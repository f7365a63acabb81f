"""What an overlay costs, and what three simpler ones would."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import NamedTuple

import numpy as np

from orchestrator.planning.channels import Channel
from orchestrator.planning.flows import flows_of
from orchestrator.planning.network import Edge, Network, Nodes, mask_of, nodes_in
from orchestrator.planning.overlay import instance_of
from orchestrator.planning.trees import Tree, add_feeders, neighbours_of
from orchestrator.solver.trmaw import spanning_tree


class Diameter(NamedTuple):
    """The longest path between two members of a channel, by weight and, separately, by hops."""

    weight: float
    hops: int


@dataclass(frozen=True)
class Figures:
    links: int
    average_degree: float
    average_weighted_degree: float
    max_weighted_degree: float
    average_weighted_diameter: float  # over the channels that have two members or more
    max_weighted_diameter: float
    max_hop_diameter: int
    channels_through_outsiders: int


def figures_of(links: Collection[Edge], diameters: Sequence[Diameter], outsiders: int, network: Network) -> Figures:
    ends = np.array(sorted(links), np.int64).reshape(-1, 2)
    weighted = np.bincount(ends.ravel(), network.weights[ends[:, 0], ends[:, 1]].repeat(2), minlength=1)
    size = max(1, len(network.names))
    spread = [diameter.weight for diameter in diameters if diameter.hops]
    return Figures(
        links=len(ends),
        average_degree=2 * len(ends) / size,
        average_weighted_degree=float(weighted.sum() / size),
        max_weighted_degree=float(weighted.max()),
        average_weighted_diameter=fmean(spread) if spread else 0.0,
        max_weighted_diameter=max(spread, default=0.0),
        max_hop_diameter=max((diameter.hops for diameter in diameters), default=0),
        channels_through_outsiders=outsiders,
    )


def diameter_of(tree: Tree, members: Nodes, network: Network) -> Diameter:
    farthest = dict.fromkeys(nodes_in(members), (0.0, 0))  # from a node down to a member
    weight, hops = 0.0, 0
    for node, parent in reversed(tree.parent.items()):
        if node in farthest:
            offered = farthest[node][0] + network.weight[node][parent], farthest[node][1] + 1
            if known := farthest.get(parent):
                weight, hops = max(weight, known[0] + offered[0]), max(hops, known[1] + offered[1])
                offered = max(known[0], offered[0]), max(known[1], offered[1])
            farthest[parent] = offered
    return Diameter(weight, hops)


def baselines(channels: Sequence[Channel], network: Network) -> dict[str, Figures]:
    """Each serves every broker that takes part, feeders included, and pays no heed to `inbound`."""
    taking_part = list(nodes_in(mask_of(n for c in channels for n in nodes_in(c.members | c.feeders))))
    return {
        "full_mesh": _full_mesh(channels, taking_part, network),
        "single_hub": _single_hub(channels, taking_part, network),
        "tree_per_topic": _tree_per_topic(channels, network),
    }


def _full_mesh(channels: Sequence[Channel], nodes: list[int], network: Network) -> Figures:
    members = [list(nodes_in(channel.members)) for channel in channels]
    diameters = [Diameter(float(network.weights[np.ix_(m, m)].max()), int(len(m) > 1)) for m in members]
    return figures_of([(u, v) for u in nodes for v in nodes if u < v], diameters, 0, network)


def _single_hub(channels: Sequence[Channel], nodes: list[int], network: Network) -> Figures:
    hub = int(network.weights[:, nodes].sum(axis=1).argmin()) if nodes else 0
    stars = [Tree(hub, c.members, {node: hub for node in nodes_in(c.members) if node != hub}) for c in channels]
    diameters = [diameter_of(star, star.core, network) for star in stars]
    outsiders = sum(star.core.bit_count() > 1 and not star.core >> hub & 1 for star in stars)
    return figures_of([(hub, node) for node in nodes if node != hub], diameters, outsiders, network)


def _tree_per_topic(channels: Sequence[Channel], network: Network) -> Figures:
    instance = instance_of([], network)
    trees = []
    for channel in channels:
        members = list(nodes_in(channel.members))
        tree = Tree(members[0], channel.members)
        neighbours = neighbours_of(spanning_tree(instance, np.array(members)).tolist())
        queue = [tree.root]
        for parent in queue:
            children = [node for node in nodes_in(neighbours[parent]) if node != tree.parent.get(parent)]
            tree.parent |= dict.fromkeys(children, parent)
            queue += children
        trees.append(tree)
    add_feeders(channels, trees, [{}] * len(trees), network)
    pairs = zip(channels, trees, strict=True)
    links = {link for channel, tree in pairs for link, _ in flows_of(channel, tree, quotes=network.quotes)}
    return figures_of(links, [diameter_of(tree, tree.core, network) for tree in trees], 0, network)
