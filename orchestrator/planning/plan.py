"""The pipeline: interest, channels, overlay, trees, connections."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

from bridges.connection import Connection, Mode, Protocol, filters_of
from bridges.topics.trie import crossing
from orchestrator.fleet.model import Fleet
from orchestrator.planning.network import Edge, Network, nodes_in
from orchestrator.planning.notice import Notice
from orchestrator.planning.packing.flows import Flow, flows_by_link
from orchestrator.planning.packing.holding_back import avoid_loops
from orchestrator.planning.packing.packer import Packer
from orchestrator.planning.packing.second_paths import SecondPaths, needs_the_plugin, second_paths
from orchestrator.planning.report.baselines import Comparison, compare
from orchestrator.planning.report.figures import Diameter, Figures, diameter_of, figures_of, least_weighted_degree
from orchestrator.planning.report.routes import Route, forced_exceptions, route_of
from orchestrator.planning.topics.budget import Budget
from orchestrator.planning.topics.channels import Channel, form_channels
from orchestrator.planning.topics.interest import Publishers, gather
from orchestrator.planning.trees.bounds import has_bounds, without_bounds
from orchestrator.planning.trees.building import Live, Routing, afresh, by_link, edges_in_use, extend
from orchestrator.planning.trees.overlay import LARGE_FLEET
from orchestrator.planning.trees.tidying import tidy
from orchestrator.planning.trees.tree import Ends, Neighbours, tree_over
from orchestrator.planning.view import View
from orchestrator.words import listing, quoted

_CHOOSING_MANY_ROUTES = "choosing routes (once after an install, this compiles the solver for a minute)"


@dataclass(frozen=True)
class Link:
    brokers: tuple[str, str]
    weight: float
    flows: Sequence[Flow]  # in order
    connections: tuple[Connection, ...]

    @classmethod
    def of(cls, ends: Edge, flows: Sequence[Flow], connections: Iterable[Connection], network: Network) -> "Link":
        low, high = ends
        return cls((network.names[low], network.names[high]), network.weight[low][high], flows, tuple(connections))

    @cached_property
    def channels(self) -> frozenset[str]:
        return frozenset([flow.channel for flow in self.flows])


class Workings(NamedTuple):
    """What is needed to amend a plan. The lists go with its links and its routes."""

    network: Network
    links: Sequence[Edge]
    channels: Sequence[Channel]
    trees: Sequence[Ends]
    origins: Mapping[str, tuple[str, str]]


@dataclass(frozen=True)
class Plan:
    links: tuple[Link, ...]
    routes: tuple[Route, ...]
    figures: Figures
    comparison: Comparison
    notices: tuple[Notice, ...]
    workings: Workings = field(compare=False, repr=False)
    besides: tuple[Connection, ...] = ()  # frozen connections, the canaries on cut links, and routed ones in no tree
    lower_bound: float | None = None  # on the average weighted degree of any overlay without outsiders
    in_use: Figures | None = None  # of what is live, where that was asked for
    second_paths: SecondPaths = field(default_factory=dict)
    is_amended: bool = field(default=False, compare=False)  # so its comparison is that of an earlier plan

    @property
    def baselines(self) -> Mapping[str, Figures]:
        return self.comparison.baselines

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


def make_plan(fleet: Fleet, view: View, on_stage: Callable[[str], None] = lambda stage: None) -> Plan:
    on_stage("reading subscriptions")
    network = Network(fleet, view)
    publishers, live = Publishers(network), by_link(view.live, network)
    interests, notices = gather(fleet, view.learned, network, publishers)
    budget = Budget(interests, network, fleet.limits.topic_lines)
    while True:
        formed = [form_channels(interest, network, publishers) for interest in interests]
        channels = [channel for channels, _ in formed for channel in channels]
        in_use = edges_in_use(channels, ((link, connection.filters) for link, on in live.items() for connection in on))
        on_stage("choosing routes" if len(network.names) <= LARGE_FLEET else _CHOOSING_MANY_ROUTES)
        routing = _route(fleet, view, channels, live, in_use, network)
        routed = list(zip(channels, routing.trees, strict=True))
        on_stage("making connections")
        flows, held_back = avoid_loops(flows_by_link(routed, network), view, network)
        packer = Packer(flows, flows.keys(), view, network)
        packed = packer.all_connections(fleet.limits.topic_lines)
        connections = [connection for on in packed.values() for connection in on]
        if not budget.tighten(connections):
            break

    links = tuple(Link.of(ends, flows[ends], on, network) for ends, on in packed.items())
    second, exceptions = second_paths(fleet, channels, flows, network) if view.routed else ({}, needs_the_plugin(fleet))
    besides = outside_the_trees(fleet, view, flows.keys(), second, packer, network)
    routes = tuple(route_of(channel, tree, network) for channel, tree in routed)
    figures = figures_of_plan(list(packed), routes, network)

    notices += [*held_back, *routing.notices, *budget.notices(connections), *_settings(fleet, view, network)]
    notices += [*without_relays(connections, view), *unsifted(links), *exceptions]
    notices += [notice for _, noticed in formed for notice in noticed]
    notices += [notice for channel, tree in routed for notice in forced_exceptions(channel, tree, network)]
    on_stage("comparing with simpler overlays")
    comparison = compare(channels, routing.trees, network)
    if has_bounds(fleet) and (view.tidying or not view.live):
        free = afresh(without_bounds(fleet), channels, network)
        spans = [
            diameter_of(tree, channel.members, network) for channel, tree in zip(channels, free.trees, strict=True)
        ]
        unbounded = figures_of(free.links, spans, figures.channels_through_outsiders, network)
        comparison = replace(comparison, baselines={**comparison.baselines, "without_bounds": unbounded})
    before = _figures_in_use(channels, live, in_use, network) if view.tidying and view.tidying.compare else None
    is_whole = not (figures.channels_through_outsiders or network.avoided or any(notice.severs for notice in notices))
    least = min(least_weighted_degree(channels, network), figures.average_weighted_degree) if is_whole else None
    origins = {want: origin for interest in interests for want, origin in interest.origins.items()}
    workings = Workings(network, list(packed), channels, [tree.ends for tree in routing.trees], origins)
    told = tuple(sorted(set(notices)))
    return Plan(links, routes, figures, comparison, told, workings, besides, least, before, second)


def outside_the_trees(
    fleet: Fleet, view: View, used: Iterable[Edge], second: SecondPaths, packer: Packer, network: Network
) -> tuple[Connection, ...]:
    """A routed connection outlasts its routes, for it may hold a queue, bring an answer, or be needed again."""
    links = network.edges([*view.cut, *second])
    for link, live in packer.routed_links.items() if view.routed else ():
        is_in_outage = link in network.cut or any(network.avoided >> node & 1 for node in link)
        # A command, which compares with what is live, does not stay until the next tidying.
        is_spent = view.tidying and (view.tidying.compare or (view.tidying.compact and not filters_of(live)))
        if is_in_outage or not is_spent:
            links.add(link)
    unused = (link for link in links.difference(used) if fleet.share and network.may_link(*link))
    idle = {canary for link in unused for canary in packer.canaries(link, view)}
    return tuple(sorted(idle | view.frozen, key=lambda connection: connection.name))


def figures_of_plan(links: Sequence[Edge], routes: Sequence[Route], network: Network) -> Figures:
    diameters = [Diameter(route.weighted_diameter, route.hop_diameter) for route in routes]
    return figures_of(links, diameters, sum(bool(route.outsiders) for route in routes), network)


def _route(
    fleet: Fleet, view: View, channels: Sequence[Channel], live: Live, in_use: Sequence[Neighbours], network: Network
) -> Routing:
    """The overlay in use is extended. Only tidying moves a route that works and keeps the rules."""
    if not any(in_use):
        return afresh(fleet, channels, network)
    extended = extend(fleet, channels, live.keys(), in_use, network)
    if view.tidying and view.tidying.margin < 1:
        return tidy(fleet, channels, extended, view.tidying.margin, network)
    return extended


def _figures_in_use(channels: Sequence[Channel], live: Live, in_use: Sequence[Neighbours], network: Network) -> Figures:
    """A channel's diameter is that among the members which its live connections join."""
    diameters = []
    for channel, used in zip(channels, in_use, strict=True):
        if root := [node for node in nodes_in(channel.members) if node in used]:
            tree = tree_over(used, root[0])
            diameters.append(diameter_of(tree, channel.members & tree.nodes, network))
    return figures_of(live.keys(), diameters, 0, network)


