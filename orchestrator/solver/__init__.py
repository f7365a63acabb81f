"""Topic-connected overlays of least weight (MinAvg-WTCO), on NumPy arrays. Nothing here knows of MQTT or does I/O.

Source: Chen, Tock, Jacobsen and Vitenberg, "Weighted Overlay Design for Topic-based Publish/Subscribe Systems
on Geo-Distributed Data Centers", ICDCS 2015.

>>> instance = Instance.of(interest=[[1, 1], [1, 0], [1, 1]], weights=[[0, 2, 5], [2, 0, 2], [5, 2, 0]])
>>> solution = solve(instance, "exact")
>>> solution.edges.tolist(), solution.weight, solution.optimal
([[0, 1], [0, 2]], 7.0, True)
"""

from collections.abc import Callable

from orchestrator.solver.dcmaw import dcmaw
from orchestrator.solver.exact import DEFAULT_SECONDS, exact
from orchestrator.solver.grmaw import gm, grmaw
from orchestrator.solver.instance import Edges, Instance, InstanceError, Solution
from orchestrator.solver.meter import Meter
from orchestrator.solver.pdmaw import lower_bound, pdmaw, pdrdmaw
from orchestrator.solver.polish import polish
from orchestrator.solver.trmaw import trmaw

__all__ = [
    "ALGORITHMS",
    "HEURISTICS",
    "Edges",
    "Instance",
    "InstanceError",
    "Meter",
    "Solution",
    "dcmaw",
    "exact",
    "gm",
    "grmaw",
    "lower_bound",
    "pdmaw",
    "pdrdmaw",
    "polish",
    "solve",
    "trmaw",
]

HEURISTICS: dict[str, Callable[[Instance, Meter | None], Edges]] = {
    algorithm.__name__: algorithm for algorithm in (dcmaw, grmaw, pdmaw, pdrdmaw, trmaw, gm)
}
ALGORITHMS = (*HEURISTICS, "exact")


def solve(
    instance: Instance,
    algorithm: str = "dcmaw",
    *,
    polish_steps: int = 0,
    seconds: float = DEFAULT_SECONDS,
    meter: Meter | None = None,
) -> Solution:
    """The algorithm's overlay, polished if asked, with a lower bound. `seconds` is the time limit of `exact`."""
    if algorithm not in ALGORITHMS:
        raise InstanceError(f"{algorithm!r} is no algorithm; choose from {', '.join(ALGORITHMS)}")
    if algorithm == "exact":
        found = exact(instance, meter, seconds=seconds)
        edges, bound = found.edges, found.lower_bound
    else:
        edges, bound = HEURISTICS[algorithm](instance, meter), lower_bound(instance)
    if polish_steps:
        edges = polish(instance, edges, polish_steps, meter=meter)
    return Solution.of(instance, edges, bound)
