"""What a set of hand-written configs means as a fleet. No I/O."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import combinations
from typing import NamedTuple

from bridges.address import Address
from bridges.mosquitto.handwritten.summary import BridgeBlock, Handwritten, TopicLine
from bridges.topics.filters import covers, fault, intersect, split_shared, stays_local
from bridges.topics.trie import FilterTrie, outermost
from orchestrator.adopting.template import Draft
from orchestrator.planning.packing.holding_back import Arc, loop_through, unmanaged_arcs
from orchestrator.planning.view import UnmanagedBridge
from orchestrator.words import listing, quoted

_LOOPBACK = ("localhost", "127.0.0.1", "::1")
_MOST_CROSSINGS = 300  # filters whose pairs are looked at for loops
_FEATURE_ADVICE = {
    "TLS": "fill in `security.tls`",
    "a password": "fill in `security`; no password is copied",
    "a notification topic": "watch bridgewright_link_up instead",
    "starting on demand": "our bridges stay connected",
    "try_private false": "ours never echo",
    "no retain flag": "ours keep it",
}


class Carried(NamedTuple):
    """One direction of a topic line."""

    source: str
    target: str
    topic_filter: str


@dataclass(frozen=True)
class Imported:
    brokers: list[Draft]
    share: list[str]
    bridges: list[UnmanagedBridge]
    left_out: list[str]
    loops: list[str]
    never_link: list[tuple[str, str]] | None = None  # given if routes must keep to the old bridges' links and topics


def interpret(configs: Mapping[str, Handwritten], addresses: Mapping[str, Address]) -> Imported:
    """`addresses` places brokers that a bridge calls by another name, and adds those that have no config."""
    names = list(dict.fromkeys([*configs, *addresses]))
    ports = {name: _ports(configs.get(name, Handwritten())) for name in names}

    def peer_at(address: Address, owner: str) -> str:
        others = [name for name in names if name != owner]
        for fits in (
            lambda name: addresses.get(name) == address,
            lambda name: name not in addresses and name.lower() in (address.host, address.host.partition(".")[0]),
            lambda name: address.host in _LOOPBACK and address.port in ports[name],
        ):
            if len(found := list(filter(fits, others))) == 1:
                return found[0]
        return str(address)

    bridges = [
        UnmanagedBridge(owner, tuple(peer_at(other, owner) for other in bridge.addresses), bridge)
        for owner, config in configs.items()
        for bridge in config.bridges
    ]
    carried = {way for unmanaged in bridges for way in _carried(unmanaged, names)}
    one_way = _one_way(carried)
    left_out = [f"{_named(bridge)} {text}" for bridge in bridges if (text := " It ".join(_left_over(bridge, names)))]
    dialled = {
        peer: address for bridge in bridges for peer, address in zip(bridge.peers, bridge.bridge.addresses, strict=True)
    }
    brokers = [
        replace(
            _draft(name, addresses.get(name) or dialled.get(name), configs.get(name, Handwritten())),
            subscribes=tuple(sorted({way.topic_filter for way in carried if way.target == name})),
            publishes=tuple(sorted({way.topic_filter for way in carried if way.source == name})) if one_way else None,
        )
        for name in names
    ]
    left_out += [
        f"No bridge gives the address of {draft.name}, so {draft.address} is a guess; correct it."
        for draft in brokers
        if draft.name not in addresses and draft.name not in dialled
    ]
    share = outermost({way.topic_filter for way in carried})
    never_link = _unlinked(names, carried) if _could_turn(one_way, carried) else None
    return Imported(brokers, share, bridges, left_out, list(_loops(bridges)), never_link)


def _one_way(carried: Collection[Carried]) -> list[Carried]:
    """Those with topics that no line carries back."""
    back: dict[tuple[str, str], list[str]] = {}
    for source, target, topic_filter in carried:
        back.setdefault((target, source), []).append(topic_filter)
    return [way for way in carried if not any(covers(wide, way.topic_filter) for wide in back.get(way[:2], ()))]


def _could_turn(one_way: Collection[Carried], carried: Collection[Carried]) -> bool:
    """Whether `publishes` alone would let topics reach a broker that only sent them.

    That takes a third broker with those topics. The sender's clients could subscribe to what it publishes, or its route
    could pass through the sender.
    """
    links: dict[frozenset[str], FilterTrie] = {}
    for way in carried:
        links.setdefault(frozenset(way[:2]), FilterTrie()).add(way.topic_filter)
    return any(
        filters.overlaps([way.topic_filter])
        for way in one_way
        for link, filters in links.items()
        if link != set(way[:2])
    )


def _unlinked(names: list[str], carried: Collection[Carried]) -> list[tuple[str, str]]:
    linked = {frozenset(way[:2]) for way in carried}
    return [pair for pair in combinations(names, 2) if frozenset(pair) not in linked]


def _ports(config: Handwritten) -> list[int]:
    """Those that speak plain MQTT, in their order. A bridge cannot dial a WebSocket."""
    listed = config.options.get("listeners", "").split()
    return [int(port) for port in listed if port.isdecimal() and len(port) < 6 and 0 < int(port) < 65_536] or [1883]


def _draft(name: str, address: Address | None, config: Handwritten) -> Draft:
    try:
        address = Address.parse(str(address or Address(name.lower(), _ports(config)[0])))
    except ValueError:
        address = Address("localhost", _ports(config)[0])
    draft = Draft(name, address, name)
    given = {key: value for key, value in config.options.items() if value.isprintable()}
    return replace(
        draft, include_dir=given.get("include_dir", draft.include_dir), pid_file=given.get("pid_file", draft.pid_file)
    )


def _named(unmanaged: UnmanagedBridge) -> str:
    return f"The bridge {quoted(unmanaged.bridge.name)} on {unmanaged.owner} ({unmanaged.bridge.place})"


def _carried(unmanaged: UnmanagedBridge, names: list[str]) -> Iterator[Carried]:
    """What the fleet can carry in the bridge's place."""
    owner, peer = unmanaged.owner, next(iter(unmanaged.peers), "")
    for line in unmanaged.bridge.topics if peer in names else ():
        if not _problem(line) and line.direction != "in":
            yield Carried(owner, peer, line.local)
        if not _problem(line) and line.direction != "out":
            yield Carried(peer, owner, line.local)


