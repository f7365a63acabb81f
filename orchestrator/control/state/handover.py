"""Which connections are replaced together."""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property, lru_cache

from bridges.connection import Connection
from bridges.topics.filters import covers
from bridges.topics.trie import FilterTrie, merge_overlapping


@dataclass(frozen=True, eq=False)
class Handover:
    """Changes that share topics, and so succeed or are given up together."""

    old: tuple[Connection, ...]
    new: tuple[Connection, ...]

    def __hash__(self) -> int:
        return hash(self.names)

    def __eq__(self, other: object) -> bool:
        """By names, because the filters of a routed connection may change meanwhile."""
        return isinstance(other, Handover) and (self.names, self._old_names) == (other.names, other._old_names)

    @cached_property
    def _old_names(self) -> frozenset[str]:
        return frozenset(connection.name for connection in self.old)

    @property
    def connections(self) -> tuple[Connection, ...]:
        return self.old + self.new

    @cached_property
    def names(self) -> frozenset[str]:
        return frozenset(connection.name for connection in self.connections)

    @cached_property
    def filters(self) -> frozenset[str]:
        """Those that no other handover may touch meanwhile. With the plugin, two routes for a topic do no harm."""
        return frozenset(
            topic_filter
            for connection in self.connections
            if not connection.routed
            for topic_filter in connection.filters
        )


@lru_cache(maxsize=8)
def handovers(old: tuple[Connection, ...], new: tuple[Connection, ...]) -> list[Handover]:
    # The plugin's routes can form circles, and carry answers on any topic. So all end before a plain connection starts.
    if any(connection.routed for connection in old) and not all(connection.routed for connection in new):
        return [Handover(old, new)]
    # One that would stay open if the plugin were lost must not run beside a plain connection either.
    if any(connection.stays_open_without_plugin for connection in new) and not all(
        connection.routed for connection in old
    ):
        return [Handover(old, new)]
    changing = [*old, *new]
    groups = [{index} for index in range(len(changing))]
    for carriers in _together(changing):
        joined = set().union(*(groups[index] for index in carriers))
        if any(len(groups[index]) < len(joined) for index in carriers):
            for index in joined:
                groups[index] = joined
    distinct = sorted({tuple(sorted(group)) for group in groups})
    return [
        Handover(tuple(changing[i] for i in group if i < len(old)), tuple(changing[i] for i in group if i >= len(old)))
        for group in distinct
    ]


def _together(connections: list[Connection]) -> list[set[int]]:
    """The plain connections that share a topic, and the routed ones that share a link."""
    by_filter, by_link = defaultdict(set), defaultdict(set)
    for index, connection in enumerate(connections):
        if connection.routed:
            by_link[connection.link].add(index)
        for topic_filter in connection.as_configured().filters:
            by_filter[topic_filter].add(index)
    overlapping = merge_overlapping(by_filter).values()
    return [*by_link.values(), *(set().union(*map(by_filter.__getitem__, filters)) for filters in overlapping)]


def bypasses(handover: Handover, failed: Connection, flowing: Collection[Connection]) -> bool:
    """Whether it moves a broker to the other side of a failed connection that stays.

    What is queued on that connection would then arrive behind the broker, and never turn back to it.
    """
    removed = FilterTrie(
        topic_filter for connection in handover.old for topic_filter in connection.as_configured().filters
    )
    for topic_filter in (carried for carried in failed.filters if removed.overlaps([carried])):
        topics = FilterTrie([topic_filter])
        before, new = (
            [
                connection
                for connection in some
                if connection.link != failed.link and topics.overlaps(connection.filters)
            ]
            for some in (flowing, handover.new)
        )
        after = [connection for connection in before if connection not in handover.old] + new
        for near, far in (failed.ends, failed.ends[::-1]):
            if (_joined_to(far, before) - _joined_to(far, after)) & _joined_to(near, after):
                return True
    return False


def takes_a_way_away(handover: Handover, flowing: Collection[Connection]) -> bool:
    """Whether some old connection carries a filter between two brokers that nothing would join for it afterwards."""
    after = [*(connection for connection in flowing if connection.name not in handover.names), *handover.new]

    def reached_from(source: str, topic_filter: str) -> list[str]:
        reached = [source]
        for broker in reached:
            own = (connection for connection in after if broker in connection.ends)
            carrying = (
                connection
                for connection in own
                if any(covers(wider, topic_filter) for wider in connection.leaving(broker))
            )
            reached += {connection.other_end(broker) for connection in carrying}.difference(reached)
        return reached

    hops = ((old, end, topic_filter) for old in handover.old for end in old.ends for topic_filter in old.leaving(end))
    return any(old.other_end(end) not in reached_from(end, topic_filter) for old, end, topic_filter in hops)


def _joined_to(broker: str, connections: Collection[Connection]) -> set[str]:
    joined = {broker}
    while (
        more := {end for connection in connections if not joined.isdisjoint(connection.ends) for end in connection.ends}
        - joined
    ):
        joined |= more
    return joined
