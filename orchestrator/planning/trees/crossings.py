"""A local search on the links between data centers, for less weight and shorter paths.

A move takes the channels off one link. Each is joined again by the edge that costs least: the length that it adds to
the channel's paths, and the weight of the link if that is new. Local hops are short, and are left out of the lengths.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from orchestrator.planning.network import Edge, Network, Nodes, edge
from orchestrator.planning.topics.channels import Channel
from orchestrator.planning.trees.tree import Tree

_MOST_EXCHANGES = 10_000  # the search ends once it has weighed so many, which bounds its time
_NOTHING = 1e-9


class Cost(NamedTuple):
    weight: float  # of the links between data centers
    length: float  # of the paths of all deliveries, if each broker sends one message on each channel that it may


class _Side(NamedTuple):
    """The data centers at one end of an edge."""

    towards: dict[int, tuple[int, float]]  # for each but the first, the next one toward the edge, and how far it is
    first: int
    nodes: Nodes
    sends: int
    wants: int


class _CenterTree:
    """A channel's tree, with each data center as one node."""

    def __init__(self, channel: Channel, tree: Tree, edges: list[Edge], network: Network) -> None:
        self._network, self._working = network, tree.nodes & ~network.avoided
        self._core, self._wanting = tree.core, network.centers_of(channel.subscribers & ~network.avoided)
        self._around: dict[int, dict[int, float]] = defaultdict(dict)
        self.edges: set[Edge] = set()
        for pair in edges:
            self.add(pair)
        local = {center: network.center_nodes[center] & ~network.avoided for center in self._around}
        self._sends = {center: (nodes & channel.publishers).bit_count() for center, nodes in local.items()}
        self._wants = {center: (nodes & channel.subscribers).bit_count() for center, nodes in local.items()}

    def add(self, link: Edge) -> None:
        one, other = (self._network.center[node] for node in link)
        self._around[one][other] = self._around[other][one] = self._network.weight[link[0]][link[1]]
        self.edges.add(link)

    def remove(self, link: Edge) -> None:
        one, other = (self._network.center[node] for node in link)
        del self._around[one][other], self._around[other][one]
        self.edges.remove(link)

    def length(self) -> float:
        side = self._side(next(iter(self._around)), -1)
        sends, wants, total = dict(self._sends), dict(self._wants), 0.0
        for center, (parent, weight) in reversed(side.towards.items()):
            total += weight * (
                sends[center] * (side.wants - wants[center]) + (side.sends - sends[center]) * wants[center]
            )
            sends[parent] += sends[center]
            wants[parent] += wants[center]
        return total

    def direct_length(self) -> float:
        """Of the same deliveries over direct links."""
        some = {self._network.center[node]: node for link in self.edges for node in link}
        sends, wants = ([counts[center] for center in some] for counts in (self._sends, self._wants))
        nodes = np.array(list(some.values()))
        return float(sends @ self._network.weights[nodes[:, None], nodes] @ wants)

    def alternatives(self, link: Edge) -> tuple[NDArray[np.intp], NDArray[np.intp], NDArray[np.float64]]:
        """The nodes that could be the two ends of an edge in this one's place, and the length that each pair adds."""
        network, centers = self._network, [self._network.center[node] for node in link]
        one, other = self._side(*centers), self._side(*reversed(centers))
        # What members publish passes through members only, but a feeder may send by way of another.
        usable = self._working & self._core if one.nodes & self._core and other.nodes & self._core else self._working
        ends, added = [], []
        for near, far in ((one, other), (other, one)):
            nodes = np.flatnonzero(network.flags(near.nodes & usable & self._wanting or near.nodes & usable))
            shift = self._shift(near, far)
            ends.append(nodes)
            added.append(np.array([shift[network.center[node]] for node in nodes.tolist()]))
        steps = network.weights[ends[0][:, None], ends[1]] - network.weight[link[0]][link[1]]
        deliveries = one.sends * other.wants + other.sends * one.wants
        return ends[0], ends[1], added[0][:, None] + added[1] + deliveries * steps

    def _side(self, first: int, beyond: int) -> _Side:
        towards, queue = {}, [first]
        for center in queue:
            for other, weight in self._around[center].items():
                if other not in towards and other not in (first, beyond):
                    towards[other] = center, weight
                    queue.append(other)
        nodes = sum(map(self._network.center_nodes.__getitem__, queue))
        return _Side(
            towards, first, nodes, sum(map(self._sends.__getitem__, queue)), sum(map(self._wants.__getitem__, queue))
        )

    def _shift(self, near: _Side, far: _Side) -> dict[int, float]:
        """How much longer the paths to and from the far side get, if the edge begins at each data center instead."""
        below = {
            node: self._sends[node] * far.wants + self._wants[node] * far.sends for node in (near.first, *near.towards)
        }
        for center, (parent, _) in reversed(near.towards.items()):
            below[parent] += below[center]
        shift = {near.first: 0.0}
        for center, (parent, weight) in near.towards.items():
            shift[center] = shift[parent] + weight * (below[near.first] - 2 * below[center])
        return shift


