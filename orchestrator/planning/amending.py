"""A quick way to the next plan: only the channels whose subscriptions have changed are planned again.

The connections are those that `make_plan` would give. The baselines stay as they were, and there is no lower bound.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from operator import attrgetter
from typing import NamedTuple

from bridges.connection import filters_of, names_of
from bridges.topics.filters import intersect, split_shared
from bridges.topics.trie import FilterTrie
from orchestrator.fleet.model import Fleet
from orchestrator.planning.network import Edge, edge, nodes_in
from orchestrator.planning.notice import Notice
from orchestrator.planning.packing.flows import Flow, flows_by_link
from orchestrator.planning.packing.holding_back import avoid_loops
from orchestrator.planning.packing.packer import MAX_CONNECTIONS_A_LINK, Packer
from orchestrator.planning.plan import (
    Link,
    Plan,
    Workings,
    figures_of_plan,
    outside_the_trees,
    unsifted,
    without_relays,
)
from orchestrator.planning.report.routes import forced_exceptions, route_of
from orchestrator.planning.topics.budget import most_distinct_filters, most_lines
from orchestrator.planning.topics.channels import Channel, form_channels
from orchestrator.planning.topics.interest import Interest, Publishers, gather
from orchestrator.planning.topics.zones import zones_of
from orchestrator.planning.trees.bounds import has_bounds
from orchestrator.planning.trees.building import edges_in_use, extend
from orchestrator.planning.view import View

Flows = Mapping[Edge, Sequence[Flow]]
_CHANNEL = attrgetter("channel")
_OF_CONNECTIONS = "no-relay", "crossing-without-relay"  # the notices that are made again from all connections


class Planned(NamedTuple):
    fleet: Fleet
    view: View
    plan: Plan


class _Change(NamedTuple):
    gone: set[str]  # the names of the channels that are planned again
    channels: list[Channel]  # what takes their place
    notices: list[Notice]
    origins: Mapping[str, tuple[str, str]]


def amend(earlier: Planned | None, fleet: Fleet, view: View) -> Plan | None:
    """None if more than subscriptions has changed, or if the change reaches beyond its own channels."""
    if not earlier or not _is_amendable(earlier, fleet, view) or not (change := _change(earlier, view)):
        return None
    plan, workings, network = earlier.plan, earlier.plan.workings, earlier.plan.workings.network
    links = dict(zip(workings.links, plan.links, strict=True))
    before = _flows_of(change.gone, workings, links)
    in_use = edges_in_use(change.channels, ((link, flow.filters) for link, on in before.items() for flow in on))
    trees = extend(fleet, change.channels, links, in_use, network).trees
    routed = list(zip(change.channels, trees, strict=True))
    after, held_back = avoid_loops(flows_by_link(routed, network), view, network)
    links = _repacked(links, before, after, view, workings)
    connections = [connection for link in links.values() for connection in link.connections]

    everything = zip(plan.routes, workings.channels, workings.trees, strict=True)
    rows = [row for row in everything if row[0].channel not in change.gone]
    rows += [(route_of(channel, tree, network), channel, tree.ends) for channel, tree in routed]
    rows.sort(key=lambda row: row[0].channel)
    if (
        not rows
        or most_lines(connections) > fleet.limits.topic_lines
        or sum(len(row[1].wants) for row in rows) > most_distinct_filters(fleet.limits.topic_lines, len(network.names))
        or any(len(link.connections) > MAX_CONNECTIONS_A_LINK for link in links.values())
    ):
        return None

    notices = {
        notice for notice in plan.notices if notice.channel not in change.gone and notice.code not in _OF_CONNECTIONS
    }
    notices.update(change.notices, held_back, without_relays(connections, view), unsifted(links.values()))
    notices.update(notice for channel, tree in routed for notice in forced_exceptions(channel, tree, network))
    routes, channels, ends = zip(*rows, strict=True)
    return Plan(
        tuple(links.values()),
        routes,
        figures_of_plan(list(links), routes, network),
        plan.comparison,
        tuple(sorted(notices)),
        Workings(network, list(links), channels, ends, change.origins),
        outside_the_trees(fleet, view, links, {}, Packer({}, links, view, network), network) if view.routed else (),
        is_amended=True,
    )


def _is_amendable(earlier: Planned, fleet: Fleet, view: View) -> bool:
    """Bounds, widening to fit and nested residency each tie one channel's plan to the others'."""
    plan, old = earlier.plan, earlier.view
    return (
        earlier.fleet is fleet
        and replace(old, learned=view.learned, live=view.live, busy=view.busy, tidying=None) == view
        and not (view.cut or view.frozen or any(view.suspects) or has_bounds(fleet))
        and not any(share.paths > 1 for share in fleet.share)
        and not any(notice.code in ("widened-to-fit", "over-budget") for notice in plan.notices)
        and not any(zone.holes for zone in zones_of(fleet, plan.workings.network))
        and names_of(view.live) == names_of(plan.connections)
    )


def _change(earlier: Planned, view: View) -> _Change | None:
    fleet, workings, network = earlier.fleet, earlier.plan.workings, earlier.plan.workings.network
    old, new, nothing = earlier.view.learned, view.learned, frozenset[str]()
    changed = {
        name: old.get(name, nothing) ^ new.get(name, nothing)
        for name in network.names
        if old.get(name) != new.get(name)
    }
    # A broker that has lost no subscription keeps the wants that it has, so only its new ones are looked at.
    shrunk = {name for name, filters in changed.items() if not filters <= new.get(name, nothing)}
    old, new = {name: old[name] for name in shrunk}, changed | {name: new.get(name, nothing) for name in shrunk}
    publishers, among, brokers = Publishers(network), network.mask(changed), network.mask(shrunk)
    (was, warned), (now, warnings) = (gather(fleet, learned, network, publishers, among) for learned in (old, new))
    # The warning about a shared group takes all brokers to find.
    if warned != warnings or any(
        split_shared(topic_filter)[0] for filters in changed.values() for topic_filter in filters
    ):
        return None

    wanted = [
        {(node, want) for interest in interests for node, wants in interest.wants.items() for want in wants}
        for interests in (was, now)
    ]
    touched = FilterTrie(want for _, want in wanted[0] ^ wanted[1])
    gone = [channel for channel in workings.channels if touched.overlapping(channel.name)]
    for channel in gone:
        touched.add(channel.name)
    origins = {want: origin for other in now for want, origin in other.origins.items()}
    origins |= {want: (name, origin) for want, (name, origin) in workings.origins.items() if name not in shrunk}
    wants = {(node, want) for other in gone for want, by in other.wants.items() for node in nodes_in(by & ~brokers)}
    wants.update(pair for pair in wanted[1] if touched.overlapping(pair[1]))

    # The broker that a wildcard was put down to may have left it to others.
    for node, want in sorted(pair for pair in wants if pair[1] in workings.origins):
        origins.setdefault(want, (network.names[node], want))

    change = _Change({channel.name for channel in gone}, [], [], origins)
    for zone in sorted(zones_of(fleet, network), key=lambda zone: zone.entry):
        interest = Interest(zone.entry, zone.allowed, zone.shared, origins=origins)
        for node, want in (own for own in wants if intersect(own[1], zone.entry)):
            interest.wants[node].add(want)
        channels, notices = form_channels(interest, network, publishers)
        change.channels.extend(channels)
        change.notices.extend(notices)
    names = FilterTrie(channel.name for channel in change.channels)
    others = (channel.name for channel in workings.channels if channel.name not in change.gone)
    is_contained = all(other.name in change.gone for other in change.channels) or not names.overlaps(others)
    # With no other channel in use, the solver is asked.
    return change if is_contained and len(gone) < len(workings.channels) else None


def _flows_of(names: Collection[str], workings: Workings, links: Mapping[Edge, Link]) -> Flows:
    found: dict[Edge, list[Flow]] = {}
    for channel, (nodes, parents) in zip(workings.channels, workings.trees, strict=True):
        for link in map(edge, nodes.tolist(), parents.tolist()) if channel.name in names else ():
            flows = links[link].flows if link in links else ()
            first, last = (find(flows, channel.name, key=_CHANNEL) for find in (bisect_left, bisect_right))
            found.setdefault(link, []).extend(flows[first:last])
    return found


def _repacked(
    links: Mapping[Edge, Link], before: Flows, after: Flows, view: View, workings: Workings
) -> dict[Edge, Link]:
    """The packer is shown only the connections that carry a changed flow."""

    def content(flows: Sequence[Flow]) -> set[tuple[str, tuple[str, ...], tuple[str, ...]]]:
        return {(flow.channel, flow.up.filters, flow.down.filters) for flow in flows}

    changed = [
        link for link in before.keys() | after.keys() if content(before.get(link, ())) != content(after.get(link, ()))
    ]
    flows, loose, untouched, touched = {}, {}, {}, []
    for link in changed:
        old_flows, connections = (links[link].flows, links[link].connections) if link in links else ((), ())
        gone = {flow.channel for flow in before.get(link, ())}
        filters = {topic_filter for flow in before.get(link, ()) for topic_filter in flow.filters}
        staying = [flow for flow in old_flows if flow.channel not in gone] if gone else old_flows
        untouched[link] = [
            connection for connection in connections if not filters or filters.isdisjoint(connection.filters)
        ]
        touched += (own := [connection for connection in connections if connection not in untouched[link]])
        carried = filters_of(own)
        flows[link] = _merged(staying, after.get(link, ()))
        fellow_flows = [flow for flow in staying if flow.filters[0] in carried] if own else []
        if rest := _merged(fellow_flows, after.get(link, ())):
            loose[link] = rest

    remaining = sorted(link for link in links.keys() | flows.keys() if flows.get(link, True))
    for link in filter(workings.network.is_routed, flows):  # its one connection has all of its flows
        untouched[link] = []
        loose |= {link: flows[link]} if flows[link] else {}
    shown = replace(view, live=(*touched, *(connection for connection in view.live if connection.routed)))
    packed = Packer(loose, remaining, shown, workings.network).connections()
    # The others keep their connections. Their flows say where the subscribers are, which decides who dials next time.
    for link in after.keys() - flows.keys():
        if list(after[link]) != list(before[link]):
            gone = {flow.channel for flow in before[link]}
            flows[link] = _merged([flow for flow in links[link].flows if flow.channel not in gone], after[link])
            untouched[link] = list(links[link].connections)
    return {
        link: Link.of(link, flows[link], untouched[link] + packed.get(link, []), workings.network)
        if link in flows
        else links[link]
        for link in remaining
    }


def _merged(ordered: Sequence[Flow], more: Sequence[Flow]) -> list[Flow]:
    flows = list(ordered)
    for flow in more:
        flows.insert(bisect_left(flows, flow), flow)
    return flows
