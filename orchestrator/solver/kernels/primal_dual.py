"""PdMAW's loop.

Rather than take from every slack in every round, it keeps a clock: the sum of the rounds' y. A topic that joins
a pair at time t has taken t from that pair's slack, and each other topic has taken the clock's reading. So a
pair's slack runs out at (weight - what its joined topics took) / contribution, a time that can only grow.
"""

import heapq

import numpy as np
from numpy.typing import NDArray

Counts = NDArray[np.uint16]

ALLOCATING = ("add_edges",)


def first_of_row(u: int, left: NDArray[np.float64], counts: Counts) -> tuple[float, int, int, int]:
    weight, count, best = 1.0, 0.0, -1
    for v in range(u + 1, len(counts)):
        # Cross-multiplied, as this loop is hot and division is slow.
        if counts[v] * weight > count * left[v] and counts[v]:
            weight, count, best = left[v], float(counts[v]), v
    return (weight / count if count else np.inf), u, best, int(count)


def merge(
    head: NDArray[np.int32],
    following: NDArray[np.int32],
    ends: tuple[int, int],
    clock: float,
    left: NDArray[np.float64],
    counts: Counts,
    scratch: NDArray[np.int32],
) -> None:
    """Merges two components of one topic, each a list in ascending order, and settles every pair across them."""
    one, other = head[ends[0]], head[ends[1]]
    ones = others = 0
    while one >= 0 or other >= 0:
        if other < 0 or 0 <= one < other:
            scratch[2, ones + others], scratch[0, ones] = one, one
            one, ones = following[one], ones + 1
        else:
            scratch[2, ones + others], scratch[1, others] = other, other
            other, others = following[other], others + 1
    total, passed_ones, passed_others = ones + others, 0, 0
    for position in range(total):
        node = scratch[2, position]
        head[node] = scratch[2, 0]
        following[node] = scratch[2, position + 1] if position + 1 < total else -1
        if passed_ones < ones and scratch[0, passed_ones] == node:
            passed_ones, side, first, last = passed_ones + 1, 1, passed_others, others
        else:
            passed_others, side, first, last = passed_others + 1, 0, passed_ones, ones
        for index in range(first, last):
            later = np.uint32(scratch[side, index])
            counts[node, later] -= 1
            left[node, later] -= clock


def add_edges(
    interest: NDArray[np.bool_], left: NDArray[np.float64], counts: Counts, joined: NDArray[np.int64]
) -> tuple[list[tuple[int, int]], float]:
    """PdMAW's edges in the order in which it adds them, and its lower bound. `left` starts as the weights."""
    size, topics = interest.shape
    head, following = np.empty((topics, size), np.int32), np.full((topics, size), -1, np.int32)
    head[:] = np.arange(size)
    scratch = np.empty((3, size), np.int32)
    heap = [first_of_row(u, left[u], counts[u]) for u in range(size)]
    heapq.heapify(heap)
    edges, bound = [], 0.0
    while heap[0][3] > 0:
        clock, u, v, count = heap[0]
        if counts[u, v] == count:
            edges.append((u, v))
            # Each merge that was still to come has been paid the clock's reading.
            bound += clock * count
            joined[0] += count
            for topic in range(topics):
                if interest[u, topic] and interest[v, topic] and head[topic, u] != head[topic, v]:
                    merge(head[topic], following[topic], (u, v), clock, left, counts, scratch)
        heapq.heapreplace(heap, first_of_row(u, left[u], counts[u]))
    return edges, bound
