"""What an overlay costs, and what three simpler ones would."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import or_
from statistics import fmean
from typing import NamedTuple

import numpy as np

from orchestrator.planning.channels import Channel
from orchestrator.planning.network import Edge, Network, Nodes, nodes_in
from orchestrator.planning.overlay import instance_of
from orchestrator.planning.trees import Tree, add_feeders, neighbours_of, tree_over
from orchestrator.solver import Edges, lower_bound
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


def figures_of(
    links: Collection[Edge] | Edges, diameters: Sequence[Diameter], outsiders: int, network: Network
) -> Figures:
    ends = links if isinstance(links, np.ndarray) else np.array(sorted(links), np.int64).reshape(-1, 2)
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
    taking_part = list(nodes_in(reduce(or_, (c.members | c.feeders for c in channels), 0)))
    return {
        "full_mesh": _full_mesh(channels, taking_part, network),
        "single_hub": _single_hub(channels, taking_part, network),
        "tree_per_topic": _tree_per_topic(channels, network),
    }


def _full_mesh(channels: Sequence[Channel], nodes: list[int], network: Network) -> Figures:
    members = [list(nodes_in(channel.members)) for channel in channels]
    diameters = [Diameter(float(network.weights[np.ix_(m, m)].max()), int(len(m) > 1)) for m in members]
    pairs = np.array(nodes, np.int64)[np.column_stack(np.triu_indices(len(nodes), 1))]
    return figures_of(pairs, diameters, 0, network)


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
        neighbours = neighbours_of(spanning_tree(instance, np.array(members)).tolist())
        trees.append(tree_over(neighbours, members[0], channel.members))
    diameters = [diameter_of(tree, tree.core, network) for tree in trees]
    # Feeders need new links only to reach the others' trees, which one channel for each set of brokers shows.
    samples = list({channel.members | channel.feeders: index for index, channel in enumerate(channels)}.values())
    add_feeders([channels[i] for i in samples], [trees[i] for i in samples], [{}] * len(samples), network, trees)
    return figures_of({link for tree in trees for link in tree.edges}, diameters, 0, network)


def least_weighted_degree(channels: Sequence[Channel], network: Network) -> float:
    """No overlay has a lower average, unless it uses outsiders: each channel's members are joined among themselves,
    and all who take part in a channel are joined somehow.
    """
    instance = instance_of([channel.members for channel in channels], network)
    widest = max((channel.members | channel.feeders for channel in channels), key=int.bit_count, default=0)
    spanning = instance.weight_of(spanning_tree(instance, np.array(list(nodes_in(widest)), np.int64)))
    return 2 * max(lower_bound(instance), spanning) / max(1, len(network.names))


def stretch_of(tree: Tree, members: Nodes, network: Network) -> float:
    """The worst ratio of a path between two members to their direct link."""
    order = [tree.root, *(node for node in tree.parent if tree.core >> node & 1)]
    paths = np.zeros((len(order), len(order)))
    index = {node: place for place, node in enumerate(order)}
    for place, node in enumerate(order[1:], 1):
        parent = tree.parent[node]
        paths[place, :place] = paths[:place, place] = paths[index[parent], :place] + network.weight[node][parent]
    counted = np.array([members >> node & 1 for node in order], np.bool_)
    pairs = np.triu(np.outer(counted, counted), 1)
    return float((paths[pairs] / network.weights[np.ix_(order, order)][pairs]).max(initial=1))
