"""The problem's input and output."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

Indices = NDArray[np.int64]
Edges = NDArray[np.int64]  # a row (u, v) an edge, with u < v, in sorted order


class InstanceError(ValueError):
    """The arrays do not describe an instance."""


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
        population = np.bincount(self.site, minlength=len(self.weights))
        used = np.outer(population > 0, population > 0)
        np.fill_diagonal(used, population > 1)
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

    def among(self, nodes: Indices) -> "Instance":
        return Instance(self.interest[nodes], self.weights, self.site[nodes])

    def weight_of(self, edges: Edges) -> float:
        return float(self.weights[self.site[edges[:, 0]], self.site[edges[:, 1]]].sum())


def as_edges(pairs: ArrayLike) -> Edges:
    return np.unique(np.sort(np.asarray(pairs, dtype=np.int64).reshape(-1, 2), axis=1), axis=0)