def _left_over(unmanaged: UnmanagedBridge, names: list[str]) -> Iterator[str]:
    bridge, peer = unmanaged.bridge, next(iter(unmanaged.peers), None)
    if peer not in names:
        where = f"goes to {quoted(peer)}, which is none of these brokers" if peer else "has no address"
        is_address = peer and peer.isprintable()
        advice = f" If that is a Mosquitto of yours, add --broker NAME={peer}." if is_address else ""
        yield f"{where}, so it stays hand-written.{advice}"
    yield from filter(None, map(_problem, bridge.topics))
    if peer in names:
        yield from _extras(bridge)


def _problem(line: TopicLine) -> str | None:
    if line.direction not in ("in", "out", "both") or fault(line.local) or fault(line.remote):
        return f"has a topic line for {quoted(line.local)} that Mosquitto would refuse."
    if line.local != line.remote:
        return f"remaps {quoted(line.local)} here to {quoted(line.remote)} there."
    if stays_local(line.local) or split_shared(line.local)[0] is not None:
        return f"carries {quoted(line.local)}, which never leaves a broker."
    return None


def _extras(bridge: BridgeBlock) -> Iterator[str]:
    yield from (f"uses {feature}: {_FEATURE_ADVICE[feature]}." for feature in bridge.features)
    if bridge.addresses[1:]:
        yield "has fallback addresses: only the first is taken, and failover is the daemon's work."
    if any(line.qos == 2 for line in bridge.topics):
        yield "carries QoS 2: set `delivery: {qos: 2}` to keep that."


def _loops(bridges: list[UnmanagedBridge]) -> Iterator[str]:
    """A bridge with several addresses uses one at a time, so the first stands for it."""
    arcs = list(unmanaged_arcs(replace(bridge, peers=bridge.peers[:1]) for bridge in bridges))
    filters = sorted({topic_filter for topic_filter, _ in arcs})
    crossings = {cut for pair in combinations(filters[:_MOST_CROSSINGS], 2) if (cut := intersect(*pair))}
    told = set()
    for common in [*filters, *sorted(crossings.difference(filters))]:
        carrying: list[Arc] = [arc for topic_filter, arc in arcs if covers(topic_filter, common)]
        for way in filter(None, (loop_through(arc, carrying) for arc in carrying)):
            if (members := frozenset(arc.bridge for arc in way)) not in told:
                told.add(members)
                names = listing(
                    (quoted(arc.bridge.bridge.name) for arc in way if isinstance(arc.bridge, UnmanagedBridge)), 8
                )
                path = " -> ".join([way[0].source, *(arc.target for arc in way)])
                yield f"{quoted(common)} loops {path}, by the bridges {names}."
