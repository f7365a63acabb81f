"""From channels to what each link carries, disturbing as little as may be of what is live."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

from bridges.connection import Connection
from bridges.topics.trie import FilterTrie
from orchestrator.fleet.model import Fleet
from orchestrator.planning.bounds import Bounder, has_bounds
from orchestrator.planning.channels import Channel
from orchestrator.planning.figures import Figures, diameter_of, figures_of
from orchestrator.planning.flows import Flow, flows_of
from orchestrator.planning.network import Edge, Network, edge, nodes_in
from orchestrator.planning.notice import Notice
from orchestrator.planning.overlay import solve_overlay
from orchestrator.planning.trees import Neighbours, Tree, add_feeders, neighbours_of, span_core, tree_over
from orchestrator.planning.view import View

Live = Mapping[Edge, Sequence[Connection]]


@dataclass(frozen=True)
class Routing:
    trees: list[Tree]
    flows: dict[Edge, list[Flow]]
    weight: float
    excess: float = 0  # over the bounds
    notices: tuple[Notice, ...] = ()


def by_link(connections: Iterable[Connection], network: Network) -> Live:
    live = defaultdict(list)
    for connection in connections:
        if network.has(*connection.ends) and connection.filters:
            live[edge(network.node[connection.owner], network.node[connection.peer])].append(connection)
    return dict(live)


def route(fleet: Fleet, view: View, channels: Sequence[Channel], network: Network) -> Routing:
    """Extends the overlay in use. The solver's replaces it only when tidying, and only if lighter by the margin."""
    live = by_link(view.live, network)
    in_use = _edges_in_use(channels, live)
    extended = _over(live.keys(), fleet, channels, in_use, network) if any(in_use) else None
    if extended and (not view.tidying or view.tidying.margin >= 1):
        return extended
    overlay = solve_overlay(fleet, network, [channel.members for channel in channels]) if channels else set()
    fresh = _over(overlay, fleet, channels, [{}] * len(channels), network)
    if not extended or not view.tidying:
        return fresh
    # Once more, so that of two equal ways through the new overlay a channel keeps the one that it has.
    inside = neighbours_of(fresh.flows)
    kept = [{node: others & inside[node] for node, others in used.items()} for used in in_use]
    fresh = min(_over(fresh.flows.keys(), fleet, channels, kept, network), fresh, key=lambda r: (r.excess, r.weight))
    worth_it = (fresh.excess, fresh.weight) < (extended.excess, extended.weight * (1 - view.tidying.margin) - 1e-9)
    return fresh if worth_it else extended


def figures_in_use(view: View, channels: Sequence[Channel], network: Network) -> Figures:
    """A channel's diameter is that among the members which its live connections join."""
    live, diameters = by_link(view.live, network), []
    for channel, used in zip(channels, _edges_in_use(channels, live), strict=True):
        if root := [node for node in nodes_in(channel.members) if node in used]:
            tree = tree_over(used, root[0], channel.members)
            diameters.append(diameter_of(tree, channel.members & tree.nodes, network))
    return figures_of(live.keys(), diameters, 0, network)


def _over(
    links: Iterable[Edge], fleet: Fleet, channels: Sequence[Channel], in_use: Sequence[Neighbours], network: Network
) -> Routing:
    overlay = neighbours_of(link for link in links if network.works(*link))
    trees = [span_core(channel, overlay, used, network) for channel, used in zip(channels, in_use, strict=True)]
    add_feeders(channels, trees, in_use, network)
    if bounder := Bounder(fleet, channels, trees, network) if has_bounds(fleet) else None:
        bounder.enforce()
    flows = defaultdict(list)
    for channel, tree in zip(channels, trees, strict=True):
        for link, flow in flows_of(channel, tree, quotes=network.quotes):
            flows[link].append(flow)
    routing = Routing(trees, dict(flows), sum(network.weight[u][v] for u, v in sorted(flows)))
    return replace(routing, excess=bounder.excess, notices=tuple(bounder.notices())) if bounder else routing


def _edges_in_use(channels: Sequence[Channel], live: Live) -> list[Neighbours]:
    edges: dict[str, set[Edge]] = {channel.name: set() for channel in channels}
    names = FilterTrie(edges)
    carriers = defaultdict(set)
    for link, connections in live.items():
        for connection in connections:
            for topic_filter in connection.filters:
                carriers[topic_filter].add(link)
    for topic_filter, links in carriers.items():
        for name in names.overlapping(topic_filter):
            edges[name] |= links
    return [neighbours_of(edges[channel.name]) for channel in channels]
