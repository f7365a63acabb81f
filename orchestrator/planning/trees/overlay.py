"""Puts the channels to the solver."""

from collections.abc import Sequence

import numpy as np

from orchestrator.errors import OperationError
from orchestrator.fleet.model import Fleet
from orchestrator.planning.network import Edge, Network, Nodes
from orchestrator.solver import HEURISTICS, Edges, Instance, InstanceError, dcmaw, exact, matrices, polish
from orchestrator.solver.dcmaw import divide

_FORBIDDEN = 1_000  # times the heaviest link: the solver takes such an edge only where nothing else will do
# Only a larger fleet gets the solver's polish, which must be compiled. `crossings.py` improves the others.
LARGE_FLEET = matrices.MOST_NODES
_STEPS_AN_EDGE, _MOST_STEPS = 20_000, 50_000_000


def instance_of(cores: Sequence[Nodes], network: Network) -> Instance:
    interest = np.zeros((len(network.names), len(cores)), np.bool_)
    for column, core in enumerate(cores):
        interest[:, column] = network.flags(core & ~network.avoided)
    return Instance(interest, network.site_weights, network.site)


def solve_overlay(fleet: Fleet, network: Network, cores: Sequence[Nodes]) -> set[Edge]:
    plain = instance_of(cores, network)
    instance = _with_forbidden_links(plain, network)
    try:
        edges = _solve(fleet, instance, plain, network)
    except InstanceError as error:
        raise OperationError(f"solver.algorithm: {error}") from None
    if fleet.solver.polish and instance.size > LARGE_FLEET:
        edges = polish(instance, edges, min(_MOST_STEPS, _STEPS_AN_EDGE * len(edges)))
    return {(u, v) for u, v in edges.tolist() if network.works(u, v)}


def _solve(fleet: Fleet, instance: Instance, plain: Instance, network: Network) -> Edges:
    if fleet.solver.algorithm == "exact":
        return exact(instance).edges
    if fleet.solver.algorithm != "dcmaw":
        return HEURISTICS[fleet.solver.algorithm](instance, None)
    datacenters, part = np.unique([broker.datacenter for broker in network.brokers], return_inverse=True)
    return dcmaw(instance, part=divide(plain, len(datacenters)) if fleet.solver.divide == "kmeans" else part)


def _with_forbidden_links(plain: Instance, network: Network) -> Instance:
    forbidden = np.isinf(network.working_cost)
    np.fill_diagonal(forbidden, False)
    if not forbidden.any():
        return plain
    weights = np.where(forbidden, _FORBIDDEN * network.weights.max(), network.weights)
    return Instance(plain.interest, weights, np.arange(plain.size))
