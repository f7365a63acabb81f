"""One channel's tree under bounds on hops and stretch: measuring it, and building one that keeps them."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from orchestrator.planning.network import Network, nodes_in
from orchestrator.planning.topics.channels import Channel
from orchestrator.planning.trees.links import Links, Vector
from orchestrator.planning.trees.tree import Tree

_TOLERANCE = 1e-9
_ROOTS_TRIED = 3
_SMALL_CORE = 8  # every member of such a core is tried as the root


class Reach(NamedTuple):
    """The worst path from a broker that may publish to a subscriber."""

    hops: float = math.inf
    stretch: float = math.inf


class Shaper:
    """Works on the nodes of one tree, numbered with its core first. Paths are kept from each node to the core."""

    def __init__(self, channel: Channel, tree: Tree, bound: Reach, network: Network) -> None:
        core = list(nodes_in(tree.core & tree.nodes))
        self._nodes = np.array([*core, *nodes_in(tree.nodes & ~tree.core)])
        self._index = {int(node): index for index, node in enumerate(self._nodes)}
        self._size, self._core, self._core_mask, self._bound = len(self._nodes), len(core), tree.core, bound
        self._network = network
        self._direct = network.weights[self._nodes][:, core]
        self._up = ~network.flags(network.avoided)[self._nodes]
        sends, wants = (
            network.flags(mask)[self._nodes] & self._up for mask in (channel.publishers, channel.subscribers)
        )
        self._counts = (sends[:, None] & wants[: self._core]) | (wants[:, None] & sends[: self._core])
        np.fill_diagonal(self._counts, False)

    def reach(self, tree: Tree) -> Reach:
        weight, hops = self._empty_paths(self._index[tree.root])
        for node, parent in sorted(tree.parent.items(), key=lambda pair: self._index[pair[0]] >= self._core):
            self._extend(weight, hops, self._index[node], self._index[parent])
        counts = self._counts
        return Reach(hops[counts].max(initial=0), (weight[counts] / self._direct[counts]).max(initial=1))

    def excess(self, tree: Tree) -> float:
        return sum(
            max(0.0, found / bound - 1 - _TOLERANCE) for found, bound in zip(self.reach(tree), self._bound, strict=True)
        )

    def candidates(self, links: Links, channel: int, root: int) -> Iterator[Tree]:
        """Trees from light to shallow. In each, a node takes the cheapest parent that keeps the bounds so far."""
        distances = np.where(self._up[: self._core], self._direct.sum(axis=0), np.inf)
        central = np.argsort(distances, kind="stable")[: self._core if self._core <= _SMALL_CORE else _ROOTS_TRIED]
        roots = dict.fromkeys([self._index[root], *central.tolist()])
        hops = self._bound.hops
        depths = [math.inf] if math.isinf(hops) else sorted({hops, hops - 1, (hops + 1) // 2, hops // 2} - {0})[::-1]
        for pull in (0.0, 0.3, 1.0, 100.0):
            for depth in depths:
                for first in roots:
                    tree = Tree(int(self._nodes[first]), self._core_mask)
                    whole = self._up[first] and self._build(tree, links, channel, depth, pull)
                    links.use(channel, tree.edges, -1)
                    if whole:
                        yield tree

    def _empty_paths(self, root: int) -> tuple[Vector, Vector]:
        """A path to a node that has no place yet is shorter than any bound."""
        weight = np.full((self._size, self._core), -np.inf)
        weight[root, root] = 0
        return weight, weight.copy()

    def _extend(self, weight: Vector, hops: Vector, node: int, parent: int) -> None:
        for paths, step in ((weight, self._network.weight[self._nodes[node]][self._nodes[parent]]), (hops, 1)):
            paths[node] = paths[parent] + step
            if node < self._core:
                paths[: self._core, node] = paths[node]
                paths[node, node] = 0

    def _build(self, tree: Tree, links: Links, channel: int, depth: float, pull: float) -> bool:
        """Prim's rule, drawn toward Dijkstra's by `pull`, with no member deeper than `depth` where that can be."""
        root, nodes = self._index[tree.root], self._nodes
        weight, hops = self._empty_paths(root)
        placed, nearest = np.zeros(self._size, np.bool_), np.full(self._size, np.inf)
        newest = root
        for count in range(1, self._size):
            placed[newest] = True
            if self._up[newest]:
                costs, _ = links.prices(channel, int(nodes[newest]), nodes)
                paths = weight[newest, root] + self._network.weights[nodes[newest], nodes]
                nearest = np.minimum(nearest, costs + pull * paths)
            pending = np.flatnonzero(~placed[: self._core if count < self._core else self._size])
            newest = int(pending[nearest[pending].argmin()])
            parents = np.flatnonzero(placed & self._up)
            costs, crowding = links.prices(channel, int(nodes[newest]), nodes[parents])
            steps = self._network.weights[nodes[newest], nodes[parents]]
            broken = 100 * self._breaks(newest, weight[parents] + steps[:, None], hops[parents] + 1) + crowding
            too_deep = (hops[parents, root] >= depth) & (newest < self._core)
            is_remote = self._network.center_array[nodes[parents]] != self._network.center[nodes[newest]]
            length = costs + pull * (weight[parents, root] + steps)
            choice = np.lexsort((length, is_remote, too_deep, broken, np.isinf(costs)))[0]
            if np.isinf(costs[choice]):
                return False
            self._extend(weight, hops, newest, int(parents[choice]))
            tree.add(int(nodes[newest]), int(nodes[parents[choice]]))
            links.use(channel, [(int(nodes[newest]), int(nodes[parents[choice]]))])
        return True

    def _breaks(self, node: int, weight: Vector, hops: Vector) -> Vector:
        counts = self._counts[node]
        over_hops = hops[:, counts].max(axis=1, initial=0) / self._bound.hops
        over_stretch = (weight[:, counts] / self._direct[node, counts]).max(axis=1, initial=0) / self._bound.stretch
        broken: Vector = np.maximum(0, over_hops - 1 - _TOLERANCE) + np.maximum(0, over_stretch - 1 - _TOLERANCE)
        return broken
