"""The pipeline: interest, channels, overlay, trees, connections."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace

from bridges.connection import Connection, Protocol
from orchestrator.fleet.model import Fleet
from orchestrator.planning.bounds import has_bounds, without_bounds
from orchestrator.planning.budget import Budget
from orchestrator.planning.channels import Channel, form_channels
from orchestrator.planning.connections import Packer
from orchestrator.planning.figures import (
    Diameter,
    Figures,
    baselines,
    diameter_of,
    figures_of,
    least_weighted_degree,
    stretch_of,
)
from orchestrator.planning.interest import Publishers, gather
from orchestrator.planning.loop_avoidance import avoid_loops
from orchestrator.planning.network import Network, Nodes
from orchestrator.planning.notice import Notice
from orchestrator.planning.routing import figures_in_use, route
from orchestrator.planning.trees import Tree
from orchestrator.planning.view import View
from orchestrator.words import listing, quoted


@dataclass(frozen=True)
class Link:
    brokers: tuple[str, str]
    weight: float
    channels: frozenset[str]
    connections: tuple[Connection, ...]


@dataclass(frozen=True)
class Route:
    """How one channel travels."""

    channel: str
    filters: tuple[str, ...]
    members: tuple[str, ...]
    feeders: tuple[str, ...]
    outsiders: tuple[str, ...]  # no members, yet they pass on what members publish, or pass on a feeder's messages
    weighted_diameter: float
    hop_diameter: int
    stretch: float


@dataclass(frozen=True)
class Plan:
    links: tuple[Link, ...]
    routes: tuple[Route, ...]
    figures: Figures
    baselines: Mapping[str, Figures]
    notices: tuple[Notice, ...]
    besides: tuple[Connection, ...] = ()  # frozen connections, and the canaries on cut links
    lower_bound: float | None = None  # on the average weighted degree of any overlay without outsiders
    in_use: Figures | None = None  # of what is live, where that was asked for

    @property
    def gap(self) -> float | None:
        """At most this far above the best possible: 0.25 for a quarter."""
        return max(0.0, self.figures.average_weighted_degree / self.lower_bound - 1) if self.lower_bound else None

    @property
    def connections(self) -> list[Connection]:
        return [connection for link in self.links for connection in link.connections] + list(self.besides)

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
    budget = Budget(interests, network, fleet.limits.topic_lines)
    while True:
        formed = [form_channels(interest, network, publishers) for interest in interests]
        channels = [channel for each, _ in formed for channel in each]
        routing = route(fleet, view, channels, network)
        flows, held_back = avoid_loops(routing.flows, view, network)
        packer = Packer(flows, view, network)
        packed = packer.all_connections(fleet.limits.topic_lines)
        connections = [connection for on in packed.values() for connection in on]
        if not budget.tighten(connections):
            break

    links = tuple(
        Link(
            (network.names[u], network.names[v]),
            network.weight[u][v],
            frozenset(f.channel for f in flows[u, v]),
            tuple(on),
        )
        for (u, v), on in packed.items()
    )
    unused = network.edges(view.cut) - flows.keys()
    canaries = {packer.canary(link, view) for link in unused if fleet.share and network.may_link(*link)}
    besides = sorted(canaries | view.frozen, key=lambda connection: connection.name)
    routed = list(zip(channels, routing.trees, strict=True))
    routes = tuple(_route_of(channel, tree, network) for channel, tree in routed)
    diameters = [Diameter(each.weighted_diameter, each.hop_diameter) for each in routes]
    figures = figures_of(flows, diameters, sum(bool(each.outsiders) for each in routes), network)

    notices += [*held_back, *routing.notices, *budget.notices(connections), *_settings(fleet, view, network)]
    notices += _without_relays(connections, view)
    notices += [notice for _, noticed in formed for notice in noticed]
    notices += [notice for channel, tree in routed for notice in _reachability(channel, tree, network)]
    compared = baselines(channels, network)
    if has_bounds(fleet) and (view.tidying or not view.live):
        free = route(without_bounds(fleet), replace(view, live=()), channels, network)
        spans = [diameter_of(tree, each.members, network) for each, tree in zip(channels, free.trees, strict=True)]
        compared["without_bounds"] = figures_of(free.flows, spans, figures.channels_through_outsiders, network)
    in_use = figures_in_use(view, channels, network) if view.tidying and view.tidying.compare else None
    is_whole = not (
        figures.channels_through_outsiders or held_back or network.down or "cut-off" in (n.code for n in notices)
    )
    least = min(least_weighted_degree(channels, network), figures.average_weighted_degree) if is_whole else None
    return Plan(links, routes, figures, compared, tuple(sorted(set(notices))), tuple(besides), least, in_use)


def _outsiders(channel: Channel, tree: Tree) -> Nodes:
    return (tree.core | (tree.nodes & ~channel.feeders)) & ~channel.members


def _route_of(channel: Channel, tree: Tree, network: Network) -> Route:
    return Route(
        channel.name,
        tuple(channel.wants),
        network.named(channel.members),
        network.named(channel.feeders & ~tree.core),
        network.named(_outsiders(channel, tree)),
        *diameter_of(tree, channel.members, network),
        stretch_of(tree, channel.members, network),
    )


def _reachability(channel: Channel, tree: Tree, network: Network) -> Iterator[Notice]:
    name = quoted(channel.name)
    if outsiders := network.named(_outsiders(channel, tree)):
        yield Notice(
            "outsider",
            f"{name} is relayed by {listing(outsiders)}, which does not want it, because its own brokers have no "
            "link that is allowed and works.",
            "Let them link, or let one of them be dialled, if the messages must stay among them.",
        )


def _without_relays(connections: Iterable[Connection], view: View) -> Iterator[Notice]:
    for owner in sorted({each.owner for each in connections if each.queues_on_owner} & view.no_relays.keys()):
        yield Notice(
            "no-relay",
            f"{owner} runs bridges that send, so after a reload an outage can lose their queue. A relay would keep "
            f"it, but {view.no_relays[owner]}.",
            "Mend that and reload the daemon, or accept the risk with `apply: {mode: reload}`.",
        )


def _settings(fleet: Fleet, view: View, network: Network) -> Iterator[Notice]:
    if not fleet.weights.given and not view.round_trips:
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
                f"Connections dialled by {listing(owners)} {loss}: Mosquitto 2.0 keeps durable sessions or "
                "properties, not both.",
                f"Upgrade to Mosquitto 2.1, or set `delivery: {{prefer: {other}}}` to have the other.",
            )
