"""Packs a link's flows into connections."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import islice

from bridges.connection import Connection, Mode
from orchestrator.planning.flows import Flow
from orchestrator.planning.network import Edge, Network
from orchestrator.words import count, listing

MAX_CONNECTIONS_A_LINK = 8
_REASONS_SHOWN = 12


def connect(link: Edge, flows: Sequence[Flow], live: Iterable[Connection], network: Network) -> list[Connection]:
    """Keeps each live connection whose flows are all unchanged, and puts the other flows in a new one."""
    unplaced = {flow.channel: flow for flow in flows}
    channel_of = {each: flow.channel for flow in flows for each in flow.up.filters + flow.down.filters}
    kept: list[tuple[Connection, list[Flow]]] = []
    for connection in sorted(live, key=lambda connection: (-len(connection.filters), connection.name)):
        channels = {channel_of.get(each, "") for each in connection.filters}
        if channels <= unplaced.keys():
            held = [unplaced[channel] for channel in sorted(channels)]
            if (same := _pack(link, held, network)) == connection:
                kept.append((same, held))
                for channel in channels:
                    del unplaced[channel]
    rest = list(unplaced.values())
    if len(kept) + bool(rest) > MAX_CONNECTIONS_A_LINK:
        # The smaller half is merged, so that the flows that have lasted stay undisturbed.
        while len(kept) > MAX_CONNECTIONS_A_LINK // 2:
            rest += kept.pop()[1]
    fresh = [_pack(link, sorted(rest), network)] if rest else []
    return [connection for connection, _ in kept] + fresh


def _pack(link: Edge, flows: Sequence[Flow], network: Network) -> Connection:
    low, high = link
    leaving = {
        low: tuple(sorted(each for flow in flows for each in flow.up.filters)),
        high: tuple(sorted(each for flow in flows for each in flow.down.filters)),
    }

    def reluctance_to_dial(ends: Edge) -> tuple[bool, ...]:
        owner, peer = ends
        mode = network.modes[owner]
        # Where only one end receives it dials, for a reload empties the owner's queue and not the peer's.
        return not network.brokers[peer].inbound, mode is Mode.RESTART, not leaving[peer], mode is Mode.RELAY

    owner, peer = min((low, high), (high, low), key=reluctance_to_dial)
    reasons = list(islice(_reasons(link, flows, network), _REASONS_SHOWN))
    if unexplained := len(leaving[low]) + len(leaving[high]) - len(reasons):
        reasons.append(f"and likewise {count(unexplained, 'more filter')}")
    return Connection(
        owner=network.names[owner],
        peer=network.names[peer],
        peer_address=network.brokers[peer].address,
        outgoing=leaving[owner],
        incoming=leaving[peer],
        protocol=network.protocols[owner],
        mode=network.modes[owner],
        reasons=tuple(reasons),
    )


def _reasons(link: Edge, flows: Sequence[Flow], network: Network) -> Iterator[str]:
    low, high = (network.names[node] for node in link)
    for flow in flows:
        for source, target, direction in ((low, high, flow.up), (high, low, flow.down)):
            for topic_filter in direction.filters:
                yield f"{source} -> {target}  {topic_filter}  for {listing(network.named(direction.beyond))}"
