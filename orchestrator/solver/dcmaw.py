"""DcMAW: divide, conquer, combine."""

import math
import warnings
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from orchestrator.solver.grmaw import grmaw
from orchestrator.solver.instance import Edges, Indices, Instance, InstanceError, as_edges
from orchestrator.solver.kernels import load
from orchestrator.solver.limits import MAX_NODES
from orchestrator.solver.meter import Meter

NODES_A_PART = 100  # the paper's data center, assumed where nothing says how many there are
_PARALLEL_NODES = 500


def dcmaw(instance: Instance, meter: Meter | None = None, *, part: Indices | None = None, extra: int = 0) -> Edges:
    """Connects each part by GrMAW, then joins the parts by GrMAW's rule on their representatives.

    Guarantee: none. It is close to GrMAW where the parts are far apart for their size, and poor where they are not.
    Cost: GrMAW's on each part, and on the representatives. Weights by site are never spread over all pairs.
    Source: Chen et al., ICDCS 2015.

    `part` labels each node with its part; by default the labels come from `divide`. Large instances are conquered
    through joblib: on this machine's cores, or wherever `joblib.parallel_config` says.

    `extra` adds so many representatives in all, those of each part that want most. More to choose from gives fewer
    edges between the parts.
    """
    if instance.size == 0:
        return as_edges([])
    labels = divide(instance) if part is None else part
    order = np.argsort(labels, kind="stable")
    parts = np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)
    spans_parts = np.sum([instance.interest[nodes].any(axis=0) for nodes in parts], axis=0) > 1
    quota = extra // len(parts)
    chosen = np.concatenate([nodes[_representatives(instance.interest[nodes] & spans_parts, quota)] for nodes in parts])
    if (largest := max(len(chosen), *map(len, parts))) > (most := MAX_NODES["grmaw"]):
        raise InstanceError(
            f"dcmaw takes at most {most:,} nodes in a part, and as many representatives, and here are "
            f"{largest:,}; no algorithm fits, unless the nodes are put in about {math.isqrt(instance.size)} sites"
        )

    meter = meter or Meter()
    meter.begin("conquering parts", len(parts))
    edges = []
    for nodes, found in zip(parts, _conquer(instance, parts), strict=True):
        edges.append(nodes[found])
        meter.done[0] += 1
    edges.append(chosen[grmaw(instance.among(chosen), meter, connected=labels[chosen])])
    return as_edges(np.concatenate(edges))


def _conquer(instance: Instance, parts: list[Indices]) -> Iterator[Edges]:
    pieces = map(instance.among, parts)
    if instance.size < _PARALLEL_NODES:
        yield from map(grmaw, pieces)
        return

    from joblib import Parallel, delayed

    load("greedy")  # the parts are small, but so many that this pays
    # Threads will do, for the kernel holds no lock.
    yield from Parallel(n_jobs=-1, prefer="threads", return_as="generator")(map(delayed(grmaw), pieces))


def divide(instance: Instance, parts: int | None = None) -> Indices:
    """Labels the nodes by k-means, a node's coordinates being its row of the weights.

    By default there is a part for each site, or for each 100 nodes if no two nodes share a site.
    """
    sites, site_of_node, population = np.unique(instance.site, return_inverse=True, return_counts=True)
    if parts is None:
        parts = len(sites) if len(sites) < instance.size else math.ceil(instance.size / NODES_A_PART)
    # The nodes of a site are one point, so these two cases have their optimum in plain sight.
    if parts >= len(sites):
        return site_of_node.astype(np.int64)
    if parts <= 1:
        return np.zeros(instance.size, np.int64)

    from sklearn.cluster import KMeans
    from sklearn.exceptions import ConvergenceWarning
    from threadpoolctl import threadpool_limits

    points = instance.weights[np.ix_(sites, sites)]
    lone = np.flatnonzero(population == 1)
    points[lone, lone] = 0  # a site with one node has no weight inside it
    # With several threads the order of the sums, and so the result, could differ from run to run.
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # fewer distinct points than parts
        labels = KMeans(parts, n_init=4, random_state=0).fit_predict(points, sample_weight=population)
    return np.asarray(labels, np.int64)[site_of_node]


def _representatives(interest: NDArray[np.bool_], extra: int) -> Indices:
    """Greedy set cover: rows that together want every topic that any row wants. And the `extra` that want most."""
    uncovered = interest.any(axis=0)
    chosen = []
    while uncovered.any():
        chosen.append(interest[:, uncovered].sum(axis=1).argmax())
        uncovered &= ~interest[chosen[-1]]
    if extra:
        chosen += np.argsort(-interest.sum(axis=1), kind="stable")[:extra].tolist()
    return np.unique(np.array(chosen, np.int64))
