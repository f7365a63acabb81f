"""The part of a broker's filters that bears on its routes. The planner is spared the rest."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from typing import NamedTuple

from bridges.topics.filters import covers, has_wildcard, split_shared
from bridges.topics.trie import FilterTrie, merge_overlapping, outermost
from bridges.topics.widening import families
from orchestrator.fleet.model import Broker, Fleet
from orchestrator.planning.topics.budget import coarsened, most_distinct_filters


class Scope(NamedTuple):
    """What the fleet file says of one broker's filters."""

    shared: tuple[str, ...] = ("#",)
    standing: tuple[str, ...] = ()  # its `subscribes`
    resident: tuple[str, ...] = ()  # spans entries for different data centers, where a wildcard is not routed in full
    open: tuple[str, ...] = ()  # entries under which another broker may publish anything, so each filter takes a line
    most: int = 2_000  # of those, that a plan has room for

    @classmethod
    def of(cls, fleet: Fleet, broker: Broker) -> "Scope":
        places = defaultdict(set)
        for share in fleet.share:
            places[share.filter].add(share.datacenters)
        groups = merge_overlapping(places).items()
        resident = [hull for hull, group in groups if len(set().union(*map(places.__getitem__, group))) > 1]
        others = [other for other in fleet.brokers.values() if other.publishes is None and other is not broker]
        shared = [share for share in fleet.share if share.allows(broker)]
        return cls(
            tuple(share.filter for share in shared),
            tuple(outermost(broker.subscribes)),
            tuple(resident),
            tuple(outermost([share.filter for share in shared if any(map(share.allows, others))])),
            most_distinct_filters(fleet.limits.topic_lines, len(fleet.brokers)),
        )


class Outermost:
    """Sorts filters as they come and go: those that need a route, that another covers, and that are not shared."""

    def __init__(self, scope: Scope) -> None:
        self.scope = scope
        self.edition = 0  # grows whenever `filters` may have changed
        self._shared, self._resident, self._open = map(FilterTrie, (scope.shared, scope.resident, scope.open))
        self._outer: dict[str, set[str]] = {}  # each with all that it covers, itself too if it was added
        self._trie = FilterTrie()  # of those
        self._apart: set[str] = set()  # need a route, and neither cover nor are covered
        self._unshared: set[str] = set()
        self._standing = set(filter(self._may_cover, scope.standing))
        self._most = self._room = scope.most
        self._frozen = self.edition, frozenset[str]()
        self._add_standing(self._standing)

    @property
    def filters(self) -> frozenset[str]:
        """With each of `subscribes` that stands for others, so that their routes outlast an edit of it in doubt."""
        if self._frozen[0] != self.edition:
            idle = [topic_filter for topic_filter in self._standing if not self._outer.get(topic_filter)]
            self._frozen = self.edition, frozenset(self._outer.keys() - idle | self._apart)
        return self._frozen[1]

    def for_any_fleet_file(self) -> frozenset[str]:
        """Those that give the same routes as all, also with another `share` list or `subscribes`."""
        stood_for = (self._outer.get(topic_filter, ()) for topic_filter in self._standing)
        return (self.filters - self._standing).union(self._unshared, *stood_for)

    def under(self, topic_filter: str) -> set[str]:
        return self._outer.get(topic_filter, set())

    def add(self, topic_filter: str) -> None:
        if wider := self._wider(topic_filter):
            self.edition += not self._outer[wider]
            self._outer[wider].add(topic_filter)
        elif self._may_cover(topic_filter):
            self._add_outer(topic_filter).add(topic_filter)
        elif self._shared.overlaps([split_shared(topic_filter)[1]]):
            self._apart.add(topic_filter)
            self.edition += 1
        else:
            self._unshared.add(topic_filter)

    def remove(self, filters: Collection[str]) -> list[str]:
        """Returns those that were under them, which are to be added again."""
        self._unshared.difference_update(filters)
        self.edition += not self._apart.isdisjoint(filters)
        self._apart.difference_update(filters)
        for topic_filter in filters:
            for wider in self._trie.covering(topic_filter):
                self._outer[wider].discard(topic_filter)
                self.edition += not self._outer[wider]
        going = [outer for outer in filters if outer in self._outer and outer not in self._standing]
        uncovered = sorted(set().union(*map(self._take_out, going)))
        self._add_standing(self._standing - self._outer.keys() if going else ())
        self._room = self._most if len(self._outer) < self._most else self._room
        return uncovered

    def note_too_many(self, count: int) -> None:
        """A plan had no room for so many, as where each takes a line on several links."""
        self._most = self._room = min(self._most, count - 1)

    def widen_to_fit(self) -> Collection[str]:
        """Once more filters need a route than a plan has room for, adds wider ones to free half of it. Returns them."""
        if len(self._outer) <= self._room:
            return ()
        by_entry, most = defaultdict(list), self._most
        for topic_filter in self._outer.keys() - self._standing:
            by_entry[min(self._open.covering(topic_filter), default="")].append(topic_filter)
        by_entry.pop("", None)
        is_due = sum(map(len, by_entry.values())) > most
        offered = outermost(coarsened(by_entry, most // 2) - self._outer.keys()) if is_due else ()
        added = {wider: family for wider, family in families(self._outer, offered).items() if family[1:]}
        for wider, family in added.items():
            self._replace(family, wider).add(wider)
        # If that has not helped, the next try must not come with the next filter.
        self._room = max(most, len(self._outer) * 3 // 2)
        return added

    def would_not_fit(self, wider: Iterable[str], wanted: set[str]) -> Iterator[str]:
        """Those of the wider filters that are still needed."""
        stood_for = {topic_filter: len(self.under(topic_filter) & wanted) for topic_filter in wider}
        if len(self._outer) - len(stood_for) + sum(stood_for.values()) > self._most:
            yield from (topic_filter for topic_filter, count in stood_for.items() if count)

    def _wider(self, topic_filter: str) -> str | None:
        """A shared subscription is kept apart, for the plan warns of a group that is on several brokers."""
        return None if topic_filter.startswith("$share/") else min(self._trie.covering(topic_filter), default=None)

    def _may_cover(self, topic_filter: str) -> bool:
        is_plain = not topic_filter.startswith("$share/") and self._shared.overlaps([topic_filter])
        return is_plain and not (self.scope.resident and self._resident.overlaps([topic_filter]))

    def _add_standing(self, filters: Iterable[str]) -> None:
        for topic_filter in filters:
            if not self._wider(topic_filter):
                self._add_outer(topic_filter)

    def _add_outer(self, topic_filter: str) -> set[str]:
        met = self._trie.overlapping(topic_filter) if has_wildcard(topic_filter) else ()
        return self._replace([other for other in met if covers(topic_filter, other)], topic_filter)

    def _replace(self, covered: Iterable[str], topic_filter: str) -> set[str]:
        self._outer[topic_filter] = set().union(*map(self._take_out, covered))
        self._trie.add(topic_filter)
        self.edition += 1
        return self._outer[topic_filter]

    def _take_out(self, topic_filter: str) -> set[str]:
        self._trie.remove(topic_filter)
        self.edition += 1
        return self._outer.pop(topic_filter)
