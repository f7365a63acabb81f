"""PdMAW and PdrdMAW: the primal-dual algorithms, and the lower bound that they yield."""

import numpy as np

from orchestrator.solver.instance import Edges, Instance, as_edges
from orchestrator.solver.kernels import kernel
from orchestrator.solver.limits import MAX_NODES, require_fit
from orchestrator.solver.meter import Meter
from orchestrator.solver.polish import reverse_delete

_ROWS_AT_ONCE = 256
_BOUND_STEPS = 2e8  # about a second


def pdmaw(instance: Instance, meter: Meter | None = None) -> Edges:
    """Each edge has a slack, at first its weight. Adds the edge of least y = slack / contribution, after taking
    y times its contribution from every edge's slack, until every topic is connected.

    Guarantee: none in advance, but each run proves a lower bound; see `lower_bound`.
    Cost: ten bytes for each pair of nodes, and one step for each pair of members of each topic.
    Source: Chen et al., ICDCS 2015.
    """
    require_fit(instance, "pdmaw")
    return as_edges(_run(instance, meter)[0])


def pdrdmaw(instance: Instance, meter: Meter | None = None) -> Edges:
    """PdMAW, then drops each edge that is not needed, the last added first.

    Guarantee: never heavier than PdMAW, which on some instances is 3/2 times as heavy.
    Cost: PdMAW's, and for each edge a search of its topics until one needs it.
    Source: Chen et al., ICDCS 2015.
    """
    require_fit(instance, "pdrdmaw")
    return reverse_delete(instance, _run(instance, meter)[0])


def lower_bound(instance: Instance) -> float:
    """No topic-connected overlay weighs less. It is PdMAW's bound where that is quick, and a weaker one beyond."""
    instance = instance.essential()
    if instance.interest.size == 0:
        return 0.0
    affordable = instance.size <= MAX_NODES["pdmaw"] and _steps(instance) <= _BOUND_STEPS
    return max(_run(instance)[1] if affordable else 0.0, _nearest_neighbour_bound(instance))


def _nearest_neighbour_bound(instance: Instance) -> float:
    """Root each topic's tree. Each other member has an edge toward the root, shared by no more than its topics."""
    lightest = np.where(instance.used_weights(), instance.weights, np.inf).min(axis=1)[instance.site]
    share = lightest / np.maximum(1, instance.interest.sum(axis=1))
    return float(sum(share[members].sum() - share[members].max() for members in instance.interest.T))


def _steps(instance: Instance) -> float:
    return 10 * instance.size**2 + float((instance.interest.sum(axis=0) ** 2).sum())


def _run(instance: Instance, meter: Meter | None = None) -> tuple[Edges, float]:
    """The edges in the order in which they were added."""
    instance = instance.essential()
    if instance.interest.size == 0:
        return as_edges([]), 0.0
    meter = meter or Meter()
    meter.begin("joining topics", instance.merges)
    left = np.take(instance.weights[instance.site], instance.site, axis=1)
    wants = instance.interest.astype(np.float32)
    counts = np.empty((instance.size, instance.size), np.uint16)  # of the topics that both want, for u < v
    for first in range(0, instance.size, _ROWS_AT_ONCE):
        counts[first : first + _ROWS_AT_ONCE, first:] = wants[first : first + _ROWS_AT_ONCE] @ wants[first:].T
    edges, bound = kernel("primal_dual", _steps(instance)).add_edges(instance.interest, left, counts, meter.done)
    return np.array(edges, np.int64), float(bound)
