"""One tree a channel: its members joined inside the overlay, and its feeders hung on."""

import heapq
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from orchestrator.planning.channels import Channel
from orchestrator.planning.network import Edge, Network, Nodes, edge, mask_of, nodes_in

Neighbours = dict[int, Nodes]


@dataclass
class Tree:
    root: int
    core: Nodes
    parent: dict[int, int] = field(default_factory=dict)  # a parent comes before its children

    @property
    def nodes(self) -> Nodes:
        return mask_of([self.root, *self.parent])

    @property
    def edges(self) -> list[Edge]:
        return [edge(node, parent) for node, parent in self.parent.items()]


def neighbours_of(edges: Iterable[Edge]) -> Neighbours:
    neighbours: Neighbours = defaultdict(int)
    for one, other in edges:
        neighbours[one] |= 1 << other
        neighbours[other] |= 1 << one
    return neighbours


def span_core(channel: Channel, core: Nodes, overlay: Neighbours, in_use: Neighbours, network: Network) -> Tree:
    """A shortest-path tree from the most central member."""
    breadth = Counter(node for holders in channel.wants.values() for node in nodes_in(holders))
    candidates = sorted(nodes_in(core & ~network.down or core), key=lambda node: -breadth[node])
    root = candidates[int(network.weights[np.ix_(candidates, candidates)].sum(axis=1).argmin())]
    tree = Tree(root, core)
    _grow(tree, core & ~(1 << root), overlay, in_use, network, breadth)
    return tree


def add_feeders(
    channels: Sequence[Channel], trees: Sequence[Tree], in_use: Sequence[Neighbours], network: Network
) -> None:
    """Leads each feeder to its tree over links that exist anyway, through other feeders if need be."""
    links = neighbours_of(each for tree in trees for each in tree.edges)
    for channel, tree, used in zip(channels, trees, in_use, strict=True):
        _grow(tree, channel.feeders & ~tree.core, links, used, network, Counter())


def _grow(
    tree: Tree, pending: Nodes, links: Neighbours, in_use: Neighbours, network: Network, breadth: Mapping[int, int]
) -> None:
    """Attaches the pending nodes over `links`, and adds the cheapest link wherever those do not reach.

    Edges in use come first, then short paths, then parents that want many of the channel's filters themselves.
    """
    # With every member down there is nobody else to queue for.
    mute = network.down if tree.core & ~network.down else network.down & ~tree.core
    frontier: list[tuple[bool, float, int, int, int]] = []

    def offer(parent: int, distance: float) -> None:
        if not mute >> parent & 1:
            used, weights = in_use.get(parent, 0), network.weight[parent]
            for node in nodes_in(links[parent] & pending):
                heapq.heappush(
                    frontier, (not used >> node & 1, distance + weights[node], -breadth[parent], node, parent)
                )

    distances = dict.fromkeys([tree.root, *tree.parent], 0.0)
    for node in distances:
        offer(node, 0)
    while pending:
        if not frontier:
            if not (cheapest := _cheapest_link(mask_of(distances) & ~mute, pending, network)):
                return
            parent, node = cheapest
            links[parent] |= 1 << node
            links[node] |= 1 << parent
            offer(parent, distances[parent])
        _, distance, _, node, parent = heapq.heappop(frontier)
        if pending >> node & 1:
            pending ^= 1 << node
            tree.parent[node], distances[node] = parent, distance
            offer(node, distance)


def _cheapest_link(reached: Nodes, pending: Nodes, network: Network) -> tuple[int, int] | None:
    rows, columns = list(nodes_in(reached)), list(nodes_in(pending))
    costs = network.link_cost[np.ix_(rows, columns)]
    row, column = divmod(int(costs.argmin()), len(columns))
    return (rows[row], columns[column]) if np.isfinite(costs[row, column]) else None
