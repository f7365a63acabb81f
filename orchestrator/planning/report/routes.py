"""How each channel travels, and the warnings about what its tree was forced to do."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from orchestrator.planning.network import Network, Nodes
from orchestrator.planning.notice import Notice
from orchestrator.planning.report.figures import diameter_of, stretch_of
from orchestrator.planning.topics.channels import Channel
from orchestrator.planning.trees.tree import Tree
from orchestrator.words import listing, quoted


@dataclass(frozen=True)
class Route:
    channel: str
    filters: tuple[str, ...]
    members: tuple[str, ...]
    feeders: tuple[str, ...]
    outsiders: tuple[str, ...]  # no members, yet they pass on what members publish, or pass on a feeder's messages
    weighted_diameter: float
    hop_diameter: int
    stretch: float


def route_of(channel: Channel, tree: Tree, network: Network) -> Route:
    return Route(
        channel.name,
        tuple(channel.wants),
        network.named(channel.members),
        network.named(channel.feeders & ~tree.core),
        network.named(_outsiders(channel, tree)),
        *diameter_of(tree, channel.members, network),
        stretch_of(tree, channel.members, network),
    )


def forced_exceptions(channel: Channel, tree: Tree, network: Network) -> Iterator[Notice]:
    name = quoted(channel.name)
    if outsiders := network.named(_outsiders(channel, tree)):
        yield Notice(
            "outsider",
            f"{name} is forwarded by {listing(outsiders)}, which does not want it, because its own brokers have no "
            "link that is allowed and works, or none that stays in their data center.",
            "Let them link, or let one of them accept connections (`inbound`), if the messages must stay among them.",
            channel.name,
        )
    for one, other in _apart(channel, tree, network):
        if network.works(one, other):
            cause, remedy = "the `bounds` or the limits on their neighbours call for it", "Loosen the bounds."
        elif network.may_link(one, other):
            cause, remedy = "their link is down", "Mend the link. The route returns by itself."
        else:
            cause = "by `inbound` or `never_link` they cannot link"
            remedy = "Let a broker of that data center accept connections (`inbound`), or remove the `never_link` pair."
        message = (
            f"{name} leaves {network.brokers[one].datacenter} on its way between {network.names[one]} and "
            f"{network.names[other]}, because {cause}."
        )
        yield Notice("leaves-datacenter", message, remedy, channel.name)


def _outsiders(channel: Channel, tree: Tree) -> Nodes:
    return (tree.core | (tree.nodes & ~channel.feeders)) & ~channel.members


def _apart(channel: Channel, tree: Tree, network: Network) -> Iterator[tuple[int, int]]:
    """For each data center where there is one, a publisher and a subscriber that no local edges of the tree join."""
    center, (nodes, parents) = network.center_array, tree.ends
    entered = center[[tree.root, *nodes[center[nodes] != center[parents]].tolist()]].tolist()
    if len(set(entered)) == len(entered):
        return
    entry, parts = {tree.root: tree.root}, defaultdict(int, {tree.root: 1 << tree.root})
    for node, parent in tree.parent.items():
        entry[node] = entry[parent] if network.center[node] == network.center[parent] else node
        parts[entry[node]] |= 1 << node
    for place in np.flatnonzero(np.bincount(entered) > 1).tolist():
        local = network.center_nodes[place] & tree.nodes & ~network.avoided
        pairs = (
            (sender, receiver)
            for receiver in network.listed(local & channel.subscribers)
            for sender in network.listed(local & channel.publishers & ~parts[entry[receiver]])
        )
        # A pair that could link shows that something else keeps them apart, so one that cannot is named first.
        if pair := min(pairs, key=lambda hop: (network.works(*hop), hop), default=None):
            yield pair
