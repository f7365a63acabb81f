"""TrMAW: a tree for each topic."""

import numpy as np

from orchestrator.solver.instance import Edges, Indices, Instance, as_edges
from orchestrator.solver.limits import require_fit
from orchestrator.solver.meter import Meter


def trmaw(instance: Instance, meter: Meter | None = None) -> Edges:
    """The union of one minimum spanning tree a topic.

    Guarantee: at most T times the least weight, for T topics.
    Cost: one step for each pair of members of each topic.
    Source: Chen et al., ICDCS 2015.
    """
    require_fit(instance, "trmaw")
    meter = meter or Meter()
    meter.begin("spanning topics", instance.interest.shape[1])
    trees = []
    for column in instance.interest.T:
        trees.append(spanning_tree(instance, np.flatnonzero(column)))
        meter.done[0] += 1
    return as_edges(np.concatenate(trees) if trees else [])


def spanning_tree(instance: Instance, nodes: Indices) -> Edges:
    """A minimum spanning tree of the nodes, by Prim's rule."""
    sites = instance.site[nodes]
    outside = np.ones(len(nodes), np.bool_)
    distance = np.full(len(nodes), np.inf)
    nearest = np.zeros(len(nodes), np.int64)
    newest = 0
    for _ in range(len(nodes) - 1):
        outside[newest], distance[newest] = False, np.inf
        offered = instance.weights[sites[newest]][sites]
        closer = outside & (offered < distance)
        distance[closer], nearest[closer] = offered[closer], newest
        newest = int(distance.argmin())
    return as_edges(np.column_stack([nodes[1:], nodes[nearest[1:]]]))
