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
        return frozenset(each.name for each in self.old)

    @property
    def connections(self) -> tuple[Connection, ...]:
        return self.old + self.new

    @cached_property
    def names(self) -> frozenset[str]:
        return frozenset(each.name for each in self.connections)

    @cached_property
    def filters(self) -> frozenset[str]:
        """Those that no other handover may touch meanwhile. With the plugin, two routes for a topic do no harm."""
        return frozenset(topic_filter for each in self.connections if not each.routed for topic_filter in each.filters)


@lru_cache(maxsize=8)
def handovers(old: tuple[Connection, ...], new: tuple[Connection, ...]) -> list[Handover]:
    # The plugin's routes can form circles, and carry answers on any topic. So all end before a plain connection starts.
    if any(each.routed for each in old) and not all(each.routed for each in new):
        return [Handover(old, new)]
    # One that would stay open if the plugin were lost must not run beside a plain connection either.
    if any(each.stays_open_without_plugin for each in new) and not all(each.routed for each in old):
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
    removed = FilterTrie(topic_filter for each in handover.old for topic_filter in each.as_configured().filters)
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


def takes_a_way_away(handover: Handover, flowing: Collection[Connection]) -> bool:
    """Whether some old connection carries a filter between two brokers that nothing would join for it afterwards."""
    after = [*(each for each in flowing if each.name not in handover.names), *handover.new]

    def reached_from(source: str, topic_filter: str) -> list[str]:
        reached = [source]
        for broker in reached:
            own = (each for each in after if broker in each.ends)
            carrying = (each for each in own if any(covers(wider, topic_filter) for wider in each.leaving(broker)))
            reached += {each.other_end(broker) for each in carrying}.difference(reached)
        return reached

    hops = ((old, end, topic_filter) for old in handover.old for end in old.ends for topic_filter in old.leaving(end))
    return any(old.other_end(end) not in reached_from(end, topic_filter) for old, end, topic_filter in hops)


def _joined_to(broker: str, connections: Collection[Connection]) -> set[str]:
    joined = {broker}
    while more := {end for each in connections if not joined.isdisjoint(each.ends) for end in each.ends} - joined:
        joined |= more
    return joined
