"""The links that the trees share, and what one more would cost."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from orchestrator.planning.network import Edge, Network

Vector = NDArray[np.float64]
_REUSE = 1e-3  # a link that exists is all but free, and a short one is better than a long one


@dataclass
class Scope:
    """Some channels, and the most links that each broker may have for them."""

    label: str
    channels: frozenset[int]
    most: Vector

    def __post_init__(self) -> None:
        self.users = np.zeros((len(self.most), len(self.most)), np.int32)
        self.degree = np.zeros(len(self.most), np.int64)

    @property
    def excess(self) -> Vector:
        return np.maximum(0, self.degree - self.most)


class Links:
    """The first scope holds every channel."""

    def __init__(self, scopes: list[Scope], network: Network) -> None:
        self.scopes, self._network = scopes, network

    @property
    def excess(self) -> float:
        return float(sum(scope.excess.sum() for scope in self.scopes))

    @property
    def weight(self) -> float:
        return float(self._network.weights[self.scopes[0].users > 0].sum() / 2)

    def use(self, channel: int, edges: Iterable[Edge], change: int = 1) -> None:
        for u, v in edges:
            for scope in self.scopes:
                if channel in scope.channels:
                    if scope.users[u, v] == (change < 0):
                        scope.degree[[u, v]] += change
                    scope.users[u, v] = scope.users[v, u] = scope.users[u, v] + change

    def prices(self, channel: int, node: int, others: NDArray[np.int64]) -> tuple[Vector, Vector]:
        """For a link from the node to each other: the weight that it adds, and the degree bounds that it breaks."""
        costs = self._network.working_cost[node, others] * np.where(self.scopes[0].users[node, others], _REUSE, 1)
        crowding = np.zeros(len(others))
        for scope in self.scopes:
            if channel in scope.channels:
                full = scope.degree >= scope.most
                crowding += (scope.users[node, others] == 0) * (full[others].astype(np.float64) + full[node])
        return costs, crowding
