"""Loading what a run will need, so that its time can be measured without that."""

from importlib import import_module

import numpy as np

from orchestrator.solver import grmaw, pdmaw, pdrdmaw, polish
from orchestrator.solver.instance import Instance
from orchestrator.solver.kernels import INTERPRETED_STEPS, load
from orchestrator.solver.limits import require_fit

_LIBRARIES = {"dcmaw": ["sklearn.cluster", "joblib"], "exact": ["scipy.optimize"]}


def prepare(instance: Instance, algorithm: str, *, polishing: bool) -> None:
    """Raises at once if the instance is too large. The first call on a machine compiles, and later ones load."""
    require_fit(instance, algorithm)
    for library in _LIBRARIES.get(algorithm, ()):
        import_module(library)
    if polishing or 10 * instance.size * instance.interest.size > INTERPRETED_STEPS:
        load("greedy")
        sample = Instance.of(np.random.default_rng(0).random((200, 50)) < 0.5, [[1]], np.zeros(200, np.int64))
        edges = {"pdmaw": pdmaw, "pdrdmaw": pdrdmaw}.get(algorithm, grmaw)(sample)
        if polishing or algorithm == "exact":
            polish(sample, edges, 2 * INTERPRETED_STEPS)
