"""Making any algorithm's result lighter."""

from collections.abc import Callable

import numpy as np

from orchestrator.solver.instance import Edges, Instance, InstanceError, as_edges
from orchestrator.solver.kernels import kernel
from orchestrator.solver.kernels.search import STEPS, Graph
from orchestrator.solver.meter import Meter

_NEAR_NODES = 512
_SPARE_DEGREE = 24
_MOST_CHANGES = 256
_HEAT = 0.1  # at first, a move may well add this part of the weight of the edge that it replaces
_ROUND_STEPS = 2_000_000


def reverse_delete(instance: Instance, edges: Edges) -> Edges:
    """Drops each edge that no topic needs, the last in the given order first."""
    if len(edges) == 0 or instance.merges == 0:
        return as_edges([])
    graph = _graph(instance, edges, searching=False)
    kernel("search", len(edges) * instance.interest.size).reverse_delete(graph, np.ascontiguousarray(edges))
    return _edges(graph)


def polish(instance: Instance, edges: Edges, steps: int, seed: int = 0, meter: Meter | None = None) -> Edges:
    """Reverse delete, heaviest first, and then simulated annealing.

    A move takes out an edge, joins the topics that it split by GrMAW's rule with some noise, and drops the edges
    that this has made spare. The result is never heavier, and depends on the arguments alone: `steps` counts looks
    at a neighbour, of which a core makes some tens of millions a second.
    """
    return polish_until(instance, edges, lambda done: done / max(1, steps), seed, meter, expected_steps=steps)


def polish_until(
    instance: Instance,
    edges: Edges,
    progress: Callable[[int], float],
    seed: int = 0,
    meter: Meter | None = None,
    *,
    expected_steps: float = np.inf,
) -> Edges:
    """`polish` for as long as `progress`, given the steps so far, is below 1. That may go by a clock."""
    best = as_edges(edges)
    if len(best) == 0 or instance.merges == 0:
        return as_edges([])
    if not 0 <= best.min() <= best.max() < instance.size or (best[:, 0] == best[:, 1]).any():
        raise InstanceError(f"`edges` must be pairs of different nodes, from 0 to {instance.size - 1}")
    meter = meter or Meter()
    meter.begin("polishing", 1000)
    instance = instance.essential()
    graph, chance = _graph(instance, best, searching=True), np.random.default_rng(seed)
    search = kernel("search", max(expected_steps, len(best) * graph.wants.size / 10))
    search.reverse_delete(graph, best[np.argsort(instance.weights_of(best), kind="stable")])
    best = current = _edges(graph)
    start = int(graph.counters[STEPS])
    while len(current) and (part := progress(int(graph.counters[STEPS]) - start)) < 1:
        meter.done[0] = 1000 * part
        odds = np.sqrt(instance.weights_of(current))
        order = current[chance.choice(len(current), len(current), p=odds / odds.sum())]
        round_steps = int(min(_ROUND_STEPS + 100 * len(current), expected_steps / 20 + 1))
        search.anneal(graph, order, _HEAT * (1 - part), round_steps, chance.random(len(order) + 251))
        current = _edges(graph)
        if instance.weight_of(current) < instance.weight_of(best):
            best = current
    return as_edges(best)


def _graph(instance: Instance, edges: Edges, *, searching: bool) -> Graph:
    instance = instance.essential()
    # Topics with the same members are connected or split together.
    distinct = np.unique(np.packbits(instance.interest.T, axis=1), axis=0, return_index=True)[1]
    interest, size = instance.interest[:, np.sort(distinct)], instance.size
    topics = np.full((size, interest.sum(axis=1).max() + 1), -1, np.int32)
    nodes, columns = np.nonzero(interest)
    topics[nodes, np.arange(len(nodes)) - np.searchsorted(nodes, nodes)] = columns
    room = min(size, np.bincount(edges.ravel()).max() + _SPARE_DEGREE)
    return Graph(
        wants=np.ascontiguousarray(interest.T),
        topics=topics,
        weights=instance.weights,
        site=instance.site,
        near=_near(instance) if searching else np.zeros((1, 1), np.int32),
        degree=np.zeros(size, np.int32),
        neighbour=np.zeros((size, room), np.int32),
        witness=np.zeros((size, room), np.int32),
        seen=np.zeros(size, np.int64),
        came_from=np.zeros(size, np.int32),
        queues=np.zeros((2, size), np.int32),
        sides=np.zeros((2, size), np.int64),
        cut_off=np.zeros(size, np.int32),
        changes=np.zeros((_MOST_CHANGES, 3), np.int32),
        counters=np.zeros(5, np.int64),
    )


def _near(instance: Instance) -> np.typing.NDArray[np.int32]:
    weights = np.where(instance.used_weights(), instance.weights, 0)
    residents = np.split(np.argsort(instance.site, kind="stable"), np.cumsum(np.bincount(instance.site))[:-1])
    most = min(instance.size, _NEAR_NODES)
    near = np.empty((len(weights), most), np.int32)
    for site, row in enumerate(weights):
        near[site] = np.concatenate([residents[column] for column in np.argsort(row, kind="stable")[:most]])[:most]
    return near


def _edges(graph: Graph) -> Edges:
    nodes = np.arange(len(graph.degree))[:, None]
    ends, slots = np.nonzero((np.arange(graph.neighbour.shape[1]) < graph.degree[:, None]) & (graph.neighbour > nodes))
    pairs = np.column_stack([ends, graph.neighbour[ends, slots]])
    return pairs[np.lexsort(pairs.T[::-1])]
