"""The pipeline: interest, channels, overlay, trees, connections."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from bridges.connection import Connection, Protocol
from bridges.trie import FilterTrie
from orchestrator.fleet.model import Fleet
from orchestrator.planning.channels import Channel, form_channels
from orchestrator.planning.connections import connect
from orchestrator.planning.figures import Figures, baselines, diameter_of, figures_of
from orchestrator.planning.flows import Flow, flows_of
from orchestrator.planning.interest import Publishers, gather
from orchestrator.planning.network import Edge, Network, edge
from orchestrator.planning.notice import Notice
from orchestrator.planning.overlay import core_of, solve_overlay
from orchestrator.planning.trees import Neighbours, Tree, add_feeders, neighbours_of, span_core
from orchestrator.planning.view import View
from orchestrator.words import listing, quoted


@dataclass(frozen=True)
class Link:
    brokers: tuple[str, str]
    weight: float
    channels: int
    connections: tuple[Connection, ...]


@dataclass(frozen=True)
class Route:
    """How one channel travels."""

    channel: str
    filters: tuple[str, ...]
    members: tuple[str, ...]
    feeders: tuple[str, ...]
    outsiders: tuple[str, ...]  # no members, yet they pass on what members publish
    weighted_diameter: float
    hop_diameter: int


@dataclass(frozen=True)
class Plan:
    links: tuple[Link, ...]
    routes: tuple[Route, ...]
    figures: Figures
    baselines: Mapping[str, Figures]
    notices: tuple[Notice, ...]

    @property
    def connections(self) -> list[Connection]:
        return [connection for link in self.links for connection in link.connections]

    def degrees(self) -> dict[str, tuple[int, float]]:
        """The plain and the weighted degree of each broker; zeros for one without links."""
        degrees: dict[str, tuple[int, float]] = defaultdict(lambda: (0, 0.0))
        for link in self.links:
            for broker in link.brokers:
                degrees[broker] = degrees[broker][0] + 1, degrees[broker][1] + link.weight
        return degrees


def make_plan(fleet: Fleet, view: View) -> Plan:
    network = Network(fleet, view)
    publishers = Publishers(network)
    interests, notices = gather(fleet, view, network, publishers)
    channels: list[Channel] = []
    for interest in interests:
        formed, noticed = form_channels(interest, network, publishers)
        channels += formed
        notices += noticed

    live: dict[Edge, list[Connection]] = defaultdict(list)
    for connection in view.live:
        if network.node.keys() >= set(connection.ends):
            live[edge(network.node[connection.owner], network.node[connection.peer])].append(connection)
    trees = _trees(fleet, channels, _edges_in_use(channels, live), network)
    flows: dict[Edge, list[Flow]] = defaultdict(list)
    for channel, tree in zip(channels, trees, strict=True):
        notices += _reachability(channel, tree, network)
        for link, flow in flows_of(channel, tree, quotes=network.quotes):
            flows[link].append(flow)

    links = tuple(
        Link(
            (network.names[u], network.names[v]),
            network.weight[u][v],
            len(on),
            tuple(connect((u, v), on, live[u, v], network)),
        )
        for (u, v), on in sorted(flows.items())
    )
    diameters = [diameter_of(tree, channel.members, network) for channel, tree in zip(channels, trees, strict=True)]
    routes = tuple(
        Route(
            channel.name,
            tuple(channel.wants),
            network.named(channel.members),
            network.named(channel.feeders & ~tree.core),
            network.named(tree.core & ~channel.members),
            *diameter,
        )
        for channel, tree, diameter in zip(channels, trees, diameters, strict=True)
    )
    figures = figures_of(flows, diameters, sum(bool(route.outsiders) for route in routes), network)
    notices += _settings(fleet, network)
    return Plan(links, routes, figures, baselines(channels, network), tuple(sorted(set(notices))))


def _edges_in_use(channels: Sequence[Channel], live: Mapping[Edge, list[Connection]]) -> list[Neighbours]:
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
    return [neighbours_of(links) for links in edges.values()]


def _trees(fleet: Fleet, channels: Sequence[Channel], in_use: Sequence[Neighbours], network: Network) -> list[Tree]:
    cores = [core_of(channel, network) for channel in channels]
    overlay = neighbours_of(solve_overlay(fleet, network, cores) if channels else ())
    trees = [
        span_core(channel, core, overlay, used, network)
        for channel, core, used in zip(channels, cores, in_use, strict=True)
    ]
    add_feeders(channels, trees, in_use, network)
    return trees


def _reachability(channel: Channel, tree: Tree, network: Network) -> Iterator[Notice]:
    name, members = quoted(channel.name), listing(network.named(channel.members))
    if outsiders := network.named(tree.core & ~channel.members):
        yield Notice(
            "outsider",
            f"{name} passes through {listing(outsiders)}, which does not want it, because {members} cannot be dialled.",
            "Let one of them be dialled (`inbound: true`) if the messages must stay among them.",
        )
    if cut_off := network.named((channel.members | channel.feeders) & ~tree.nodes):
        yield Notice(
            "cut-off",
            f"{name} is not routed to or from {listing(cut_off)}: no broker that may carry it can be dialled.",
            "Let one of them be dialled (`inbound: true`), or add a broker that can be.",
        )


def _settings(fleet: Fleet, network: Network) -> Iterator[Notice]:
    if not fleet.weights.measured:
        yield Notice(
            "no-latency",
            "There is no latency table, so a link weighs 1 inside a data center and 10 across.",
            "Add `latency`, with the round trips between your data centers.",
        )
    for protocol, loss, other in (
        (Protocol.V311_DURABLE, "drop MQTT 5 properties", "properties"),
        (Protocol.V5_VOLATILE, "lose what is sent while they reconnect", "sessions"),
    ):
        if owners := [
            name for name, spoken in zip(network.names, network.protocols, strict=True) if spoken is protocol
        ]:
            yield Notice(
                "sessions-or-properties",
                f"Connections dialled by {listing(owners)} {loss}: 2.0 and relays keep durable sessions or "
                "properties, not both.",
                f"Upgrade to Mosquitto 2.1, or set `delivery: {{prefer: {other}}}` to have the other.",
            )