def without_relays(connections: Iterable[Connection], view: View) -> Iterator[Notice]:
    for owner in sorted(view.no_relays.keys() & {other.owner for other in connections if other.mode is Mode.RELAY}):
        yield Notice(
            "no-relay",
            f"{owner} has to dial a connection that sends, which takes a relay, but {view.no_relays[owner]}.",
            "Mend that and reload the daemon, let its peers dial it, or set `mode: restart` in its `apply`.",
        )
    for owner in sorted(view.no_relays.keys() & {bridge.owner for bridge in view.unmanaged if bridge.queues_on_owner}):
        yield Notice(
            "no-relay",
            f"{owner} has a hand-written bridge that sends, so after a reload an outage can lose its queue. Relays "
            f"would spare it our reloads, but {view.no_relays[owner]}.",
            "Mend that, and reload the daemon.",
        )


def unsifted(links: Iterable[Link]) -> Iterator[Notice]:
    """Names the filters that cross on a connection with neither a relay nor the plugin to pass each message once."""
    for link in links:
        ways = (way for flow in link.flows for way in (flow.up, flow.down) if way.crosses)
        for group in (group for way in ways for group in crossing(way.filters).values()):
            if any(
                connection.mode is not Mode.RELAY and not connection.routed and group[0] in connection.filters
                for connection in link.connections
            ):
                yield Notice(
                    "crossing-without-relay",
                    f"{listing(map(quoted, group))} cross, and no relay can run between {listing(link.brokers)}. "
                    "A message that matches two of them can come twice, as over a hand-written bridge.",
                    "Let one of the two run relays, or share one filter that covers them all.",
                )


def _settings(fleet: Fleet, view: View, network: Network) -> Iterator[Notice]:
    if not fleet.weights.given and not view.round_trips and network.names:
        yield Notice(
            "no-latency",
            "No round trips are known, so a link weighs 1 inside a data center and 10 across.",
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
                f"Connections opened by {listing(owners)} {loss}: Mosquitto 2.0 keeps durable sessions or "
                "properties, not both.",
                f"Upgrade to Mosquitto 2.1, or set `delivery: {{prefer: {other}}}` to have the other.",
            )
