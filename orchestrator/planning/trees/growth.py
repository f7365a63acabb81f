"""Growing each channel's tree: its members are joined first, and then its feeders are hung on.

Two rules keep the traffic between data centers low. A tree enters a data center once, and reaches the other brokers
there over local links. And a data center without a subscriber passes nothing on between two others.
"""

import heapq
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import chain, islice, pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from orchestrator.planning.network import Network, Nodes, nodes_in
from orchestrator.planning.topics.channels import Channel
from orchestrator.planning.trees.tree import Neighbours, Tree

_MANY_FEEDERS = 200
_TIE_BREAK = 1e-6  # of two new links of one weight, the one with the shorter way onward is taken

Offer = tuple[bool, float, int, int, int]  # not in use, the way's length, the parent's rank, the node, the parent


def span_core(channel: Channel, links: Neighbours, in_use: Neighbours, network: Network, *, lenient: bool) -> Tree:
    """Short paths from the most central subscriber. `lenient` keeps edges in use even if they break the two rules."""
    breadth = Counter(chain.from_iterable(map(network.listed, channel.wants.values())))
    working = channel.subscribers & ~network.avoided or channel.members & ~network.avoided or channel.members
    candidates = np.array(sorted(network.listed(working), key=lambda node: -breadth[node]))
    root = int(candidates[network.weights[candidates[:, None], candidates].sum(axis=1).argmin()])
    tree = Tree(root, channel.members)
    _Growth(tree, channel, links, in_use, network, {root: 0.0}, breadth, lenient).attach(channel.members)
    tree.core |= tree.nodes
    return tree


def add_feeders(
    channels: Sequence[Channel],
    trees: Sequence[Tree],
    links: Neighbours,
    in_use: Sequence[Neighbours],
    network: Network,
    *,
    lenient: bool,
    in_bulk: bool = True,
) -> None:
    """Leads each feeder to its tree, over links that exist anyway where there are any."""
    bulk = _Bulk(links, network) if in_bulk and not network.avoided else None
    for channel, tree, used in zip(channels, trees, in_use, strict=True):
        if not (pending := channel.feeders & ~tree.nodes):
            continue
        onward = _mean_way_to_subscribers(tree, channel.subscribers, network)
        if bulk and pending.bit_count() >= _MANY_FEEDERS:
            bulk.attach(tree, channel, onward)
        if pending & ~tree.nodes:
            _Growth(tree, channel, links, used, network, onward, {}, lenient).attach(pending)


def _mean_way_to_subscribers(tree: Tree, subscribers: Nodes, network: Network) -> dict[int, float]:
    """From each node of the tree, less that from the root. A step down shortens the way to those below it."""
    below = {node: subscribers >> node & 1 for node in (tree.root, *tree.parent)}
    for node, parent in reversed(tree.parent.items()):
        below[parent] += below[node]
    ways, everyone = {tree.root: 0.0}, max(1, below[tree.root])
    for node, parent in tree.parent.items():
        ways[node] = ways[parent] + network.weight[node][parent] * (1 - 2 * below[node] / everyone)
    return ways


class _Bulk:
    """Attaches the feeders that need no new link, by SciPy's compiled Dijkstra. One more node stands for the tree."""

    def __init__(self, links: Neighbours, network: Network) -> None:
        self._links, self._network, self._size = links, network, len(network.names)

    @cached_property
    def _arcs(self) -> tuple[Any, NDArray[np.float64], NDArray[np.intp], NDArray[np.intp]]:
        """The graph, the weights of its links, and the places and sources of the arcs between data centers."""
        from scipy.sparse import csr_array

        size, center = self._size, self._network.center_array
        arcs = [(u, v) for u in range(size) for v in sorted(self._links.get(u, ()))]
        sources, targets = np.array(arcs, np.intp).reshape(-1, 2).T
        weights = self._network.weights[sources, targets]
        starts = np.append(np.searchsorted(sources, np.arange(size + 1)), len(arcs) + size)
        heads = np.append(targets, np.arange(size))
        graph = csr_array((np.ones(len(heads)), heads.astype(np.int32), starts.astype(np.int32)), (size + 1, size + 1))
        crossing = np.flatnonzero(center[sources] != center[targets])
        return graph, weights, crossing, sources[crossing]

    def attach(self, tree: Tree, channel: Channel, onward: Mapping[int, float]) -> None:
        from scipy.sparse.csgraph import dijkstra

        network, (graph, weights, crossing, sources) = self._network, self._arcs
        heads, links, entries = graph.indices[: len(weights)], graph.data[: len(weights)], graph.data[len(weights) :]
        is_wanted = network.flags(network.centers_of(channel.subscribers))
        np.add(weights, np.where(network.flags(channel.feeders & ~tree.nodes), 0, np.inf).take(heads), out=links)
        links[crossing[is_wanted[heads[crossing]]]] = np.inf
        links[crossing[~is_wanted[sources]]] += network.transit_penalty
        entries[:] = np.inf
        entries[list(onward)] = np.array(list(onward.values())) - min(onward.values()) + 1
        distance, parent = dijkstra(graph, indices=self._size, return_predecessors=True)
        is_reached = (parent >= 0) & (parent < self._size)
        reached = np.flatnonzero(is_reached)
        reached = reached[np.argsort(distance[reached], kind="stable")]
        tree.parent.update(zip(reached.tolist(), parent[reached].tolist(), strict=True))
        tree.nodes |= network.mask_from(is_reached)


