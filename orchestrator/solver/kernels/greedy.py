"""GrMAW's loop.

A pair's contribution only falls, so an old count of it is an upper bound, and is looked at again only when it
comes near the top. Even then a few words of bits mostly settle it: a pair gains nothing from the topics in which
both lie in the largest component. What is left is counted by comparing two rows of component labels.

Lists are filtered by writing each item and advancing by the test's result, for no processor could predict a branch.
"""

import heapq

import numpy as np
from numpy.typing import NDArray

Labels = NDArray[np.uint16]  # nodes x topics: a node's component, from 1; 0 where it does not want the topic
Counts = NDArray[np.uint16]
# Groups of topics x nodes x 8 words: four of a node's topics, and four of those in which it is outside the largest
# component.
Bits = NDArray[np.int64]
Scratch = NDArray[np.int32]

ALLOCATING = ("rings", "topic_bits", "shared_topics", "add_edges")
_WORD = 63
_NEAR_THE_TOP = 0.72
_BLOCK = 256
_ROUNDING = 1.000001  # more than single precision is off by


def _contribution(labels: Labels, u: int, v: int) -> int:
    count = np.uint16(0)
    for topic in range(labels.shape[1]):
        one, other = labels[u, topic], labels[v, topic]
        count = np.uint16(count + np.uint16((one != other) & (min(one, other) != 0)))
    return int(count)


def _ones(mask: int) -> int:
    count = 0
    while mask:
        mask, count = mask & (mask - 1), count + 1
    return count


def _at_most(bits: Bits, group: int, u: int, v: int) -> int:
    """Written out, for a loop this short would cost more than its work."""
    one, other = bits[group, np.uint32(u)], bits[group, np.uint32(v)]
    return (
        _ones(one[0] & other[4] | one[4] & other[0])
        + _ones(one[1] & other[5] | one[5] & other[1])
        + _ones(one[2] & other[6] | one[6] & other[2])
        + _ones(one[3] & other[7] | one[7] & other[3])
    )


