"""The problem's input and output."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

Indices = NDArray[np.int64]
Edges = NDArray[np.int64]  # a row (u, v) an edge, with u < v, in sorted order

MAX_TOPICS = 65_535  # they are counted in 16 bits


class InstanceError(ValueError):
    """The arrays do not describe an instance, or not one that the algorithm can take."""


@dataclass(frozen=True, eq=False)
class Instance:
    """Who wants what, and what each edge weighs. The edge (u, v) weighs `weights[site[u], site[v]]`."""

    interest: NDArray[np.bool_]  # nodes x topics
    weights: NDArray[np.float64]  # sites x sites; the diagonal is the weight inside a site
    site: Indices

    @classmethod
    def of(cls, interest: ArrayLike, weights: ArrayLike, site: ArrayLike | None = None) -> "Instance":
        """Checks the arrays. Without `site`, each node is a site of its own."""
        wants, table = np.asarray(interest), np.asarray(weights)
        if wants.ndim != 2 or wants.dtype.kind not in "biuf" or ((wants != 0) & (wants != 1)).any():
            raise InstanceError("`interest` must be a matrix of booleans, a row a node and a column a topic")
        if wants.shape[1] > MAX_TOPICS:
            raise InstanceError(f"`interest` has {wants.shape[1]:,} topics; merge some, for at most {MAX_TOPICS:,}")
        if table.ndim != 2 or table.shape[0] != table.shape[1] or table.dtype.kind not in "iuf":
            raise InstanceError(f"`weights` must be a square matrix of numbers, not of shape {table.shape}")
        if site is None and len(table) != len(wants):
            raise InstanceError(
                f"`interest` has {len(wants)} nodes and `weights` {len(table)}; add `site` if the weights are by site"
            )
        sites = np.arange(len(wants)) if site is None else np.asarray(site)
        if sites.shape != (len(wants),) or sites.dtype.kind not in "iu":
            raise InstanceError(f"`site` must hold one integer for each of the {len(wants)} nodes")
        if len(sites) and not 0 <= sites.min() <= sites.max() < len(table):
            raise InstanceError(f"`site` must hold rows of `weights`, from 0 to {len(table) - 1}")
        instance = cls(wants.astype(np.bool_), table.astype(np.float64, order="C"), sites.astype(np.int64))
        instance._check_weights()
        return instance

    def _check_weights(self) -> None:
        used = self.used_weights()
        for rule, broken in (
            ("positive and finite", ~(np.isfinite(self.weights) & (self.weights > 0))),
            ("the same in both directions", ~np.isclose(self.weights, self.weights.T)),
        ):
            if (used & broken).any():
                row, column = np.argwhere(used & broken)[0]
                raise InstanceError(f"weights[{row}, {column}] is {self.weights[row, column]}; it must be {rule}")

    @property
    def size(self) -> int:
        return len(self.site)

    @property
    def merges(self) -> int:
        """How often two components must be joined before every topic is connected."""
        return int(np.maximum(0, self.interest.sum(axis=0) - 1).sum())

    def used_weights(self) -> NDArray[np.bool_]:
        """The entries of `weights` that are the weight of some edge."""
        population = np.bincount(self.site, minlength=len(self.weights))
        used = np.outer(population > 0, population > 0)
        np.fill_diagonal(used, population > 1)
        return used

    def among(self, nodes: Indices) -> "Instance":
        """These nodes, and their sites alone."""
        sites, site = np.unique(self.site[nodes], return_inverse=True)
        weights = self.weights if len(sites) == len(self.weights) else self.weights[np.ix_(sites, sites)]
        return Instance(self.interest[nodes], weights, site)

    def essential(self) -> "Instance":
        """Without the topics that need no edge, and the sites that have no node."""
        shared = np.ascontiguousarray(self.interest[:, self.interest.sum(axis=0) > 1])
        return Instance(shared, self.weights, self.site).among(np.arange(self.size))

    def weights_of(self, edges: Edges) -> NDArray[np.float64]:
        return self.weights[self.site[edges[:, 0]], self.site[edges[:, 1]]]

    def weight_of(self, edges: Edges) -> float:
        return float(self.weights_of(edges).sum())


@dataclass(frozen=True, eq=False)
class Solution:
    edges: Edges
    weight: float
    lower_bound: float  # no overlay is lighter

    @classmethod
    def of(cls, instance: Instance, edges: Edges, lower_bound: float) -> "Solution":
        weight = instance.weight_of(edges)
        return cls(edges, weight, weight if math.isclose(weight, lower_bound) else lower_bound)

    @property
    def optimal(self) -> bool:
        """Whether that is proven."""
        return self.lower_bound >= self.weight

    @property
    def gap(self) -> float:
        """At most this far above the least weight: 0.25 for a quarter."""
        return 0.0 if self.optimal else self.weight / self.lower_bound - 1


def as_edges(pairs: ArrayLike) -> Edges:
    ends = np.asarray(pairs, dtype=np.int64).reshape(-1, 2)
    keys = np.unique(ends.min(axis=1) << 32 | ends.max(axis=1))
    return np.column_stack([keys >> 32, keys & 0xFFFFFFFF])
