"""What each broker wants from the others."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import lru_cache

from bridges.mosquitto.syntax import encodable_cover
from bridges.topics.filters import covers, intersect, split_shared, stays_local
from bridges.topics.trie import FilterTrie, outermost
from bridges.topics.widening import shorten
from orchestrator.fleet.model import Fleet
from orchestrator.fleet.tuning import Limits
from orchestrator.planning.network import Network, Nodes
from orchestrator.planning.notice import Notice
from orchestrator.planning.topics.zones import Zone, entry_around, is_shared, zones_of
from orchestrator.words import listing, quoted

_REMEMBERED = 4_096


@dataclass
class Interest:
    """The demand in one zone or cell of the share list. Those are disjoint, so each is planned on its own."""

    entry: str
    allowed: Nodes  # the brokers that the entry's messages may touch
    shared: tuple[str, ...]  # as the zone's. Each want lies within one of these.
    wants: dict[int, set[str]] = field(default_factory=lambda: defaultdict(set))  # by node
    origins: dict[str, tuple[str, str]] = field(default_factory=dict)  # a broker and subscription behind a wildcard

    def holders(self) -> dict[str, Nodes]:
        holders: dict[str, Nodes] = defaultdict(int)
        for node, wants in self.wants.items():
            for want in wants:
                holders[want] |= 1 << node
        return holders


class Publishers:
    """What brokers declare that they publish."""

    def __init__(self, network: Network) -> None:
        self._holders: dict[str, Nodes] = defaultdict(int)
        for node, broker in enumerate(network.brokers):
            for topic_filter in broker.publishes or ():
                self._holders[topic_filter] |= 1 << node
        self._trie = FilterTrie(self._holders)

    def overlapping(self, topic_filter: str, among: Nodes) -> Iterator[tuple[str, Nodes]]:
        for published in self._trie.overlapping(topic_filter) if self._holders else ():
            if holders := self._holders[published] & among:
                yield published, holders


def gather(
    fleet: Fleet, learned: Mapping[str, frozenset[str]], network: Network, publishers: Publishers, among: Nodes = -1
) -> tuple[list[Interest], list[Notice]]:
    """Cuts each subscription to the share list and to what others may publish, and makes it spellable."""
    gathering = _Gathering(fleet, network, publishers)
    groups: dict[str, Nodes] = defaultdict(int)
    for node, (name, broker) in enumerate(zip(network.names, network.brokers, strict=True)):
        for subscription in sorted({*broker.subscribes, *learned.get(name, ())}) if among >> node & 1 else ():
            group, topic_filter = split_shared(subscription)
            under = gathering.zones_of(topic_filter)
            routed = sum([gathering.add(zone, topic_filter, node, subscription) for zone in under])
            if routed and group is not None:
                groups[subscription] |= 1 << node
            if not routed and subscription in broker.subscribes:
                gathering.notices.append(_unrouted(name, subscription, node, under))
    split = [_split_group(group, network.named(on)) for group, on in groups.items() if on.bit_count() > 1]
    return gathering.interests(), gathering.notices + split


class _Gathering:
    def __init__(self, fleet: Fleet, network: Network, publishers: Publishers) -> None:
        self._network, self._publishers, self._limits = network, publishers, fleet.limits
        self._zones = {zone.entry: zone for zone in zones_of(fleet, network)}
        self._trie = FilterTrie(self._zones)
        self._named = sorted(
            {
                *(share.filter for share in fleet.share),
                *(offer for broker in network.brokers for offer in broker.publishes or ()),
            }
        )
        self._found: dict[Zone, Interest] = {}
        self.notices: list[Notice] = []
        # Many brokers have the same filters.
        self.zones_of, self._forms = lru_cache(_REMEMBERED)(self._zones_of), lru_cache(_REMEMBERED)(self._forms_of)

    def _zones_of(self, topic_filter: str) -> list[Zone]:
        if stays_local(topic_filter):
            return []
        # With few zones, a scan is quicker than the trie.
        near = self._zones if len(self._zones) < 8 else sorted(self._trie.overlapping(topic_filter))
        zones = (self._zones[entry] for entry in near)
        return [zone for zone in zones if any(intersect(topic_filter, entry) for entry in zone.shared)]

    def add(self, zone: Zone, topic_filter: str, node: int, subscription: str) -> int:
        """How many filters the subscription gives in the zone and its holes."""
        if not zone.allowed >> node & 1:
            return 0
        parts = [part for entry in zone.shared if (part := intersect(topic_filter, entry))]
        others = zone.allowed & ~(1 << node)
        cuts = [cut for part in (outermost(parts) if parts[1:] else parts) for cut in self._published(part, others)]
        if not zone.holes:
            for cut in cuts:
                self._want(zone, cut, node, subscription)
            return len(cuts)
        pieces = [piece for cut in cuts for piece in self._around_holes(zone, cut, node, subscription)]
        for piece in pieces:
            self._want(zone, piece, node, subscription)
        return len(pieces) + sum(self.add(hole, topic_filter, node, subscription) for hole in zone.holes)

    def interests(self) -> list[Interest]:
        cells: dict[str, Interest] = {}
        for zone, found in self._found.items():
            if not zone.holes:
                cells[zone.entry] = found
                continue
            for node, wants in found.wants.items():
                for want in wants:
                    cell = zone.cell_of(want)
                    cells.setdefault(cell, Interest(cell, zone.allowed, zone.shared, origins=found.origins))
                    cells[cell].wants[node].add(want)
        return [cells[entry] for entry in sorted(cells)]

    def _published(self, shared: str, others: Nodes) -> list[str]:
        if others & self._network.open:
            return [shared]
        overlapping = self._publishers.overlapping(shared, others)
        return sorted({cut for published, _ in overlapping if (cut := intersect(shared, published))})

    def _around_holes(self, zone: Zone, cut: str, node: int, subscription: str) -> list[str]:
        """The parts of a filter that are clear of the holes, as far as the fleet file has names for them."""
        if not (hole := zone.hole_in(cut)):
            return [cut]
        if covers(hole.entry, cut):
            return []
        self.notices.append(_resident(self._network.names[node], subscription, hole.entry))
        return [
            piece for topic_filter in self._named if (piece := intersect(cut, topic_filter)) and not zone.hole_in(piece)
        ]

    def _forms_of(self, zone: Zone, cut: str) -> tuple[str, str | None]:
        """The filter within the limits, and that as a bridge's config can spell it."""
        short = shorten(cut, self._limits.levels, self._limits.filter_bytes)
        short = cut if short == cut else intersect(short, entry := entry_around(cut, zone.shared)) or entry
        short = cut if zone.holes and zone.hole_in(short) else short
        return short, encodable_cover(short, quotes=self._network.quotes)

    def _want(self, zone: Zone, cut: str, node: int, subscription: str) -> None:
        name, (short, want) = self._network.names[node], self._forms(zone, cut)
        if short != cut:
            self.notices.append(_shortened(name, short, self._limits))
        if want != short:
            want = want if want and is_shared(want, zone.shared) and not zone.hole_in(want) else None
            self.notices.append(_unspellable(name, short, want))
        if want and zone.holes and not zone.admit(want):
            self.notices.append(_resident(name, subscription, zone.holes[0].entry))
        elif want:
            if zone not in self._found:
                self._found[zone] = Interest(zone.entry, zone.allowed, zone.shared)
            self._found[zone].wants[node].add(want)
            if "#" in want or "+" in want:
                self._found[zone].origins.setdefault(want, (name, subscription))


