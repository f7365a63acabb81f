"""Reverse delete and local search, on a graph in which every topic is connected."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Ints = NDArray[np.int32]

ALLOCATING = ("anneal",)
MOST_SPLITS = 62  # topics that one move may split: a bit each
_MOST_SUSPECTS = 128
_NOISE = 0.3


class Graph(NamedTuple):
    wants: NDArray[np.bool_]  # topics x nodes
    topics: Ints  # a row a node: its topics, then -1
    weights: NDArray[np.float64]
    site: NDArray[np.int64]
    near: Ints  # a row a site: nodes by rising weight
    degree: Ints
    neighbour: Ints  # a row a node
    witness: Ints  # beside each neighbour: a topic that was last seen to need the edge
    seen: NDArray[np.int64]  # the search in which each node was last reached, and from which end
    came_from: Ints
    queues: Ints  # 2 x nodes
    sides: NDArray[np.int64]  # 2 x nodes: in which split topics a node is in the smaller part, and is at all
    cut_off: Ints  # the nodes that are in some smaller part
    changes: Ints  # a move's record: u, v and the witness before, which is -1 for no edge
    counters: NDArray[np.int64]  # searches, steps, changes, and the ends of the last search


_SEARCHES, STEPS, _CHANGES, _END, _OTHER_END = range(5)


def _weight(graph: Graph, u: int, v: int) -> float:
    return float(graph.weights[graph.site[u], graph.site[v]])


def _slot(graph: Graph, u: int, v: int) -> int:
    for slot in range(graph.degree[u]):
        if graph.neighbour[u, slot] == v:
            return slot
    return -1


def _bits(mask: int) -> int:
    count = 0
    while mask:
        mask, count = mask & (mask - 1), count + 1
    return count


def put(graph: Graph, u: int, v: int, witness: int) -> int:
    """Adds the edge, or changes its witness, or with -1 removes it. Returns its witness before."""
    before = -1
    for node, other in ((u, v), (v, u)):
        slot = _slot(graph, node, other)
        if slot < 0:
            slot = graph.degree[node]
            graph.degree[node] += 1
        else:
            before = graph.witness[node, slot]
        graph.neighbour[node, slot], graph.witness[node, slot] = other, witness
        if witness < 0:
            graph.degree[node] -= 1
            last = graph.degree[node]
            graph.neighbour[node, slot], graph.witness[node, slot] = (
                graph.neighbour[node, last],
                graph.witness[node, last],
            )
    return before


def _change(graph: Graph, u: int, v: int, witness: int) -> None:
    row = graph.changes[graph.counters[_CHANGES]]
    row[0], row[1], row[2] = u, v, put(graph, u, v, witness)
    graph.counters[_CHANGES] += 1


def connected(graph: Graph, topic: int, u: int, v: int) -> bool:
    """Whether the topic joins u and v without their own edge, by a search from both ends.

    If so, the counters hold the two nodes at which the searches met. If not, they hold the queue that ran
    out and its length: that is one whole part of the topic.
    """
    wants, seen, queues, counters = graph.wants[topic], graph.seen, graph.queues, graph.counters
    counters[_SEARCHES] += 2
    mark = counters[_SEARCHES]
    queues[0, 0], queues[1, 0], seen[u], seen[v] = u, v, mark, mark + 1
    side, done, size, other_done, other_size = 0, 0, 1, 0, 1
    while done < size:
        node = queues[side, done]
        done += 1
        counters[STEPS] += graph.degree[node]
        for slot in range(graph.degree[node]):
            following = graph.neighbour[node, slot]
            if wants[following] and seen[following] != mark + side:
                if seen[following] < mark:
                    seen[following], graph.came_from[following], queues[side, size] = mark + side, node, following
                    size += 1
                elif done > 1 or following != queues[1 - side, 0]:
                    counters[_END], counters[_OTHER_END] = node, following
                    return True
        if done < size and size - done >= other_size - other_done:
            side, done, size, other_done, other_size = 1 - side, other_done, other_size, done, size
    counters[_END], counters[_OTHER_END] = side, size
    return False


def needed_by(graph: Graph, u: int, v: int) -> int:
    """A topic that the edge's loss would split, or -1."""
    for topic in graph.topics[u]:
        if topic < 0:
            break
        if graph.wants[topic, v] and not connected(graph, topic, u, v):
            return int(topic)
    return -1


def reverse_delete(graph: Graph, edges: NDArray[np.int64]) -> None:
    """Builds the graph from the edges, then drops each that is not needed, the last first."""
    for index in range(len(edges)):
        put(graph, edges[index, 0], edges[index, 1], 0)
    for index in range(len(edges) - 1, -1, -1):
        u, v = edges[index, 0], edges[index, 1]
        put(graph, u, v, needed_by(graph, u, v))


def split(graph: Graph, u: int, v: int, topics: Ints) -> tuple[int, int]:
    """Notes the topics that need the edge, and the nodes that it would cut off in each. Gives how many of both."""
    splits = cut_off = 0
    for topic in graph.topics[u]:
        if topic < 0 or splits > MOST_SPLITS:
            break
        if graph.wants[topic, v] and not connected(graph, topic, u, v):
            for node in graph.queues[graph.counters[_END], : graph.counters[_OTHER_END]]:
                if not graph.sides[0, node]:
                    graph.cut_off[cut_off] = node
                    cut_off += 1
                graph.sides[0, node] |= 1 << splits
            topics[splits] = topic
            splits += 1
    members = graph.sides[1]
    members[:] = 0
    for index in range(splits):
        wants = graph.wants[topics[index]]
        for node in range(len(members)):
            members[node] |= np.int64(wants[node]) << index
    return splits, cut_off


