"""Puts the channels to the solver."""

from collections.abc import Sequence

import numpy as np

from orchestrator.fleet.model import Fleet
from orchestrator.planning.network import Edge, Network, Nodes, nodes_in
from orchestrator.solver import Instance
from orchestrator.solver.dcmaw import dcmaw, divide


def instance_of(cores: Sequence[Nodes], network: Network) -> Instance:
    interest = np.zeros((len(network.names), len(cores)), np.bool_)
    for column, core in enumerate(cores):
        interest[list(nodes_in(core & ~network.down)), column] = True
    return Instance(interest, network.site_weights, network.site)


def solve_overlay(fleet: Fleet, network: Network, cores: Sequence[Nodes]) -> set[Edge]:
    instance = instance_of(cores, network)
    datacenters, part = np.unique([broker.datacenter for broker in network.brokers], return_inverse=True)
    if fleet.solver.divide == "kmeans":
        part = divide(instance, len(datacenters))
    return {(u, v) for u, v in dcmaw(instance, part).tolist()}