def topic_bits(labels: Labels) -> Bits:
    bits = np.zeros((labels.shape[1] // (4 * _WORD) + 1, len(labels), 8), np.int64)
    for topic in range(labels.shape[1]):
        group, word = divmod(topic // _WORD, 4)
        for node in range(len(labels)):
            bits[group, node, word] |= np.int64(labels[node, topic] != 0) << topic % _WORD
    bits[:, :, 4:] = bits[:, :, :4]
    return bits


def shared_topics(labels: Labels) -> Counts:
    """For u < v, how many topics both want. The lower triangle is never touched, and takes no memory."""
    bits, counts = topic_bits(labels), np.empty((len(labels), len(labels)), np.uint16)
    for u in range(len(labels)):
        row = counts[u, u + 1 :]
        row[:] = 0
        for group in range(len(bits)):
            for index in range(len(row)):
                row[index] += _at_most(bits, group, u, u + 1 + index)
    return counts


def sift(counts: Counts, lightness: NDArray[np.float32], floor: float, scratch: Scratch) -> tuple[int, float]:
    """Lists the places whose gain reaches the floor. Gives how many, and the largest gain among the others."""
    gains, places = scratch[0].view(np.float32), scratch[1]
    for index in range(len(counts)):
        gains[index] = np.float32(counts[index]) * lightness[index]
    # The bits of floats that are not negative sort as integers do, and an integer maximum vectorises.
    gains[len(counts)] = floor
    limit, top, below = scratch[0, len(counts)], np.int32(0), np.int32(0)
    for index in range(len(counts)):
        gain = scratch[0, index]
        top, below = max(top, gain), max(below, gain if gain < limit else np.int32(0))
    found = 0
    if top >= limit:
        for index in range(len(counts)):
            places[np.uint32(found)] = index
            found += scratch[0, index] >= limit
    scratch[0, 0] = below
    return found, float(gains[0])


def best_of_row(
    u: int,
    floor: float,
    labels: Labels,
    bits: Bits,
    row: Counts,
    weights: NDArray[np.float64],
    site: NDArray[np.int64],
    lightness: NDArray[np.float32],
    scratch: Scratch,
) -> tuple[float, int, int, int]:
    """Recounts the pairs whose gain may reach the floor. Gives the best, or a bound and -1 if it may be another."""
    best_cost, best, best_count, passed_over = np.inf, -1, 0, 0.0
    for start in range(u + 1, len(row), _BLOCK):
        found, below = sift(row[start : start + _BLOCK], lightness[start : start + _BLOCK], floor, scratch)
        passed_over, left = max(passed_over, below), 0
        for index in range(found):
            v = np.uint32(start + scratch[1, index])
            count = _at_most(bits, 0, u, int(v))  # mostly the only group
            for group in range(1, len(bits)):
                count += _at_most(bits, group, u, int(v))
            count = min(count, int(row[v]))
            row[v], gain = count, float(count * lightness[v])
            passed_over = max(passed_over, gain if gain < floor else 0.0)
            scratch[1, np.uint32(left)] = v
            left += gain >= floor
        for index in range(left):
            v = np.uint32(scratch[1, index])
            row[v] = count = _contribution(labels, u, int(v))
            if count and weights[site[v]] / count < best_cost:
                best_cost, best, best_count = weights[site[v]] / count, int(v), count
    bound = 1 / (passed_over * _ROUNDING) if passed_over else np.inf
    if bound <= best_cost:
        return bound, u, -1, 0
    return best_cost, u, best, best_count


def mark(bits: Bits, following: NDArray[np.uint16], topic: int, start: int, outside: int) -> None:
    words, place, node = bits[topic // _WORD // 4, :, 4 + topic // _WORD % 4], topic % _WORD, start
    while True:
        words[node] = words[node] & ~(1 << place) | outside << place
        node = int(following[topic, node])
        if node == start:
            return


def join(
    labels: Labels,
    bits: Bits,
    rings: tuple[NDArray[np.uint16], NDArray[np.uint16]],
    largest: NDArray[np.int64],
    topics: NDArray[np.int64],  # scratch
    u: int,
    v: int,
) -> None:
    """Merges the components of u and v in every topic. Each is a ring of nodes; the smaller takes the other's label."""
    following, sizes = rings
    apart = 0
    for topic in range(labels.shape[1]):
        one, other = labels[u, topic], labels[v, topic]
        topics[apart] = topic
        apart += int((one != other) & (min(one, other) != 0))
    for topic in topics[:apart]:
        large, small = (u, v) if sizes[topic, labels[u, topic]] >= sizes[topic, labels[v, topic]] else (v, u)
        kept, lost, leader = labels[large, topic], labels[small, topic], largest[topic]
        leading = labels[leader, topic] if leader >= 0 else 0
        # The lead changes only at twice the size, so that it does not change often.
        if kept != leading and (lost == leading or sizes[topic, kept] > 2 * sizes[topic, leading]):
            if leader >= 0:
                mark(bits, following, topic, leader, 1)
            mark(bits, following, topic, large, 0)
            largest[topic], leading = large, kept
        if kept == leading:
            mark(bits, following, topic, small, 0)
        for _ in range(sizes[topic, lost]):
            labels[small, topic] = kept
            small = int(following[topic, small])
        sizes[topic, kept] += sizes[topic, lost]
        following[topic, u], following[topic, v] = following[topic, v], following[topic, u]


def rings(labels: Labels) -> tuple[NDArray[np.uint16], NDArray[np.uint16]]:
    size, topics = labels.shape
    following, sizes = np.zeros((topics, size), np.uint16), np.zeros((topics, size + 1), np.uint16)
    first = np.zeros(size + 1, np.uint16)
    for topic in range(topics):
        for node in range(size):
            label = labels[node, topic]
            if label:
                if not sizes[topic, label]:
                    first[label] = node
                start = first[label]
                following[topic, node] = following[topic, start]
                following[topic, start] = node
                sizes[topic, label] += 1
    return following, sizes


def add_edges(
    labels: Labels,
    weights: NDArray[np.float64],
    site: NDArray[np.int64],
    lightness: NDArray[np.float32],
    joined: NDArray[np.int64],
) -> list[tuple[int, int]]:
    """GrMAW's edges in the order in which it adds them. Ties go to the lowest (u, v).

    `lightness` is 1 / weight, from each site to each node. `joined[0]` grows with each merge of two components.
    """
    components, bits, counts = rings(labels), topic_bits(labels), shared_topics(labels)
    largest = np.full(labels.shape[1], -1, np.int64)  # a node of each topic's largest component
    scratch, topics = np.empty((2, _BLOCK + 1), np.int32), np.empty_like(largest)
    heap = [
        best_of_row(u, np.inf, labels, bits, counts[u], weights[site[u]], site, lightness[site[u]], scratch)
        for u in range(len(labels))
    ]
    heapq.heapify(heap)
    edges = []
    while heap[0][0] < np.inf:
        cost, u, v, count = heap[0]
        if v >= 0 and _contribution(labels, u, v) == count:
            edges.append((u, v))
            join(labels, bits, components, largest, topics, u, v)
            joined[0] += count
        floor = _NEAR_THE_TOP / cost
        heapq.heapreplace(
            heap, best_of_row(u, floor, labels, bits, counts[u], weights[site[u]], site, lightness[site[u]], scratch)
        )
    return edges
