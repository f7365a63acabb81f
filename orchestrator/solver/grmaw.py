"""GrMAW and GM: the greedy algorithms."""

import numpy as np

from orchestrator.solver import matrices
from orchestrator.solver.instance import Edges, Indices, Instance, as_edges
from orchestrator.solver.kernels import is_loaded, load
from orchestrator.solver.kernels.greedy import BLOCK, Pairs
from orchestrator.solver.limits import require_fit
from orchestrator.solver.meter import Meter


def grmaw(instance: Instance, meter: Meter | None = None, *, connected: Indices | None = None) -> Edges:
    """Adds the edge of least weight per topic that it joins, until every topic is connected.

    Guarantee: at most H(T), about ln T, times the least weight, for T topics.
    Cost: at most two bytes for each pair of nodes, and a few passes over the topics for each pair that shares one.
    Source: Chen et al., ICDCS 2015.

    Nodes that have the same label in `connected` count as joined already, in every topic.
    """
    require_fit(instance, "grmaw")
    instance = instance.essential()
    if instance.interest.size == 0:
        return as_edges([])
    group = np.arange(instance.size) if connected is None else np.unique(connected, return_inverse=True)[1]
    meter = meter or Meter()
    meter.begin("joining topics", instance.merges)
    if instance.size <= matrices.MOST_NODES and not is_loaded("greedy"):
        return as_edges(matrices.greedy_edges(instance, group, meter))
    order = np.argsort(instance.site, kind="stable")
    labels = np.multiply(instance.interest[order], (group[order] + 1).astype(np.uint16)[:, None], order="C")
    return as_edges(load("greedy").add_edges(labels, _pairs(instance, order), meter.done))


def _pairs(instance: Instance, order: Indices) -> Pairs:
    # Scaled, exactly, so that single precision holds them; the diagonal of a site with one node may be anything.
    weights = np.where(instance.used_weights(), instance.weights, np.inf)
    weights = np.ldexp(weights, -np.frexp(weights.min())[1])
    site, blocks = instance.site[order], np.arange(0, instance.size, BLOCK)
    lightness = np.take(np.maximum(1 / weights, 1e-30).astype(np.float32), site, axis=1)
    wanted = instance.interest.sum(axis=1, dtype=np.float32)[order]
    most_shared = np.minimum(wanted[:, None], np.maximum.reduceat(wanted, blocks))
    ceilings = most_shared * np.maximum.reduceat(lightness, blocks, axis=1)[site]
    counts = np.empty((instance.size, instance.size), np.uint16)
    return Pairs(weights, site, order, lightness, ceilings, np.zeros(ceilings.shape, np.bool_), counts)


def gm(instance: Instance, meter: Meter | None = None) -> Edges:
    """Adds the edge that joins the most topics, whatever it weighs: GrMAW with equal weights.

    Guarantee: at most about ln T times the least number of edges, and none on the weight.
    Cost: GrMAW's.
    Source: the unweighted algorithm that Chen et al., ICDCS 2015, compare with.
    """
    require_fit(instance, "gm")
    return grmaw(Instance(instance.interest, np.ones((1, 1)), np.zeros(instance.size, np.int64)), meter)
