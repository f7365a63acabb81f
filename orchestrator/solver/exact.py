"""The lightest overlay, by integer programming."""

import time
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from orchestrator.solver.grmaw import grmaw
from orchestrator.solver.instance import Edges, Indices, Instance, Solution, as_edges
from orchestrator.solver.limits import require_fit
from orchestrator.solver.meter import Meter
from orchestrator.solver.pdmaw import lower_bound
from orchestrator.solver.polish import polish

DEFAULT_SECONDS = 60.0
_POLISH_STEPS = 200_000
_TOLERANCE = 1e-7

Cut = tuple[NDArray[np.bool_], int]  # at least so many of these edges


def exact(instance: Instance, meter: Meter | None = None, *, seconds: float = DEFAULT_SECONDS) -> Solution:
    """Has HiGHS choose the lightest edges that meet the cuts so far, and adds cuts for each topic that is split.

    Guarantee: the optimum, if the result says so. At the time limit, the best overlay and the best bound so far.
    Cost: exponential. 20 nodes and 60 topics take seconds; 33 nodes and 200 topics are out of reach.
    Source: the problem is that of Chen et al., ICDCS 2015; the cuts are the partition inequalities of spanning trees.
    """
    from scipy.optimize import Bounds, LinearConstraint, milp
    from scipy.sparse import csr_array

    require_fit(instance, "exact")
    deadline, instance = time.monotonic() + seconds, instance.essential()
    best, bound = polish(instance, grmaw(instance), _POLISH_STEPS), lower_bound(instance)
    if instance.merges == 0:
        return Solution(best, 0, 0)
    wants = instance.interest.astype(np.int64)
    pairs = np.argwhere(np.triu(wants @ wants.T, 1))
    scale = instance.weight_of(best) / 1000  # HiGHS's tolerances are absolute
    cuts = list(_cuts(instance, pairs, as_edges([])))
    meter = meter or Meter()
    meter.begin("closing the gap", 1000)
    while bound < instance.weight_of(best) * (1 - _TOLERANCE) and (left := deadline - time.monotonic()) > 0:
        meter.done[0] = 1000 * bound / instance.weight_of(best)
        result = milp(
            instance.weights_of(pairs) / scale,
            constraints=LinearConstraint(csr_array(np.array([row for row, _ in cuts])), [least for _, least in cuts]),
            integrality=np.ones(len(pairs)),
            bounds=Bounds(0, 1),
            options={"time_limit": left, "mip_rel_gap": _TOLERANCE / 10},
        )
        bound = max(bound, scale * (result.get("mip_dual_bound") or 0))
        if result.x is None:
            break
        chosen = pairs[result.x > 0.5]
        cuts += (violated := list(_cuts(instance, pairs, chosen)))
        # Where topics are split, the edges that are known to work fill the gaps.
        found = polish(instance, np.concatenate([chosen, best]), 0) if violated else chosen
        best = min(best, found, key=instance.weight_of)
    weight = instance.weight_of(best)
    proven = bound >= weight * (1 - _TOLERANCE)
    return Solution(as_edges(best), weight, weight if proven else bound)


def _cuts(instance: Instance, pairs: Edges, chosen: Edges) -> Iterator[Cut]:
    """A topic in k parts needs an edge out of each, and k - 1 edges between them."""
    for members in np.unique(instance.interest, axis=1).T:
        part = _parts(members, chosen)
        names = np.unique(part[members])
        if len(names) > 1:
            one, other = part[pairs[:, 0]], part[pairs[:, 1]]
            across = members[pairs].all(axis=1) & (one != other)
            yield across, len(names) - 1
            for name in names if len(names) > 2 else ():
                yield across & ((one == name) | (other == name)), 1


def _parts(members: NDArray[np.bool_], edges: Edges) -> Indices:
    part = np.arange(len(members))
    for u, v in edges[members[edges].all(axis=1)]:
        part[part == part[v]] = part[u]
    return part
