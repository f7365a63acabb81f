"""Finds the bridges around which a message could circle. It shares no reasoning with the planner, and so checks it."""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping
from functools import lru_cache
from typing import NamedTuple

from bridges.connection import Connection
from bridges.topics.filters import intersect
from bridges.topics.trie import FilterTrie, merge_overlapping


class Hop(NamedTuple):
    """One direction of a bridge."""

    bridge: Hashable
    source: str
    target: str


class Loop(NamedTuple):
    topic_filter: str
    through: tuple[Hashable, ...]  # the other bridges


Carried = tuple[Hop, str | None]  # a hop and a filter; None for one that may carry anything
_Filters = Mapping[Hop, list[str]]


@lru_cache(maxsize=8)
def find_loops(
    connections: tuple[Connection, ...], others: tuple[Carried, ...], renamed: tuple[tuple[str, str], ...] = ()
) -> Mapping[str, Loop]:
    """By name, each of the connections that lies on a loop."""
    today, hops_of = dict(renamed), defaultdict[str | None, list[Hop]](list)
    for connection in connections:
        owner, peer = (today.get(end, end) for end in connection.ends)
        for hop, filters in (
            (Hop(connection.name, owner, peer), connection.outgoing),
            (Hop(connection.name, peer, owner), connection.incoming),
        ):
            for topic_filter in filters:
                hops_of[topic_filter].append(hop)
    for hop, carried in others:
        hops_of[carried].append(hop)
    if not _without_dead_ends({hop: [] for hops in hops_of.values() for hop in hops}):
        return {}  # all bridges together form no ring, whatever they carry
    anything = hops_of.pop(None, [])
    ours, loops = {connection.name for connection in connections}, dict[str, Loop]()
    for hull, group in merge_overlapping(filter(None, hops_of)).items():
        filters_of = defaultdict(list, {hop: [hull] for hop in anything})
        for topic_filter in group:
            for hop in hops_of[topic_filter]:
                filters_of[hop].append(topic_filter)
        for name, loop in _loops_in(_without_dead_ends(filters_of), ours):
            loops.setdefault(name, loop)
    return loops


def passed_on(broker: str, connections: Iterable[Connection]) -> list[str]:
    """The filters that come to the broker from one neighbour, and leave it for another."""
    own = [(connection.other_end(broker), connection) for connection in connections if broker in connection.ends]
    found: set[str] = set()
    for source, bringing in own:
        onward = FilterTrie(
            topic_filter for target, taking in own if target != source for topic_filter in taking.leaving(broker)
        )
        found.update(topic_filter for topic_filter in bringing.leaving(source) if onward.overlaps([topic_filter]))
    return sorted(found)


def _without_dead_ends(filters_of: _Filters) -> _Filters:
    """Removes leaves until none is left. Of a tree, which is the usual case, that leaves nothing to search."""
    hops = list(filters_of)
    while True:
        edges = {(hop.bridge, *sorted(hop[1:])): hop for hop in hops}.values()
        degree = Counter(end for hop in edges for end in hop[1:])
        inner = [hop for hop in hops if degree[hop.source] > 1 and degree[hop.target] > 1]
        if len(inner) == len(hops):
            return {hop: filters_of[hop] for hop in hops}
        hops = inner


def _loops_in(filters_of: _Filters, ours: set[str]) -> Iterator[tuple[str, Loop]]:
    leaving = defaultdict[str, list[tuple[Hop, FilterTrie]]](list)
    for hop, filters in filters_of.items():
        leaving[hop.source].append((hop, FilterTrie(filters)))
    for hop, filters in filters_of.items():
        if hop.bridge in ours and (loop := _way_back(hop, filters, leaving)):
            yield str(hop.bridge), loop


def _way_back(start: Hop, filters: Iterable[str], leaving: Mapping[str, list[tuple[Hop, FilterTrie]]]) -> Loop | None:
    """Follows the topics that every hop so far has carried. A bridge does not send back what it has just brought."""
    queue: list[tuple[Hop, str, tuple[Hashable, ...]]] = [(start, topic_filter, ()) for topic_filter in filters]
    seen = set()
    for last, topics, through in queue:
        for hop, carried in leaving.get(last.target, ()):
            for topic_filter in sorted(carried.overlapping(topics)) if hop.bridge != last.bridge else ():
                common = intersect(topic_filter, topics) or topic_filter
                if hop == start:
                    return Loop(common, through)
                if (hop, common) not in seen:
                    seen.add((hop, common))
                    queue.append((hop, common, (*through, hop.bridge)))
    return None
