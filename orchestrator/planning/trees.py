"""One tree a channel: its members joined inside the overlay, and its feeders hung on."""

import heapq
import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from orchestrator.planning.channels import Channel
from orchestrator.planning.network import Edge, Network, Nodes, edge, mask_of, nodes_in

Neighbours = dict[int, set[int]]
_MANY_FEEDERS = 200


@dataclass
class Tree:
    root: int
    core: Nodes  # the members, and any outsider between them
    parent: dict[int, int] = field(default_factory=dict)  # a parent comes before its children

    def __post_init__(self) -> None:
        self.nodes = mask_of([self.root, *self.parent])

    def add(self, node: int, parent: int) -> None:
        self.parent[node] = parent
        self.nodes |= 1 << node

    @property
    def edges(self) -> list[Edge]:
        return [edge(node, parent) for node, parent in self.parent.items()]


def neighbours_of(edges: Iterable[Edge]) -> Neighbours:
    neighbours: Neighbours = defaultdict(set)
    for one, other in edges:
        neighbours[one].add(other)
        neighbours[other].add(one)
    return neighbours


def tree_over(neighbours: Neighbours, root: int, core: Nodes) -> Tree:
    tree, queue = Tree(root, core), [root]
    for parent in queue:
        for child in sorted(neighbours.get(parent, ())):
            if not tree.nodes >> child & 1:
                tree.add(child, parent)
                queue.append(child)
    return tree


def span_core(channel: Channel, overlay: Neighbours, in_use: Neighbours, network: Network) -> Tree:
    """A shortest-path tree from the most central member."""
    breadth = Counter(node for holders in channel.wants.values() for node in nodes_in(holders))
    candidates = sorted(nodes_in(channel.members & ~network.down or channel.members), key=lambda node: -breadth[node])
    root = candidates[int(network.weights[np.ix_(candidates, candidates)].sum(axis=1).argmin())]
    tree = Tree(root, channel.members)
    _Growth(tree, channel, overlay, in_use, network, breadth).attach(channel.members & ~(1 << root))
    tree.core |= tree.nodes
    return tree


def add_feeders(
    channels: Sequence[Channel],
    trees: Sequence[Tree],
    in_use: Sequence[Neighbours],
    network: Network,
    besides: Sequence[Tree] = (),
) -> None:
    """Leads each feeder to its tree over links that exist anyway, through other feeders if need be."""
    edges = {each for tree in (*trees, *besides) for each in tree.edges}
    edges |= {(u, v) for used in in_use for u, others in used.items() for v in others if u < v}
    links = neighbours_of(edges - network.cut)
    shortcut = _Shortcut(links, network)
    for channel, tree, used in zip(channels, trees, in_use, strict=True):
        if not used and not network.down and channel.feeders.bit_count() >= _MANY_FEEDERS:
            shortcut.attach(tree, channel.feeders & ~tree.core)
        if pending := channel.feeders & ~tree.nodes:
            _Growth(tree, channel, links, used, network, Counter()).attach(pending)


class _Shortcut:
    """What `_Growth` does where no edge is in use and no new link is needed, by SciPy's compiled Dijkstra."""

    def __init__(self, links: Neighbours, network: Network) -> None:
        self._links, self._network = links, network

    @cached_property
    def _graph(self) -> Any:
        from scipy.sparse import csr_array

        u, v = np.array([(u, v) for u, others in self._links.items() for v in others], np.int32).reshape(-1, 2).T
        return csr_array((self._network.weights[u, v], (u, v)), self._network.weights.shape)

    def attach(self, tree: Tree, pending: Nodes) -> None:
        from scipy.sparse.csgraph import dijkstra

        graph, closed = self._graph.copy(), ~self._network.flags(pending)
        graph.data[closed[graph.indices]] = np.inf
        distance, parent, _ = dijkstra(
            graph, indices=[tree.root, *tree.parent], min_only=True, return_predecessors=True
        )
        reached = np.flatnonzero(parent >= 0)
        reached = reached[np.argsort(distance[reached], kind="stable")]
        tree.parent.update(zip(reached.tolist(), parent[reached].tolist(), strict=True))
        tree.nodes |= self._network.mask_from(parent >= 0)


