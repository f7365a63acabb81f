"""From channels to trees: afresh from the solver's overlay, or by extending what is live."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from bridges.connection import Connection
from bridges.topics.trie import FilterTrie
from orchestrator.fleet.model import Fleet
from orchestrator.planning.network import Edge, Network, edge
from orchestrator.planning.notice import Notice
from orchestrator.planning.topics.channels import Channel
from orchestrator.planning.trees.bounds import Bounder, has_bounds
from orchestrator.planning.trees.crossings import Crossings
from orchestrator.planning.trees.growth import add_feeders, span_core
from orchestrator.planning.trees.overlay import LARGE_FLEET, solve_overlay
from orchestrator.planning.trees.tree import Neighbours, Tree, links_of, neighbours_of

Live = Mapping[Edge, Sequence[Connection]]

# The lightest overlay has long paths. While they are longer than this, over the direct links, more weight is spent.
_SHORT_ENOUGH = 1.33
_MOST_EXTRA_WEIGHT = 1.1
_MOST_PASSES = 5
_USUAL_RATE, _HIGH_RATE = 0.7, 4  # percent of weight for one percent of length


@dataclass(frozen=True)
class Routing:
    trees: list[Tree]
    excess: float = 0  # over the bounds
    notices: tuple[Notice, ...] = ()

    @cached_property
    def links(self) -> set[Edge]:
        return links_of(self.trees)


def by_link(connections: Iterable[Connection], network: Network) -> Live:
    live = defaultdict(list)
    for connection in connections:
        if network.has(*connection.ends) and connection.filters:
            live[edge(network.node[connection.owner], network.node[connection.peer])].append(connection)
    return dict(live)


def edges_in_use(channels: Sequence[Channel], carried: Iterable[tuple[Edge, Iterable[str]]]) -> list[Neighbours]:
    """For each channel, the links that carry any of its topics, given the filters on each link."""
    edges: dict[str, set[Edge]] = {channel.name: set() for channel in channels}
    names, carriers = FilterTrie(edges), defaultdict(list)
    for link, filters in carried:
        for topic_filter in filters:
            carriers[topic_filter].append(link)
    for topic_filter, links in carriers.items():
        for name in names.overlapping(topic_filter):
            edges[name].update(links)
    return [neighbours_of(edges[channel.name]) for channel in channels]


def extend(
    fleet: Fleet, channels: Sequence[Channel], links: Iterable[Edge], in_use: Sequence[Neighbours], network: Network
) -> Routing:
    """Trees that keep the edges in use, and add a link only where the given ones do not serve."""
    # A bound may have called for an edge that leaves a data center. It stays until `Bounder` finds that it can go.
    trees = _grow(channels, links, in_use, network, lenient=has_bounds(fleet))
    return _within_bounds(fleet, channels, trees, network)


def afresh(fleet: Fleet, channels: Sequence[Channel], network: Network) -> Routing:
    if not channels:
        return Routing([])
    overlay = neighbours_of(solve_overlay(fleet, network, [channel.members for channel in channels]))
    trees = [span_core(channel, overlay, {}, network, lenient=False) for channel in channels]
    links = neighbours_of(links_of(trees) - network.cut)
    add_feeders(channels, trees, links, [{}] * len(channels), network, lenient=False)
    if not fleet.solver.polish or fleet.solver.algorithm == "exact" or len(network.names) > LARGE_FLEET:
        return _within_bounds(fleet, channels, trees, network)

    crossings = Crossings(channels, trees, network)
    heaviest, short = _MOST_EXTRA_WEIGHT * crossings.cost.weight, _SHORT_ENOUGH * crossings.direct_length
    crossings.improve(_USUAL_RATE, lambda cost: cost.weight >= heaviest)
    crossings.improve(_HIGH_RATE, lambda cost: cost.weight >= heaviest or cost.length <= short)
    return with_changes(fleet, channels, trees, crossings, network)


def with_changes(
    fleet: Fleet, channels: Sequence[Channel], trees: Sequence[Tree], crossings: Crossings, network: Network
) -> Routing:
    """The trees with the edges that the search has exchanged."""
    edges = {index: set(trees[index].edges) - lost | gained for index, (lost, gained) in crossings.changes().items()}
    links = links_of(tree for index, tree in enumerate(trees) if index not in edges).union(*edges.values())
    in_use = list(map(neighbours_of, edges.values()))
    grown = _grow([channels[index] for index in edges], links, in_use, network, lenient=has_bounds(fleet))
    changed = dict(zip(edges, grown, strict=True))
    return _within_bounds(fleet, channels, [changed.get(index, tree) for index, tree in enumerate(trees)], network)


def _grow(
    channels: Sequence[Channel], links: Iterable[Edge], in_use: Sequence[Neighbours], network: Network, *, lenient: bool
) -> list[Tree]:
    working = neighbours_of(link for link in links if network.works(*link))
    trees = [
        span_core(channel, working, used, network, lenient=lenient)
        for channel, used in zip(channels, in_use, strict=True)
    ]
    add_feeders(channels, trees, working, in_use, network, lenient=lenient, in_bulk=False)
    return trees


def _within_bounds(fleet: Fleet, channels: Sequence[Channel], trees: list[Tree], network: Network) -> Routing:
    if not has_bounds(fleet):
        return Routing(trees)
    bounder = Bounder(fleet, channels, trees, network)
    bounder.enforce()
    # Bounds win over locality, but only where they must. One tree that returns may make room for another.
    for _ in range(_MOST_PASSES):
        local = _grow(channels, links_of(trees), [neighbours_of(tree.edges) for tree in trees], network, lenient=False)
        if not bounder.take_where_no_worse(local):
            break
    return Routing(trees, bounder.excess, tuple(bounder.notices()))
