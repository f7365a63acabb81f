"""GrMAW's inner loops, in the subset of Python that Numba compiles."""

import heapq
from typing import Any

import numpy as np
from numpy.typing import NDArray


def add_edges(  # noqa: C901 (one function, so that it runs both compiled and interpreted)
    interest: NDArray[np.bool_],
    weights: NDArray[np.float64],
    site: NDArray[np.int64],
    group: NDArray[np.int64],
    counts: NDArray[np.unsignedinteger[Any]],
) -> NDArray[np.int64]:
    """GrMAW's edges in the order in which it adds them. Ties go to the lowest (u, v). Uses up `counts`."""
    size, topics = interest.shape

    # Each component of each topic is a list linked in ascending order, named after its first node.
    head = np.full((topics, size), -1, np.int32)
    following = np.full((topics, size), -1, np.int32)
    last = np.empty(size, np.int32)
    for topic in range(topics):
        last[:] = -1
        for node in range(size):
            if interest[node, topic]:
                previous = last[group[node]]
                if previous < 0:
                    head[topic, node] = node
                else:
                    head[topic, node] = head[topic, previous]
                    following[topic, previous] = node
                last[group[node]] = node

    def best_of_row(u: int) -> tuple[float, int, int, int]:
        row, row_weights = counts[u], weights[site[u]]
        weight, count, best = 1.0, 0, -1
        for v in range(u + 1, size):
            # Cross-multiplied, as this loop is the hot one and division is slow.
            if row[v] * weight > count * row_weights[site[v]]:
                weight, count, best = row_weights[site[v]], int(row[v]), v
        return (weight / count if count else np.inf), u, best, count

    merged = np.empty(size, np.int32)
    sides = np.empty((2, size), np.int32)

    def join(topic: int, u: int, v: int) -> None:
        """Merges two components; every pair across them loses one."""
        left, right = head[topic, u], head[topic, v]
        lefts = rights = 0
        while left >= 0 or right >= 0:
            if right < 0 or 0 <= left < right:
                merged[lefts + rights] = sides[0, lefts] = left
                left, lefts = following[topic, left], lefts + 1
            else:
                merged[lefts + rights] = sides[1, rights] = right
                right, rights = following[topic, right], rights + 1
        total = lefts + rights
        passed_left = passed_right = 0
        for position in range(total):
            node = merged[position]
            head[topic, node] = merged[0]
            following[topic, node] = merged[position + 1] if position + 1 < total else -1
            if passed_left < lefts and sides[0, passed_left] == node:
                passed_left += 1
                for later in range(passed_right, rights):
                    counts[node, sides[1, later]] -= 1
            else:
                passed_right += 1
                for later in range(passed_left, lefts):
                    counts[node, sides[0, later]] -= 1

    # Contributions only fall, so a row's entry stays the row's best for as long as its count stands.
    heap = [best_of_row(u) for u in range(size)]
    heapq.heapify(heap)
    edges = []
    while heap[0][3] > 0:
        _, u, v, count = heap[0]
        if counts[u, v] == count:
            edges.append((u, v))
            for topic in range(topics):
                if interest[u, topic] and interest[v, topic] and head[topic, u] != head[topic, v]:
                    join(topic, u, v)
        heapq.heapreplace(heap, best_of_row(u))

    result = np.empty((len(edges), 2), np.int64)
    for index, (u, v) in enumerate(edges):
        result[index, 0], result[index, 1] = u, v
    return result