class _Growth:
    """Attaches nodes over `links`, and adds to those the cheapest way wherever they do not reach.

    Edges in use come first, then short paths, then parents that want many of the channel's filters themselves.
    """

    def __init__(
        self,
        tree: Tree,
        channel: Channel,
        links: Neighbours,
        in_use: Neighbours,
        network: Network,
        breadth: Mapping[int, int],
    ) -> None:
        self._tree, self._links, self._in_use, self._network, self._breadth = tree, links, in_use, network, breadth
        # With every member down there is nobody else to queue for.
        self._mute = network.down if channel.members & ~network.down else network.down & ~channel.members
        self._allowed = channel.allowed
        self._distances = dict.fromkeys([tree.root, *tree.parent], 0.0)
        self._frontier: list[tuple[bool, float, int, int, int]] = []
        self._pending: dict[int, float] = {}  # each with the shortest way offered so far

    def attach(self, pending: Nodes) -> None:
        self._pending = dict.fromkeys(nodes_in(pending), math.inf)
        self._keep_edges_in_use()
        for node in self._distances if self._pending else ():
            self._offer(node)
        while self._pending:
            if self._frontier:
                _, _, _, node, parent = heapq.heappop(self._frontier)
                if node in self._pending:
                    self._add(node, parent)
            elif path := self._new_path():
                for parent, node in pairwise(path):
                    self._add(node, parent)
                    if self._network.works(parent, node):
                        self._links[parent].add(node)
                        self._links[node].add(parent)
            else:
                return

    def _keep_edges_in_use(self) -> None:
        kept = list(self._distances)
        for parent in kept:
            for node in sorted(self._in_use.get(parent, ())):
                if node in self._pending and node in self._links[parent] and not self._mute >> parent & 1:
                    self._place(node, parent)
                    kept.append(node)

    def _add(self, node: int, parent: int) -> None:
        self._place(node, parent)
        self._offer(node)

    def _place(self, node: int, parent: int) -> None:
        self._pending.pop(node, None)
        self._tree.add(node, parent)
        self._distances[node] = self._distances[parent] + self._network.weight[parent][node]

    def _offer(self, parent: int) -> None:
        if self._mute and self._mute >> parent & 1:
            return
        pending, used = self._pending, self._in_use.get(parent, ())
        weights, distance, rank = self._network.weight[parent], self._distances[parent], -self._breadth.get(parent, 0)
        for node in pending.keys() & self._links[parent]:
            way = distance + weights[node]
            if way < pending[node] or node in used or (rank and way == pending[node]):
                pending[node] = way
                heapq.heappush(self._frontier, (node not in used, way, rank, node, parent))

    def _new_path(self) -> list[int]:
        """One new link if there is one, else a way through outsiders, else a way that fails for now but queues."""
        network, reached = self._network, self._tree.nodes
        outsiders = self._allowed & ~reached & ~mask_of(self._pending)
        for costs, mute, through in (
            (network.working_cost, self._mute, 0),
            (network.working_cost, self._mute, outsiders),
            (network.link_cost, 0, outsiders),
        ):
            if path := self._cheapest_path(costs, reached & ~mute, through & ~mute):
                return path
        return []

    def _cheapest_path(self, costs: NDArray[np.float64], sources: Nodes, through: Nodes) -> list[int]:
        """Dijkstra, from any source to the nearest pending node. A link in use costs nothing more."""
        starts, others = list(nodes_in(sources)), np.array([*self._pending, *nodes_in(through)])
        if not starts:
            return []

        def row(nodes: list[int]) -> NDArray[np.float64]:
            block: NDArray[np.float64] = costs[np.array(nodes)[:, None], others]
            for index, node in enumerate(nodes if self._in_use else ()):
                used = np.isin(others, list(self._in_use.get(node, ())))
                block[index, used & np.isfinite(block[index])] = 0
            return block

        block = row(starts)
        distance, previous = block.min(axis=0), np.array(starts)[block.argmin(axis=0)]
        came_from: dict[int, int] = {}
        settled = np.zeros(len(others), np.bool_)
        while np.isfinite(nearest := distance[index := int(distance.argmin())]):
            node = int(others[index])
            came_from[node] = int(previous[index])
            if node in self._pending:
                path = [node]
                while path[0] in came_from:
                    path.insert(0, came_from[path[0]])
                return path
            settled[index], distance[index] = True, np.inf
            offered = nearest + row([node])[0]
            closer = ~settled & (offered < distance)
            distance[closer], previous[closer] = offered[closer], node
        return []
