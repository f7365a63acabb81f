"""What each broker wants from the others."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from bridges.filters import covers, intersect, split_shared, stays_local
from bridges.syntax import spellable_cover
from bridges.trie import FilterTrie, merge_overlapping
from bridges.widening import shorten
from orchestrator.fleet.model import Fleet, Limits
from orchestrator.planning.network import Network, Nodes, mask_of, nodes_in
from orchestrator.planning.notice import Notice
from orchestrator.planning.view import View
from orchestrator.words import listing, quoted


@dataclass
class Interest:
    """The demand under one entry of the share list. Entries are disjoint, so each is planned on its own."""

    entry: str
    allowed: Nodes  # the brokers that the entry's messages may touch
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


def gather(fleet: Fleet, view: View, network: Network, publishers: Publishers) -> tuple[list[Interest], list[Notice]]:
    """Cuts each subscription to the share list and to what others may publish, and makes it spellable."""
    shares = {share.filter: share for share in fleet.share}
    interests = {
        entry: Interest(entry, mask_of(n for n, broker in enumerate(network.brokers) if shares[entry].allows(broker)))
        for entry in merge_overlapping(shares)
    }
    entries = FilterTrie(interests)

    def overlapping(topic_filter: str) -> Iterable[str]:
        few = len(interests) < 8  # a scan is quicker than the trie
        return [e for e in interests if intersect(topic_filter, e)] if few else entries.overlapping(topic_filter)

    notices: list[Notice] = []
    groups: dict[str, Nodes] = defaultdict(int)
    for node, (name, broker) in enumerate(zip(network.names, network.brokers, strict=True)):
        for subscription in sorted({*broker.subscribes, *view.learned.get(name, ())}):
            group, topic_filter = split_shared(subscription)
            under = [] if stays_local(topic_filter) else [interests[e] for e in overlapping(topic_filter)]
            cuts = [(each, cut) for each in under for cut in _cut(topic_filter, node, each, network, publishers)]
            for interest, cut in cuts:
                notices += _add_want(interest, cut, node, subscription, network, fleet.limits)
            if cuts and group is not None:
                groups[subscription] |= 1 << node
            if not cuts and subscription in broker.subscribes:
                notices.append(_unrouted(name, subscription, node, under))
    notices += [_split_group(group, network.named(on)) for group, on in groups.items() if on.bit_count() > 1]
    return list(interests.values()), notices


def _cut(topic_filter: str, node: int, interest: Interest, network: Network, publishers: Publishers) -> list[str]:
    shared = intersect(topic_filter, interest.entry)
    others = interest.allowed & ~(1 << node)
    if not shared or not interest.allowed >> node & 1:
        return []
    if others & network.open:
        return [shared]
    return sorted(
        {cut for published, _ in publishers.overlapping(shared, others) if (cut := intersect(shared, published))}
    )


def _add_want(
    interest: Interest, cut: str, node: int, subscription: str, network: Network, limits: Limits
) -> Iterator[Notice]:
    name = network.names[node]
    if (short := shorten(cut, limits.levels, limits.filter_bytes)) != cut:
        cut = intersect(short, interest.entry) or interest.entry
        yield Notice(
            "widened-to-limit",
            f"{name} wants a filter of more than {limits.levels} levels or {limits.filter_bytes} bytes, "
            f"so {quoted(cut)} is carried instead.",
            "Shorten the filter, or raise `limits.levels` and `limits.filter_bytes`.",
        )
    want = spellable_cover(cut, quotes=network.quotes)
    if want != cut:
        problem = f"A filter wanted on {name} cannot be written in a bridge's config"
        remedy = "Drop the spaces and quotes from the name. Spaces alone are fine once every broker is 2.1."
        if not want or not covers(interest.entry, want):
            yield Notice("unspellable", f"{problem}, and nothing wider is shared: {quoted(cut)} is not routed.", remedy)
            return
        yield Notice("widened-to-spell", f"{problem}, so {quoted(want)} is carried instead.", remedy)
    interest.wants[node].add(want)
    if "#" in want or "+" in want:
        interest.origins.setdefault(want, (name, subscription))


def _unrouted(name: str, subscription: str, node: int, under: list[Interest]) -> Notice:
    if stays_local(split_shared(subscription)[1]):
        cause, remedy = "such topics never leave a broker", "Remove it from `subscribes`."
    elif not under:
        cause, remedy = "it is outside the `share` list", "Add it to `share`, or remove it from `subscribes`."
    elif not any(node in nodes_in(interest.allowed) for interest in under):
        cause, remedy = ("its `share` entry is for other data centers", "Remove it, or add this one to `datacenters`.")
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
