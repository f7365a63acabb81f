"""The measures of the paper: weighted degree, and topic diameter."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import NamedTuple

import numpy as np

from orchestrator.planning.network import Edge, Network, Nodes, nodes_in
from orchestrator.planning.topics.channels import Channel
from orchestrator.planning.trees.overlay import instance_of
from orchestrator.planning.trees.tree import Tree, core_paths
from orchestrator.solver import Edges, lower_bound, matrices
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
    farthest = dict.fromkeys(network.listed(members), (0.0, 0))  # from a node down to a member
    weight, hops = 0.0, 0
    for node, parent in reversed(tree.core_parents):
        if node in farthest:
            offered = farthest[node][0] + network.weight[node][parent], farthest[node][1] + 1
            if known := farthest.get(parent):
                weight, hops = max(weight, known[0] + offered[0]), max(hops, known[1] + offered[1])
                offered = max(known[0], offered[0]), max(known[1], offered[1])
            farthest[parent] = offered
    return Diameter(weight, hops)


def least_weighted_degree(channels: Sequence[Channel], network: Network) -> float:
    """No overlay has a lower average, unless it uses outsiders: each channel's members are joined among themselves,
    and all who take part in a channel are joined somehow.
    """
    instance = instance_of([channel.members for channel in channels], network)
    widest = max((channel.members | channel.feeders for channel in channels), key=int.bit_count, default=0)
    spanning = instance.weight_of(spanning_tree(instance, np.array(list(nodes_in(widest)), np.int64)))
    bound = matrices.primal_dual_bound if instance.size <= matrices.MOST_NODES else lower_bound
    return 2 * max(bound(instance), spanning) / max(1, len(network.names))


def stretch_of(tree: Tree, members: Nodes, network: Network) -> float:
    """The worst ratio of a path between two members to their direct link."""
    place, paths = core_paths(tree, network)
    nodes = np.fromiter(place, np.intp, len(place))
    direct, counted = network.weights[nodes[:, None], nodes], network.flags(members)[nodes]
    np.fill_diagonal(direct, 1)
    return round(float((paths / direct).max(initial=1, where=counted[:, None] & counted)), 9)
