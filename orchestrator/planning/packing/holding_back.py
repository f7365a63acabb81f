"""Holding back the flows that would close a loop with bridges that we cannot remove."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import NamedTuple

from bridges.connection import Connection, filters_of
from bridges.topics.filters import intersect
from bridges.topics.trie import FilterTrie
from orchestrator.planning.network import Edge, Network
from orchestrator.planning.notice import Notice
from orchestrator.planning.packing.flows import Flow
from orchestrator.planning.trees.building import by_link
from orchestrator.planning.view import UnmanagedBridge, View
from orchestrator.words import listing, quoted

Flows = Mapping[Edge, list[Flow]]


class Arc(NamedTuple):
    bridge: Hashable
    source: str
    target: str


def loop_through(arc: Arc, arcs: Iterable[Arc]) -> list[Arc]:
    """A way back to the arc, or none. A bridge does not send back what it has just brought."""
    leaving = defaultdict(list)
    for other in [*arcs, arc]:
        leaving[other.source].append(other)
    before: dict[Arc, Arc] = {}
    queue = [arc]
    for last in queue:
        for following in leaving[last.target]:
            if following.bridge != last.bridge and following not in before:
                before[following] = last
                queue.append(following)
    way = [before[arc]] if arc in before else []
    while way and way[-1] != arc:
        way.append(before[way[-1]])
    return way[::-1]


def unmanaged_arcs(unmanaged: Iterable[UnmanagedBridge]) -> Iterator[tuple[str, Arc]]:
    for bridge in unmanaged:
        for line in bridge.bridge.topics:
            for peer in bridge.peers if (topic_filter := line.unchanged) else ():
                if topic_filter and line.direction != "in":
                    yield topic_filter, Arc(bridge, bridge.owner, peer)
                if topic_filter and line.direction != "out":
                    yield topic_filter, Arc(bridge, peer, bridge.owner)


def in_the_way(unmanaged: Iterable[UnmanagedBridge], connections: Iterable[Connection]) -> list[UnmanagedBridge]:
    """The bridges between two of the connections' brokers that share a topic with any of them."""
    planned = list(connections)
    brokers, carried = ({end for connection in planned for end in connection.ends}, FilterTrie(filters_of(planned)))
    arcs = (
        arc
        for topic_filter, arc in unmanaged_arcs(unmanaged)
        if {arc.source, arc.target} <= brokers and carried.overlaps([topic_filter])
    )
    return list(dict.fromkeys(arc.bridge for arc in arcs if isinstance(arc.bridge, UnmanagedBridge)))


def _fixed_arcs(view: View) -> dict[str, list[Arc]]:
    fixed: dict[str, list[Arc]] = defaultdict(list)
    for topic_filter, arc in unmanaged_arcs(view.unmanaged):
        # Beside a bridge that stays, a second way in either direction would deliver everything twice for good.
        fixed[topic_filter] += [arc, Arc(arc.bridge, arc.target, arc.source)]
    for connection in sorted(view.frozen, key=lambda connection: connection.name):
        for source in connection.ends:
            for topic_filter in connection.leaving(source):
                fixed[topic_filter].append(Arc(connection, source, connection.other_end(source)))
    return fixed


def avoid_loops(flows: Flows, view: View, network: Network) -> tuple[Flows, list[Notice]]:
    """The flows that may run. Those that a frozen connection carries already are left to it."""
    fixed = _fixed_arcs(view)
    if not fixed:
        return flows, []

    held, notices = set(_carried_by_frozen(flows, view, network)), []
    by_channel = defaultdict(list)
    live = by_link(view.live, network)
    for link in sorted(
        flows, key=lambda ends: (network.avoided & (1 << ends[0] | 1 << ends[1]), ends not in live, ends)
    ):
        for flow in flows[link]:
            by_channel[flow.channel].append((link, flow))
    trie = FilterTrie(fixed)
    for channel, placed in by_channel.items():
        for common in sorted(
            {intersect(channel, topic_filter) or topic_filter for topic_filter in trie.overlapping(channel)}
        ):
            arcs = [arc for topic_filter in sorted(trie.overlapping(common)) for arc in fixed[topic_filter]]
            for link, flow, way in _closing([other for other in placed if other not in held], common, arcs, network):
                held.add((link, flow))
                notices.append(_held_back(flow, [network.names[node] for node in link], way))
    remaining = {link: [flow for flow in on if (link, flow) not in held] for link, on in flows.items()}
    return {link: on for link, on in remaining.items() if on}, notices


def _carried_by_frozen(flows: Flows, view: View, network: Network) -> Iterator[tuple[Edge, Flow]]:
    for link, connections in by_link(view.frozen, network).items():
        for connection in connections:
            up, down = (set(connection.leaving(network.names[node])) for node in link)
            for flow in flows.get(link, ()):
                if up.issuperset(flow.up.filters) and down.issuperset(flow.down.filters):
                    yield link, flow


def _closing(
    placed: list[tuple[Edge, Flow]], common: str, arcs: list[Arc], network: Network
) -> Iterator[tuple[Edge, Flow, list[Arc]]]:
    either_way = any(isinstance(arc.bridge, UnmanagedBridge) for arc in arcs)
    for link, flow in placed:
        low, high = (network.names[node] for node in link)
        up, down = (
            any(intersect(topic_filter, common) for topic_filter in way.filters) for way in (flow.up, flow.down)
        )
        if either_way:
            up = down = up or down
        own = [arc for arc, used in ((Arc(link, low, high), up), (Arc(link, high, low), down)) if used]
        if way := next(filter(None, (loop_through(arc, arcs + own) for arc in own)), None):
            yield link, flow, way
        else:
            arcs += own


def _held_back(flow: Flow, ends: list[str], way: list[Arc]) -> Notice:
    what = f"{listing(map(quoted, sorted(set(flow.filters))))} is not bridged between {ends[0]} and {ends[1]}"
    if unmanaged := dict.fromkeys(arc.bridge for arc in way if isinstance(arc.bridge, UnmanagedBridge)):
        named = listing(
            f"{quoted(bridge.bridge.name)} on {bridge.owner} ({bridge.bridge.place})" for bridge in unmanaged
        )
        return Notice(
            "foreign-bridge",
            f"{what}: it would loop with, or double, the hand-written bridge {named}.",
            "Remove that bridge and reload its broker (an edit, or 2.0, needs a restart), or stop sharing its topics.",
            flow.channel,
            severs=True,
        )
    owners = sorted({arc.bridge.owner for arc in way if isinstance(arc.bridge, Connection)})
    return Notice(
        "frozen",
        f"{what}: it would loop once the bridges of {listing(owners)}, which cannot be stopped now, reconnect.",
        "Bring that broker back within reach, or if it is gone for good, run `bridgewright forget BROKER`.",
        flow.channel,
        severs=True,
    )