def _shortened(name: str, carried: str, limits: Limits) -> Notice:
    return Notice(
        "widened-to-limit",
        f"{name} wants a filter of more than {limits.levels} levels or {limits.filter_bytes} bytes, "
        f"so {quoted(carried)} is carried instead.",
        "Shorten the filter, or raise `limits.levels` and `limits.filter_bytes`.",
    )


def _unspellable(name: str, wanted: str, carried: str | None) -> Notice:
    problem = f"A filter wanted on {name} cannot be written in a bridge's config"
    remedy = "Drop the spaces and quotes from the name. Spaces alone are fine once every broker is 2.1."
    if carried:
        return Notice("widened-to-spell", f"{problem}, so {quoted(carried)} is carried instead.", remedy)
    return Notice("unspellable", f"{problem}, and nothing wider is shared: {quoted(wanted)} is not routed.", remedy)


def _resident(name: str, subscription: str, entry: str) -> Notice:
    return Notice(
        "residency",
        f"{quoted(subscription)} on {name} is not routed in full: a bridge for it would also carry {quoted(entry)}, "
        "which must stay in its data centers. It gets the parts that `share` or `publishes` names.",
        "List the other topics that it needs in `share`, or subscribe to narrower filters.",
    )


def _unrouted(name: str, subscription: str, node: int, under: list[Zone]) -> Notice:
    if stays_local(split_shared(subscription)[1]):
        cause, remedy = "such topics never leave a broker", "Remove it from `subscribes`."
    elif not under:
        cause, remedy = "it is outside the `share` list", "Add it to `share`, or remove it from `subscribes`."
    elif any(zone.holes or not zone.allowed >> node & 1 for zone in under):
        cause, remedy = (
            "it falls under a `share` entry for other data centers",
            "Remove it, or add this one to `datacenters`.",
        )
    else:
        cause, remedy = "no other broker may publish it", "Add it to the `publishes` of the broker that does."
    return Notice("not-routed", f"{name} subscribes to {quoted(subscription)}, but {cause}.", remedy)


def _split_group(subscription: str, brokers: tuple[str, ...]) -> Notice:
    return Notice(
        "shared-group",
        f"The group {quoted(subscription)} has members on {listing(brokers)}. "
        "A group is local to its broker, so each broker's group gets every message.",
        "Connect the group's clients to one broker, or make their work safe to repeat.",
    )