class _Growth:
    """Attaches nodes over `links`, and adds to those the cheapest way wherever they do not reach.

    Local links come first. Then edges in use, short paths, and parents that want many of the channel's filters.
    `ways` has the length of the way onward from the nodes that the tree has so far.
    """

    def __init__(
        self,
        tree: Tree,
        channel: Channel,
        links: Neighbours,
        in_use: Neighbours,
        network: Network,
        ways: dict[int, float],
        breadth: Mapping[int, int],
        lenient: bool,
    ) -> None:
        self._tree, self._links, self._in_use, self._network = tree, links, in_use, network
        self._ways, self._breadth, self._lenient, self._allowed = ways, breadth, lenient, channel.allowed
        for node, parent in islice(tree.parent.items(), len(ways) - 1, None):
            ways[node] = ways[parent] + network.weight[parent][node]
        # With every member down there is nobody else to queue for.
        self._mute = network.avoided if channel.members & ~network.avoided else network.avoided & ~channel.members
        self._wanting = network.centers_of(channel.subscribers & ~self._mute)  # all brokers of those data centers
        self._attaching: Nodes = 0  # the nodes of this round, whether placed yet or not
        self._pending: dict[int, float] = {}  # those still left, each with the shortest local way offered so far
        self._local: list[Offer] = []
        self._remote: list[Offer] = []
        self._entered: set[int] = set()  # data centers where a new local link may be of use

    def attach(self, nodes: Nodes) -> None:
        """Brokers that pass nothing on come last, so that the tree does not enter their data center through them."""
        pending = nodes & ~self._tree.nodes
        self._attach(pending & ~self._mute, lenient=self._lenient)
        # Such a broker keeps an edge that it has, for that may hold its queue.
        self._attach(pending & self._mute & ~self._tree.nodes, lenient=True)

    def _attach(self, pending: Nodes, *, lenient: bool) -> None:
        if not pending:
            return
        self._attaching, self._pending = pending, dict.fromkeys(self._network.listed(pending), math.inf)
        if self._in_use:
            self._keep_edges_in_use(lenient)
        if not self._pending:
            return
        reached = self._tree.nodes & ~self._mute
        self._entered = {center for center, nodes in enumerate(self._network.center_nodes) if nodes & reached}
        if len(self._ways) < len(self._pending):
            parents = set(self._ways)
        else:
            parents = self._ways.keys() & set[int]().union(*(self._links[node] for node in self._pending))
        for node in parents:
            self._offer(node)
        while self._pending and (
            path := self._take(self._local) or self._new_local_path() or self._take(self._remote) or self._new_path()
        ):
            for parent, node in pairwise(path):
                self._place(node, parent)
                self._offer(node)

    def _keep_edges_in_use(self, lenient: bool) -> None:
        """An edge between data centers is looked at only when no local one is left."""
        network, center = self._network, self._network.center
        kept, crossings = [node for node in self._ways if not self._mute >> node & 1], list[tuple[int, int]]()
        entered = {center[node] for node in kept}
        while kept or crossings:
            for parent in kept:
                for node in sorted(self._in_use.get(parent, ())):
                    if node not in self._pending or node not in self._links[parent]:
                        continue
                    if center[node] != center[parent]:
                        crossings.append((node, parent))
                    elif self._place(node, parent):
                        kept.append(node)
            kept = []
            if crossings and (node := crossings[-1][0]) not in self._pending:
                crossings.pop()
            elif crossings:
                node, parent = crossings.pop()
                enters_twice = center[node] in entered and self._wanting >> node & 1
                is_transit = network.transit_penalty == math.inf and not self._wanting >> parent & 1
                if (lenient or not (enters_twice or is_transit)) and self._place(node, parent):
                    entered.add(center[node])
                    kept.append(node)

    def _place(self, node: int, parent: int) -> bool:
        """Returns whether the node may have children."""
        self._pending.pop(node, None)
        self._tree.add(node, parent)
        self._ways[node] = self._ways[parent] + self._network.weight[parent][node]
        return not self._mute >> node & 1

    def _offer(self, parent: int) -> None:
        if self._mute and self._mute >> parent & 1:
            return
        network, pending, used = self._network, self._pending, self._in_use.get(parent, ())
        weights, onward, rank = network.weight[parent], self._ways[parent], -self._breadth.get(parent, 0)
        center, here = network.center, network.center[parent]
        self._entered.add(here)
        for node in pending.keys() & self._links[parent]:
            way = onward + weights[node]
            if center[node] == here:
                if way <= pending[node] or node in used:
                    pending[node] = way
                    heapq.heappush(self._local, (node not in used, way, rank, node, parent))
            elif (way := way if self._wanting >> parent & 1 else way + network.transit_penalty) < math.inf:
                heapq.heappush(self._remote, (node not in used, way, rank, node, parent))

    def _take(self, offers: list[Offer]) -> Sequence[int]:
        while offers:
            *_, node, parent = heapq.heappop(offers)
            if node in self._pending:
                return parent, node
        return ()

    def _new_local_path(self) -> Sequence[int]:
        """Where subscribers cannot link, a local outsider is better than a way through another data center."""
        network, reached = self._network, self._tree.nodes
        while self._entered:
            local = network.center_nodes[min(self._entered)]
            targets = list(nodes_in(local & self._attaching & ~reached))
            for through in (0, self._outsiders() & local & self._wanting) if targets else ():
                if path := self._link(network.working_cost, reached & local & ~self._mute, through, targets):
                    return path
            self._entered.remove(min(self._entered))
        return ()

    def _new_path(self) -> Sequence[int]:
        """One new link if there is one, else a way through outsiders, else a way that fails for now but queues."""
        network, reached, outsiders = self._network, self._tree.nodes, self._outsiders()
        direct = reached & self._wanting if network.transit_penalty == math.inf else reached
        for costs, sources, through in (
            (network.working_cost, direct & ~self._mute, 0),
            (network.working_cost, reached & ~self._mute, 0),
            (network.working_cost, reached & ~self._mute, outsiders),
            (network.link_cost, reached, self._allowed & ~reached & ~self._attaching),
        ):
            if path := self._link(costs, sources, through, list(self._pending)):
                return path
        return ()

    def _outsiders(self) -> Nodes:
        return self._allowed & ~self._tree.nodes & ~self._mute & ~self._attaching

    def _link(self, costs: NDArray[np.float64], sources: Nodes, through: Nodes, targets: list[int]) -> list[int]:
        path = self._cheapest_path(costs, list(nodes_in(sources)), np.array([*targets, *nodes_in(through)]))
        for one, other in pairwise(path):
            if self._network.works(one, other):
                self._links[one].add(other)
                self._links[other].add(one)
        return path

    def _cheapest_path(self, costs: NDArray[np.float64], starts: list[int], others: NDArray[np.int64]) -> list[int]:
        """Dijkstra, from any start to the nearest pending node. An edge in use costs nothing more."""
        if not starts:
            return []

        def row(nodes: list[int]) -> NDArray[np.float64]:
            block: NDArray[np.float64] = costs[np.array(nodes)[:, None], others]
            for index, node in enumerate(nodes if self._in_use else ()):
                if used := self._in_use.get(node):
                    block[index, np.array([other in used for other in others.tolist()]) & np.isfinite(block[index])] = 0
            return block

        block = row(starts) + _TIE_BREAK * np.array([self._ways[node] for node in starts])[:, None]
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
