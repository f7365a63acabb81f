"""Channels: the disjoint topics that the solver needs, made from filters that overlap."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import or_

from bridges.topics.trie import merge_overlapping
from orchestrator.planning.network import Network, Nodes, nodes_in
from orchestrator.planning.notice import Notice
from orchestrator.planning.topics.interest import Interest, Publishers
from orchestrator.planning.topics.zones import is_shared
from orchestrator.words import count, listing, quoted


@dataclass(frozen=True)
class Channel:
    """Filters that must share one tree.

    `name` is the narrowest filter that covers them all, and no two channels' names overlap. However a link
    widens some of a channel's filters, the result stays within the name, and so out of every other channel.
    """

    name: str
    wants: Mapping[str, Nodes]
    offers: Mapping[str, Nodes]  # declared publishers, by filter
    open: Nodes  # brokers that may publish anything
    allowed: Nodes
    only: tuple[str, ...] = ()  # the share list's entries, if they cross and the name is wider than any of them

    @cached_property
    def subscribers(self) -> Nodes:
        return reduce(or_, self.wants.values(), 0)

    @cached_property
    def members(self) -> Nodes:
        return reduce(or_, self.offers.values(), self.subscribers)

    @property
    def publishers(self) -> Nodes:
        return reduce(or_, self.offers.values(), self.open)

    def on(self, nodes: Nodes) -> "Channel":
        wants, offers = (
            {key: mask & nodes for key, mask in masks.items() if mask & nodes} for masks in (self.wants, self.offers)
        )
        return Channel(self.name, wants, offers, self.open & nodes, self.allowed & nodes, self.only)

    @property
    def feeders(self) -> Nodes:
        return self.open & ~self.members


def form_channels(interest: Interest, network: Network, publishers: Publishers) -> tuple[list[Channel], list[Notice]]:
    channels = []
    notices: list[Notice] = []
    wanted_by = interest.holders()
    for name, filters in merge_overlapping(wanted_by).items():
        wants = {want: wanted_by[want] for want in filters}
        offers: dict[str, Nodes] = defaultdict(int)
        for want, holders in wants.items():
            others = interest.allowed & ~holders if holders.bit_count() == 1 else interest.allowed
            for published, nodes in publishers.overlapping(want, others):
                offers[published] |= nodes
        only = () if is_shared(name, interest.shared) else interest.shared
        channel = Channel(name, wants, dict(offers), network.open & interest.allowed, interest.allowed, only)
        islands = [
            island for island in network.islands(interest.allowed) if island & (channel.members | channel.feeders)
        ]
        channels += (
            [channel.on(island) for island in islands if island & channel.subscribers] if islands[1:] else [channel]
        )
        notices += [_cut_off(channel, islands, network)] if islands[1:] else []
        notices += () if only else _merged(channel, interest, network)
    return channels, notices


def _cut_off(channel: Channel, islands: list[Nodes], network: Network) -> Notice:
    groups = listing(f"({listing(network.named(island & (channel.members | channel.feeders)))})" for island in islands)
    fenced = len(network.islands(network.mask(network.names))) < len(islands)
    why = "its `datacenters` leave no broker that they can all link to" if fenced else "no broker can link them"
    return Notice(
        "cut-off",
        f"{quoted(channel.name)} is routed within each of {groups}, but not between them: by `inbound` and "
        f"`never_link` they cannot link, and {why}.",
        "Let one accept connections (`inbound`), remove a `never_link` pair, or add a broker that both can reach.",
        channel.name,
        severs=True,
    )


def _merged(channel: Channel, interest: Interest, network: Network) -> Iterator[Notice]:
    """Says what made a channel wider than its subscribers would expect."""
    name, wants = channel.name, channel.wants
    if name not in wants:
        widest = sorted(wants, key=lambda want: (sum(level not in "+#" for level in want.split("/")), want))
        named = listing(f"{quoted(want)} on {network.names[next(nodes_in(wants[want]))]}" for want in widest)
        yield Notice(
            "crossing-filters",
            f"{named} cut across each other and form the one channel {quoted(name)}. "
            "A link that carries two of them carries a wider filter instead, or it would send messages twice.",
            "Nothing is lost. To carry less, declare `publishes` on every broker, or use filters that nest.",
            name,
        )
        return
    if name not in interest.origins:
        return
    broker, subscription = interest.origins[name]
    swallowed = len(merge_overlapping(wants.keys() - {name}))
    if swallowed > 1 or name == "#":
        effect = f"joins {count(swallowed, 'channel')} into one" if swallowed > 1 else "makes one channel"
        yield Notice(
            "wide-filter",
            f"{quoted(subscription)} on {broker} {effect}: everything under {quoted(name)} shares one tree.",
            "Narrow that subscription, split the `share` entry, or declare `publishes` on the other brokers.",
            name,
        )
