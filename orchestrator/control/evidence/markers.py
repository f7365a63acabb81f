"""The order in which a route is flushed.

A marker queues behind the messages on its hop, and is sent only after the markers of all hops that feed that one. So
when the last has arrived, each message that was published before the first has passed.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import groupby

from bridges.connection import Connection
from bridges.topics.trie import FilterTrie, merge_overlapping
from orchestrator.control.state.actions import End, Rounds

Marker = tuple[int, Connection, str]  # its round, and the hop that it crosses
_LONGEST_PATH = 32  # no tree of a thousand brokers was seen to have a longer one


def markers(old: Collection[Connection], staying: Iterable[Connection]) -> list[Marker]:
    """The markers that it takes to flush the old connections, in order."""
    touched = FilterTrie(carried for connection in old for carried in connection.filters)
    connections = [*old, *(connection for connection in staying if touched.overlaps(connection.filters))]
    hops_of = defaultdict(list)
    for connection in connections:
        for source in connection.ends:
            for topic_filter in connection.leaving(source):
                hops_of[topic_filter].append((connection, source))
    routes = {frozenset().union(*map(hops_of.__getitem__, filters)) for filters in merge_overlapping(hops_of).values()}
    last = {(connection, source) for connection in old for source in connection.ends}
    found = {
        (depth, *hop) for route in routes for depth, hops in enumerate(flushing_rounds(route, last)) for hop in hops
    }
    return sorted(found, key=lambda marker: (marker[0], marker[1].name, marker[2]))


def in_rounds(ordered: Iterable[Marker]) -> Rounds:
    return tuple(tuple(marker[1:] for marker in group) for _, group in groupby(ordered, lambda marker: marker[0]))


def flushing_rounds(route: Collection[End], last: Iterable[End]) -> list[list[End]]:
    """Round by round, the hops of one topic's route that lead to any of the last ones, and those."""
    hops = list(route)
    into = defaultdict[str, list[int]](list)
    for index, (connection, source) in enumerate(hops):
        into[connection.other_end(source)].append(index)

    def feeding(index: int) -> list[int]:
        connection, source = hops[index]
        return [earlier for earlier in into[source] if hops[earlier][1] != connection.other_end(source)]

    ends = set(last)
    queue, feeders = [index for index, hop in enumerate(hops) if hop in ends], dict[int, list[int]]()
    for index in queue:
        if index not in feeders:
            feeders[index] = feeding(index)
            queue += (feeder for feeder in feeders[index] if feeder not in feeders)
    return [[hops[index] for index in indexes] for indexes in _rounds(feeders, [source for _, source in hops])]


def _rounds(feeders: dict[int, list[int]], sources: Sequence[str]) -> Iterator[list[int]]:
    left = set(feeders)
    while ready := [index for index in sorted(left) if left.isdisjoint(feeders[index])]:
        yield ready
        left.difference_update(ready)
    # With the plugin, hops can form circles. A message passes each broker once, so it has no more hops to go than this.
    for _ in range(min(len({sources[index] for index in left}), _LONGEST_PATH)):
        yield sorted(left)
