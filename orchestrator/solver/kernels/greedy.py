"""GrMAW's loop.

A pair's contribution only falls, so an old count of it is an upper bound, and is looked at again only when it
comes near the top. Even then a few words of bits mostly settle it: a pair gains nothing from the topics in which
both lie in the largest component. What is left is counted by comparing two rows of component labels.

The nodes come sorted by site, and a node's pairs are taken in blocks, each with a ceiling on its gain. So the far
blocks are passed over while near pairs still gain much, and most never need a count for each pair.

Lists are filtered by writing each item and advancing by the test's result, for no processor could predict a branch.
"""

import heapq
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Labels = NDArray[np.uint16]  # nodes x topics: a node's component, from 1; 0 where it does not want the topic
Counts = NDArray[np.uint16]
# Words x 2 x nodes: a node's topics, and those in which it is outside the largest component.
Bits = NDArray[np.int64]
Scratch = NDArray[np.int32]
Candidate = tuple[float, int, int, int, int]  # the cost, its rank among ties, u, v (-1 for a mere bound), the count


class Pairs(NamedTuple):
    """What is known of the pairs (u, v) with u < v. A gain is a contribution over a weight."""

    weights: NDArray[np.float64]
    site: NDArray[np.int64]
    number: NDArray[np.int64]  # each node's own, before sorting; ties go by it
    lightness: NDArray[np.float32]  # 1 / weight, from each site to each node
    ceilings: NDArray[np.float32]  # nodes x blocks: no pair gains more
    is_counted: NDArray[np.bool_]  # nodes x blocks
    counts: Counts  # nodes x nodes: bounds on the contributions. Blocks that are not counted take no memory


BLOCK = 128
ALLOCATING = ("rings", "topic_bits", "add_edges")
_WORD = 63
_NEAR_THE_TOP = 0.88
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


def topic_bits(labels: Labels) -> Bits:
    bits = np.zeros((labels.shape[1] // _WORD + 1, 2, len(labels)), np.int64)
    for node in range(len(labels)):
        for topic in range(labels.shape[1]):
            bits[topic // _WORD, 0, node] |= np.int64(labels[node, topic] != 0) << topic % _WORD
    bits[:, 1] = bits[:, 0]
    return bits


def at_most(bits: Bits, u: int, start: int, counts: Scratch) -> None:
    """For u and each node from `start` on, the topics that both want and in which either is outside."""
    counts[:] = 0
    for word in range(len(bits)):
        wanted, outside = bits[word, 0, u], bits[word, 1, u]
        others_want, others_outside = bits[word, 0, start:], bits[word, 1, start:]
        for index in range(len(counts)):
            counts[index] += _ones(wanted & others_outside[index] | outside & others_want[index])


def largest_gain(counts: Scratch, lightness: NDArray[np.float32], below: float, spare: Scratch) -> float:
    """Of those below the given one. It leaves the gains in `spare`."""
    gains = spare.view(np.float32)
    for index in range(len(counts)):
        gains[index] = np.float32(counts[index]) * lightness[index]
    # The bits of floats that are not negative sort as integers do, and an integer maximum vectorises.
    gains[-1] = below
    limit, top = spare[-1], np.int32(0)
    for index in range(len(counts)):
        top = max(top, spare[index] if spare[index] < limit else np.int32(0))
    spare[-1] = top
    return float(gains[-1])


def shortlist(u: int, block: int, floor: float, bits: Bits, pairs: Pairs, scratch: Scratch) -> tuple[int, float]:
    """Lists the block's nodes whose gain with u may reach the floor. Gives how many, and a bound for the others."""
    start, end = max(u + 1, block * BLOCK), min(len(pairs.site), (block + 1) * BLOCK)
    row, lightness = pairs.counts[u, start:end], pairs.lightness[pairs.site[u], start:end]
    spare, listed, counts = scratch[0], scratch[1], scratch[2, : end - start]
    at_most(bits, u, start, counts)
    if pairs.is_counted[u, block]:
        for index in range(len(counts)):
            counts[index] = min(counts[index], np.int32(row[index]))
    top = largest_gain(counts, lightness, np.inf, spare)
    if top < np.float32(floor):
        return 0, top
    pairs.is_counted[u, block] = True
    for index in range(len(counts)):
        row[index] = counts[index]
    passed_over, gains, found = largest_gain(counts, lightness, floor, spare), spare.view(np.float32), 0
    for index in range(len(counts)):
        listed[np.uint32(found)] = start + index
        found += gains[index] >= np.float32(floor)
    return found, passed_over


def best_of_row(u: int, floor: float, labels: Labels, bits: Bits, pairs: Pairs, scratch: Scratch) -> Candidate:
    """Recounts the pairs whose gain may reach the floor. Gives the best, or only a bound if it may be another."""
    weights, ceilings, own = pairs.weights[pairs.site[u]], pairs.ceilings[u], pairs.number[u]
    best_cost, best, best_count, passed_over = np.inf, -1, 0, 0.0
    for block in range((u + 1) // BLOCK, len(ceilings)):
        if ceilings[block] < floor:
            passed_over = max(passed_over, ceilings[block])
            continue
        left, ceiling = shortlist(u, block, floor, bits, pairs, scratch)
        passed_over = max(passed_over, ceiling)
        for v in scratch[1, :left]:
            pairs.counts[u, v] = count = _contribution(labels, u, v)
            cost = weights[pairs.site[v]] / count if count else np.inf
            ceiling = max(ceiling, 1 / cost)
            if cost < best_cost or (count and cost == best_cost and pairs.number[v] < pairs.number[best]):
                best_cost, best, best_count = cost, int(v), count
        ceilings[block] = ceiling
    bound = 1 / (passed_over * _ROUNDING) if passed_over else np.inf
    if bound <= best_cost:
        return bound, -1, u, -1, 0
    return best_cost, min(own, pairs.number[best]) * len(labels) + max(own, pairs.number[best]), u, best, best_count


def mark(bits: Bits, following: NDArray[np.uint16], topic: int, start: int, outside: int) -> None:
    words, place, node = bits[topic // _WORD, 1], topic % _WORD, start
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


def add_edges(labels: Labels, pairs: Pairs, joined: NDArray[np.int64]) -> list[tuple[int, int]]:
    """GrMAW's edges in the order in which it adds them. Ties go to the pair with the lowest numbers.

    `joined[0]` grows with each merge of two components.
    """
    components, bits = rings(labels), topic_bits(labels)
    largest = np.full(labels.shape[1], -1, np.int64)  # a node of each topic's largest component
    scratch, topics = np.empty((3, BLOCK + 1), np.int32), np.empty_like(largest)
    heap = [best_of_row(u, np.inf, labels, bits, pairs, scratch) for u in range(len(labels))]
    heapq.heapify(heap)
    edges = []
    while heap[0][0] < np.inf:
        cost, _, u, v, count = heap[0]
        if v >= 0 and _contribution(labels, u, v) == count:
            edges.append((pairs.number[u], pairs.number[v]))
            join(labels, bits, components, largest, topics, u, v)
            joined[0] += count
        heapq.heapreplace(heap, best_of_row(u, _NEAR_THE_TOP / cost, labels, bits, pairs, scratch))
    return edges
