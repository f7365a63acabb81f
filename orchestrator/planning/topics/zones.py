"""The share list as disjoint zones, in each of which a filter can be widened without breaking residency.

A bridge cannot say "except". So where an entry for some data centers lies inside a wider entry, the rest of the
wider one is cut into cells that stay clear of it, as the subscriptions call for them. Entries that cross
each other share a zone, which then also spans topics that are not shared.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import reduce
from itertools import zip_longest
from operator import and_, or_

from bridges.topics.filters import covers, intersect, widen
from bridges.topics.trie import FilterTrie, merge_overlapping, outermost
from orchestrator.fleet.model import Fleet
from orchestrator.planning.network import Network, Nodes, mask_of

_MOST_CELLS = 2_000


@dataclass(eq=False)
class Zone:
    entry: str  # the narrowest filter that covers all of `shared`
    allowed: Nodes
    shared: tuple[str, ...]  # its entries of the share list: just one, unless they cross
    holes: list["Zone"] = field(default_factory=list)  # inside it, and for fewer brokers
    _cells: FilterTrie = field(default_factory=FilterTrie)
    _count: int = 0

    def hole_in(self, topic_filter: str) -> "Zone | None":
        return next((hole for hole in self.holes if intersect(topic_filter, hole.entry)), None)

    def admit(self, topic_filter: str) -> bool:
        """Makes room for a filter that is clear of the holes. There is none if that would join cells across one."""
        for cell in (self._widest_cell(topic_filter), topic_filter):
            met: list[str] = []
            while (now_met := sorted(self._cells.overlapping(cell))) != met:
                met, cell = now_met, reduce(widen, now_met, cell)
            if not self.hole_in(cell) and (met or self._count < _MOST_CELLS):
                for joined in met:
                    self._cells.remove(joined)
                self._cells.add(cell)
                self._count += 1 - len(met)
                return True
        return False

    def cell_of(self, topic_filter: str) -> str:
        """Once every filter has been admitted."""
        return self._cells.overlapping(topic_filter)[0] if self.holes else self.entry

    def _widest_cell(self, topic_filter: str) -> str:
        """The entry, narrowed at just the levels that set the filter apart from each hole."""
        levels, cell = topic_filter.split("/"), self.entry
        for hole in self.holes:
            pairs = enumerate(zip_longest(levels, hole.entry.split("/"), fillvalue="+"))
            depth = next((d for d, pair in pairs if pair[0] != pair[1] and not {"+", "#"} & set(pair)), None)
            if depth is None:
                return topic_filter
            first = [levels[0] if levels[0].startswith("$") else "+"] if depth else []
            cell = intersect(cell, "/".join([*first, *["+"] * (depth - 1), levels[depth], "#"])) or topic_filter
        return cell


def zones_of(fleet: Fleet, network: Network) -> list[Zone]:
    """The outermost. Every entry around a topic has a say in where it may go.

    The fleet file's check has made sure that holes do not cross each other.
    """
    masks = {
        share: mask_of(node for node, broker in enumerate(network.brokers) if share.allows(broker))
        for share in fleet.share
    }
    restricted = [share for share in fleet.share if share.datacenters]
    allowed = {
        share.filter: reduce(
            and_, (masks[outer] for outer in restricted if covers(outer.filter, share.filter)), masks[share]
        )
        for share in fleet.share
    }

    def within(filters: list[str]) -> Iterator[Zone]:
        for entry, nested in merge_overlapping(filters).items():
            shared = tuple(outermost(nested))
            nodes = reduce(or_, (allowed[outer] for outer in shared))
            yield Zone(entry, nodes, shared, list(within([inner for inner in nested if allowed[inner] != nodes])))

    return list(within(list(allowed)))


def is_shared(topic_filter: str, entries: Iterable[str]) -> bool:
    """Whether one of the entries covers all of the filter."""
    return any(covers(entry, topic_filter) for entry in entries)


def entry_around(topic_filter: str, entries: Iterable[str]) -> str:
    """The first entry that covers a filter which is shared."""
    return next(entry for entry in entries if covers(entry, topic_filter))
