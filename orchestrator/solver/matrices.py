"""GrMAW and PdMAW on whole matrices. Up to a few hundred nodes that is quicker than loading compiled code."""

import numpy as np
from numpy.typing import NDArray

from orchestrator.solver.instance import Indices, Instance
from orchestrator.solver.meter import Meter

MOST_NODES = 256


class _Components:
    """Each topic's components, and for each pair of nodes the number of topics that its edge would join."""

    def __init__(self, instance: Instance, group: Indices) -> None:
        wants = instance.interest.astype(np.float32)
        self.weights = instance.weights[np.ix_(instance.site, instance.site)]
        self.counts = np.triu(np.where(group[:, None] == group, 0, wants @ wants.T))
        self._labels = np.where(instance.interest.T, group, -1)

    def cheapest(self, costs: NDArray[np.float64]) -> tuple[int, int, float]:
        """The pair of least cost for each topic that it joins. Ties go to the lowest pair."""
        per_topic = np.divide(costs, self.counts, out=np.full(costs.shape, np.inf), where=self.counts > 0)
        u, v = divmod(int(per_topic.argmin()), len(per_topic))
        return u, v, float(per_topic[u, v])

    def join(self, u: int, v: int) -> None:
        one, other = self._labels[:, u], self._labels[:, v]
        topics = np.flatnonzero((one != other) & (one >= 0) & (other >= 0))
        labels = self._labels[topics]
        ones, others = labels == labels[:, [u]], labels == labels[:, [v]]
        joined = ones.T.astype(np.float32) @ others.astype(np.float32)
        self.counts -= joined + joined.T  # below the diagonal they go negative, and are passed over
        self._labels[topics] = np.where(others, labels[:, [u]], labels)


def greedy_edges(instance: Instance, group: Indices, meter: Meter) -> list[tuple[int, int]]:
    """The same edges as the kernel's. Nodes of one group count as joined already."""
    components, edges = _Components(instance, group), []
    while (best := components.cheapest(components.weights))[2] < np.inf:
        edges.append(best[:2])
        meter.done[0] += int(components.counts[best[:2]])
        components.join(*best[:2])
    return edges


def primal_dual_bound(instance: Instance) -> float:
    """PdMAW's lower bound. Where edges tie, rounding can make it differ a little from the kernel's."""
    if not instance.merges:
        return 0.0
    components = _Components(instance, np.arange(instance.size))
    slack, bound, merges_left = components.weights.copy(), 0.0, instance.merges
    while merges_left:
        u, v, paid = components.cheapest(slack)
        slack -= np.multiply(paid, components.counts, dtype=np.float64)
        bound += paid * merges_left
        merges_left -= int(components.counts[u, v])
        components.join(u, v)
    return bound