class _Exchange(NamedTuple):
    channel: int
    old: Edge
    new: Edge
    length: float


class Crossings:
    """A channel that enters a data center twice, or leaves one for a broker that is down, stays as it is."""

    def __init__(self, channels: Sequence[Channel], trees: Sequence[Tree], network: Network) -> None:
        self._network, self._weighed = network, 0
        self._users: dict[Edge, set[int]] = defaultdict(set)
        self._trees: dict[int, _CenterTree] = {}
        self._members = np.array([network.flags(other.core) for other in trees], np.float32).T
        self._before: list[set[Edge]] = []
        center = network.center
        for index, (channel, tree) in enumerate(zip(channels, trees, strict=True)):
            edges = [edge(u, v) for u, v in tree.parent.items() if center[u] != center[v]]
            for link in edges:
                self._users[link].add(index)
            self._before.append(set(edges))
            is_simple = len({center[node] for link in edges for node in link}) == len(edges) + 1
            if is_simple and not any(network.avoided >> node & 1 for link in edges for node in link):
                self._trees[index] = _CenterTree(channel, tree, edges, network)
        self._new = network.working_cost.copy()  # the weight that each link would add
        for u, v in self._users:
            self._new[u, v] = self._new[v, u] = 0 if network.works(u, v) else np.inf
        weight = sum(network.weight[u][v] for u, v in self._users)
        self.cost = Cost(weight, sum(other.length() for other in self._trees.values()))
        self.direct_length = sum(other.direct_length() for other in self._trees.values())

    def changes(self) -> dict[int, tuple[set[Edge], set[Edge]]]:
        """For each channel that has moved, the edges that it has lost and those that it has gained."""
        pairs = {index: (self._before[index], tree.edges) for index, tree in self._trees.items()}
        return {index: (old - new, new - old) for index, (old, new) in pairs.items() if old != new}

    def improve(self, rate: float, is_enough: Callable[[Cost], bool]) -> None:
        """Makes the moves that gain most for each channel moved, while there are any.

        Paths that are one percent shorter are worth links that are `rate` percent heavier.
        """
        price = rate * self.cost.weight / self.cost.length if self.cost.length else 0
        while not is_enough(self.cost):
            gains = []
            for link in sorted(
                self._users, key=lambda ends: (-self._network.weight[ends[0]][ends[1]] / len(self._users[ends]), ends)
            ):
                for whole in (True, False) if self._weighed < _MOST_EXCHANGES else ():
                    gain, made = self._move(link, price, whole=whole)
                    self._undo(made)
                    if gain > _NOTHING:
                        gains.append((-gain / len(made), link, whole))
            if not gains:
                return
            for _, link, whole in sorted(gains):
                if is_enough(self.cost):
                    return
                gain, made = self._move(link, price, whole=whole)
                if gain <= _NOTHING:
                    self._undo(made)

    def _move(self, link: Edge, price: float, *, whole: bool) -> tuple[float, list[_Exchange]]:
        """Takes all channels off the link, or only those whose paths get shorter. Gives the gain, and what was done."""
        before, made = self.cost, list[_Exchange]()
        users = sorted(self._users.get(link, ()))
        for place, channel in enumerate(users):
            best = self._best_exchange(channel, link, price, users[place:]) if channel in self._trees else None
            if best and (whole or best.length < 0):
                made.append(best)
                self._apply(best)
            elif whole:
                return 0, made
        return before.weight - self.cost.weight + price * (before.length - self.cost.length), made

    def _best_exchange(self, channel: int, link: Edge, price: float, following: list[int]) -> _Exchange | None:
        """A new link counts as shared with those of the `following` channels that could use it too."""
        self._weighed += 1
        ones, others, lengths = self._trees[channel].alternatives(link)
        members = self._members[:, following]
        shares = np.maximum(1, members[ones] @ members[others].T)
        costs = price * lengths + self._new[ones[:, None], others] / shares
        costs[ones == link[0], others == link[1]] = np.inf
        row, column = divmod(int(costs.argmin()), len(others))
        if costs[row, column] == np.inf:
            return None
        return _Exchange(channel, link, edge(int(ones[row]), int(others[column])), float(lengths[row, column]))

    def _apply(self, exchange: _Exchange) -> None:
        (channel, old, new, length), weight = exchange, self.cost.weight
        self._trees[channel].remove(old)
        self._trees[channel].add(new)
        self._users[old].remove(channel)
        if not self._users[old]:
            del self._users[old]
            self._new[old] = self._new[old[::-1]] = self._network.working_cost[old]
            weight -= self._network.weight[old[0]][old[1]]
        if not self._users[new]:
            self._new[new] = self._new[new[::-1]] = 0 if self._network.works(*new) else np.inf
            weight += self._network.weight[new[0]][new[1]]
        self._users[new].add(channel)
        self.cost = Cost(weight, self.cost.length + length)

    def _undo(self, made: list[_Exchange]) -> None:
        for channel, old, new, length in reversed(made):
            self._apply(_Exchange(channel, new, old, -length))
