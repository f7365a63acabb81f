"""Which connections are replaced together, and in which order the old ones are drained."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache

from bridges.connection import Connection
from bridges.topics.trie import FilterTrie, merge_overlapping


@dataclass(frozen=True)
class Handover:
    """Changes that share topics, and so succeed or are given up together."""

    old: tuple[Connection, ...]
    new: tuple[Connection, ...]

    def __hash__(self) -> int:
        return hash(self.names)

    @property
    def connections(self) -> tuple[Connection, ...]:
        return self.old + self.new

    @cached_property
    def names(self) -> frozenset[str]:
        return frozenset(each.name for each in self.connections)

    @cached_property
    def filters(self) -> frozenset[str]:
        return frozenset(topic_filter for each in self.connections for topic_filter in each.filters)


@lru_cache(maxsize=8)
def handovers(old: tuple[Connection, ...], new: tuple[Connection, ...]) -> list[Handover]:
    changing = [*old, *new]
    groups = [{index} for index in range(len(changing))]
    for carriers in _carriers(changing).values():
        joined = set().union(*(groups[index] for index in carriers))
        if any(len(groups[index]) < len(joined) for index in carriers):
            for index in joined:
                groups[index] = joined
    distinct = sorted({tuple(sorted(group)) for group in groups})
    return [
        Handover(tuple(changing[i] for i in group if i < len(old)), tuple(changing[i] for i in group if i >= len(old)))
        for group in distinct
    ]


def _carriers(connections: list[Connection]) -> dict[str, set[int]]:
    """Disjoint filters that cover all that the connections carry, each with the connections that carry some of it."""
    by_filter = defaultdict(set)
    for index, connection in enumerate(connections):
        for topic_filter in connection.filters:
            by_filter[topic_filter].add(index)
    return {
        hull: set().union(*map(by_filter.__getitem__, filters))
        for hull, filters in merge_overlapping(by_filter).items()
    }


def strands(handover: Handover, failed: Connection, flowing: Collection[Connection]) -> bool:
    """Whether it moves a broker to the other side of a failed connection that stays.

    What is queued on that connection would then arrive behind the broker, and never turn back to it.
    """
    removed = FilterTrie(topic_filter for each in handover.old for topic_filter in each.filters)
    for topic_filter in (each for each in failed.filters if removed.overlaps([each])):
        topics = FilterTrie([topic_filter])
        before, new = (
            [each for each in some if each.link != failed.link and topics.overlaps(each.filters)]
            for some in (flowing, handover.new)
        )
        after = [each for each in before if each not in handover.old] + new
        for near, far in (failed.ends, failed.ends[::-1]):
            if (_joined_to(far, before) - _joined_to(far, after)) & _joined_to(near, after):
                return True
    return False


def _joined_to(broker: str, connections: Collection[Connection]) -> set[str]:
    joined = {broker}
    while more := {end for each in connections if not joined.isdisjoint(each.ends) for end in each.ends} - joined:
        joined |= more
    return joined


Hop = tuple[int, str, str]  # a connection's index, its source and its target


def markers(old: Collection[Connection], staying: Iterable[Connection]) -> list[tuple[int, Connection, str]]:
    """The round, connection and source of each marker.

    A marker queues behind the messages on its hop, and is sent only after the markers of all hops that feed that one.
    So when the last has arrived, each message that was published before the first has passed the old connections.
    """
    touched = FilterTrie(each for connection in old for each in connection.filters)
    connections = [*old, *(connection for connection in staying if touched.overlaps(connection.filters))]
    hops_of = defaultdict(set)
    for index, connection in enumerate(connections):
        for source, target in (connection.ends, connection.ends[::-1]):
            for topic_filter in connection.leaving(source):
                hops_of[topic_filter].add((index, source, target))
    routes = {frozenset().union(*map(hops_of.__getitem__, filters)) for filters in merge_overlapping(hops_of).values()}
    found = {marker for route in routes for marker in _rounds(route, len(old))}
    return [(depth, connections[index], source) for depth, (index, source, _) in sorted(found)]


def _rounds(route: frozenset[Hop], leaving: int) -> Iterator[tuple[int, Hop]]:
    """The hops of one topic's route that lead to a leaving connection, each with the longest chain before it."""
    into = defaultdict(list)
    for hop in sorted(route):
        into[hop[2]].append(hop)
    depths: dict[Hop, int] = {}

    def feeding(hop: Hop) -> list[Hop]:
        return [earlier for earlier in into[hop[1]] if earlier[1] != hop[2]]

    stack = [hop for hop in sorted(route) if hop[0] < leaving]
    entered = set()
    while stack:
        hop = stack[-1]
        if hop not in entered:
            entered.add(hop)
            stack += [earlier for earlier in feeding(hop) if earlier not in entered]
        else:
            depths.setdefault(stack.pop(), 1 + max((depths.get(earlier, 0) for earlier in feeding(hop)), default=-1))
    return ((depth, hop) for hop, depth in depths.items())