def cheapest_repair(
    graph: Graph, cut_off: int, open_topics: int, lost: tuple[int, int], luck: NDArray[np.float64], turn: int
) -> tuple[int, int, int]:
    """The edge of least weight per topic that it joins again, give or take some noise, and those topics."""
    inside, members = graph.sides[0], graph.sides[1]
    best_cost, best_u, best_v, best_joins = np.inf, -1, -1, 0
    room = graph.neighbour.shape[1]
    for u in graph.cut_off[:cut_off]:
        if not inside[u] & open_topics or graph.degree[u] == room:
            continue
        most = _bits(members[u] & open_topics)
        for v in graph.near[graph.site[u]]:
            weight = _weight(graph, u, v)
            if weight >= best_cost * most:
                break
            graph.counters[STEPS] += 1
            joins = (inside[u] ^ inside[v]) & members[u] & members[v] & open_topics
            if joins:
                cost = weight * (1 + _NOISE * luck[(turn + 31 * int(u) + int(v)) % len(luck)]) / _bits(joins)
                if cost < best_cost and graph.degree[v] < room and lost != (min(u, v), max(u, v)):
                    best_cost, best_u, best_v, best_joins = cost, u, v, joins
    return best_u, best_v, best_joins


def drop_spare(graph: Graph, u: int, v: int, suspects: Ints) -> float:
    """Drops the edges that a new one has made spare, and gives their weight.

    Such an edge lies on a cycle that the new one closes in the very topic that is its witness.
    """
    found = 0
    for topic in graph.topics[u]:
        if topic < 0:
            break
        if graph.wants[topic, v] and connected(graph, topic, u, v):
            one, other = graph.counters[_END], graph.counters[_OTHER_END]
            for node, last in ((one, other), (other, -1)):
                while found < len(suspects):
                    if last >= 0 and graph.witness[node, _slot(graph, node, last)] == topic:
                        suspects[found, 0], suspects[found, 1] = node, last
                        found += 1
                    if node in (u, v):
                        break
                    node, last = graph.came_from[node], node
    return drop_heaviest_first(graph, suspects[:found])


def drop_heaviest_first(graph: Graph, suspects: Ints) -> float:
    saved = 0.0
    for left in range(len(suspects), 0, -1):
        top = 0
        for index in range(left):
            if _weight(graph, suspects[index, 0], suspects[index, 1]) > _weight(
                graph, suspects[top, 0], suspects[top, 1]
            ):
                top = index
        u, v = int(suspects[top, 0]), int(suspects[top, 1])
        suspects[top, 0], suspects[top, 1] = suspects[left - 1, 0], suspects[left - 1, 1]
        if _slot(graph, u, v) >= 0 and graph.counters[_CHANGES] < len(graph.changes):
            witness = needed_by(graph, u, v)
            _change(graph, u, v, witness)
            saved += _weight(graph, u, v) if witness < 0 else 0.0
    return saved


def move(graph: Graph, u: int, v: int, slack: float, luck: NDArray[np.float64], turn: int, scratch: Ints) -> float:
    """Replaces one edge, and keeps the result if it is less than `slack` heavier. Gives the change in weight."""
    graph.counters[_CHANGES] = 0
    topics = scratch[: MOST_SPLITS + 1]
    splits, cut_off = split(graph, u, v, topics)
    _change(graph, u, v, -1)
    change, open_topics = -_weight(graph, u, v), (1 << min(splits, MOST_SPLITS)) - 1
    hopeless = slack + _weight(graph, u, v)  # spare edges seldom make up for more
    while open_topics and splits <= MOST_SPLITS and change < hopeless:
        one, other, joins = cheapest_repair(graph, cut_off, open_topics, (min(u, v), max(u, v)), luck, turn)
        if not joins:
            break
        _change(graph, int(one), int(other), int(topics[_bits((joins & -joins) - 1)]))
        change, open_topics = change + _weight(graph, one, other), open_topics & ~joins
    for node in graph.cut_off[:cut_off]:
        graph.sides[0, node] = 0
    if not open_topics and change < hopeless:
        suspects = scratch[MOST_SPLITS + 1 :].reshape(-1, 2)
        for index in range(1, graph.counters[_CHANGES]):
            one, other = int(graph.changes[index, 0]), int(graph.changes[index, 1])
            if _slot(graph, one, other) >= 0:
                change -= drop_spare(graph, one, other, suspects)
        if change < slack:
            return change
    for index in range(graph.counters[_CHANGES] - 1, -1, -1):
        put(graph, int(graph.changes[index, 0]), int(graph.changes[index, 1]), int(graph.changes[index, 2]))
    return 0.0


def anneal(graph: Graph, edges: NDArray[np.int64], heat: float, steps: int, luck: NDArray[np.float64]) -> float:
    """Tries to replace the edges, in turn, until the steps are used up. Gives the change in weight."""
    scratch = np.empty(MOST_SPLITS + 1 + 2 * _MOST_SUSPECTS, np.int32)
    change, end = 0.0, graph.counters[STEPS] + steps
    for turn in range(len(edges)):
        u, v = int(edges[turn, 0]), int(edges[turn, 1])
        if graph.counters[STEPS] >= end:
            break
        if _slot(graph, u, v) >= 0:
            graph.counters[STEPS] += len(graph.degree) // 8 + 20
            slack = -heat * _weight(graph, u, v) * math.log(1 - luck[turn % len(luck)])
            change += move(graph, u, v, slack, luck, 7919 * turn, scratch)
    return change
