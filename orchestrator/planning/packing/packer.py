"""Packs each link's flows into connections."""

from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain, islice
from operator import attrgetter

from bridges.connection import GENERATION, ONE_WAY_GENERATION, ROUTED_GENERATION, Connection, Mode, Protocol
from bridges.limits import Limits
from orchestrator.planning.network import Edge, Network, Nodes, edge, nodes_in
from orchestrator.planning.packing.flows import Flow
from orchestrator.planning.packing.settings import LinkSettings
from orchestrator.planning.trees.building import by_link
from orchestrator.planning.view import View
from orchestrator.words import count, listing

COMPACT_FROM = 3  # connections on a link
MAX_CONNECTIONS_A_LINK = 32  # past this, even busy ones are merged
_MOST_REASONS, _EXAMPLES = 12, 3  # a connection with more filters gives the reasons for only a few
_RISING, _FALLING = attrgetter("up.filters"), attrgetter("down.filters")


class Packer:
    """The flows of each link come in order. `links` are all of the plan's, with or without flows to be packed."""

    def __init__(
        self, flows: Mapping[Edge, Sequence[Flow]], links: Iterable[Edge], view: View, network: Network
    ) -> None:
        self._lines: Counter[int] = Counter()
        self._listings: dict[Nodes, str] = {}
        self._flows, self._network = flows, network
        self._live = by_link((connection for connection in view.live if connection not in view.frozen), network)
        self._degree = Counter(chain.from_iterable(links))
        self._busy = view.busy
        self._compact = bool(view.tidying and view.tidying.compact)
        self._renew = view.tidying.renew if view.tidying else frozenset()
        self._settings = LinkSettings(network, view.limits)
        self._in_use = {_identity(connection): connection for connection in view.live}
        self._taken = view.taken.union(connection.name for connection in view.live if connection.suffix)
        self._knows_one_way = view.one_way
        self.routed_links: dict[Edge, list[Connection]] = {}
        for live in view.live:
            if live.routed and network.has(*live.ends):
                self.routed_links.setdefault(edge(network.node[live.owner], network.node[live.peer]), []).append(live)

    def connections(self) -> dict[Edge, list[Connection]]:
        return {link: self._connections(link) for link in self._flows}

    def all_connections(self, budget: int) -> dict[Edge, list[Connection]]:
        """If the usual choice of who dials would break the budget, whichever end has fewer topic lines does."""
        for evenly in (False, True):
            packed, lines = {}, Counter[int]()
            self._lines = lines if evenly else Counter()
            for link in sorted(self._flows, key=lambda link: (-len(self._flows[link]), link)):
                packed[link] = self._connections(link)
                for connection in packed[link]:
                    lines[self._network.node[connection.owner]] += connection.topic_lines
                if not evenly and max(lines[node] for node in link) > budget:
                    break
            else:
                break
        return dict(sorted(packed.items()))

    def _connections(self, link: Edge) -> list[Connection]:
        """Keeps each live connection whose flows are all unchanged, and puts the other flows in new ones."""
        flows, live = self._flows[link], self._live.get(link, ())
        if self._network.is_routed(link):
            return self._routed(link, flows)
        if not live:
            return [self.pack(link, flows)]
        kept = list(self._unchanged(link, flows, live))
        busy = [packed for packed in kept if packed[0].name in self._busy]
        if self._compact and len(kept) >= COMPACT_FROM and len(kept) - len(busy) > 1:
            kept = busy
        placed = {flow for _, held in kept for flow in held}
        rest = [flow for flow in flows if flow not in placed]
        # Flows that merely shared a connection with a change go apart from it, and are spared the next one.
        low, high = (self._network.names[node] for node in link)
        up, down = (
            {topic_filter for connection in live for topic_filter in connection.leaving(end)} for end in (low, high)
        )
        steady = [flow for flow in rest if up.issuperset(flow.up.filters) and down.issuperset(flow.down.filters)]
        groups = [group for group in (steady, sorted(set(rest).difference(steady))) if group]
        if len(kept) + len(groups) > MAX_CONNECTIONS_A_LINK:
            # The smaller half is merged, so that the flows that are busy or have lasted stay undisturbed.
            kept.sort(key=lambda packed: packed[0].name not in self._busy)
            groups = [rest + [flow for _, held in kept[MAX_CONNECTIONS_A_LINK // 2 :] for flow in held]]
            del kept[MAX_CONNECTIONS_A_LINK // 2 :]
        fresh = [self.pack(link, sorted(group)) for group in groups]
        fresh = [self._twin(connection) if connection.name in self._renew else connection for connection in fresh]
        return [connection for connection, _ in kept] + fresh

    def _unchanged(
        self, link: Edge, flows: Sequence[Flow], live: Sequence[Connection]
    ) -> Iterator[tuple[Connection, list[Flow]]]:
        unplaced = {topic_filter: flow for flow in flows for topic_filter in flow.filters}
        for connection in sorted(live, key=lambda connection: (-len(connection.filters), connection.name)):
            if connection.name not in self._renew and unplaced.keys() >= set(connection.filters):
                held = sorted({unplaced[topic_filter] for topic_filter in connection.filters})
                same = self.pack(link, held, self._network.node[connection.owner])
                if (same := self._twin(same) if connection.generation % 2 else same).name == connection.name:
                    yield same, held
                    for topic_filter in set(connection.filters):
                        del unplaced[topic_filter]

    def pack(self, link: Edge, flows: Sequence[Flow], dialling: int | None = None) -> Connection:
        leaving = _leaving(link, flows)
        sifted = _sending_what_crosses(link, flows)
        owner, peer = self._who_dials(link, flows, leaving, dialling, sifted)
        filters = len(leaving[owner]) + len(leaving[peer])
        reasons = list(islice(self._reasons(link, flows), filters if filters <= _MOST_REASONS else _EXAMPLES))
        if unexplained := filters - len(reasons):
            reasons.append(f"and likewise {count(unexplained, 'more filter')}")
        # Only a relay can sift or drop what comes in, and look up a name without stalling the broker.
        network, is_better_relayed = self._network, sifted or self._looks_up(owner, peer) or self._refuses(owner, peer)
        is_relayed = leaving[owner] or (is_better_relayed and network.can_relay(owner))
        mode = network.sending_mode(owner) if is_relayed else network.modes[owner]
        why = tuple(reasons) or ("the link has failed, and this shows when it works again",)
        return self._connection((owner, peer), leaving, mode, GENERATION, why)

    def _looks_up(self, owner: int, peer: int) -> bool:
        """A bridge inside a broker can stall its clients while it waits for a name server, or crash it at a reload."""
        brokers = self._network.brokers
        return brokers[peer].address_for(brokers[owner]).needs_lookup

    def _refuses(self, owner: int, peer: int) -> bool:
        """Whether the peer may send what would cut off a bridge inside the owner."""
        limits = self._limits(peer, owner)
        return bool(limits.packet) or not limits.retain

    def _limits(self, sender: int, receiver: int) -> Limits:
        """While they are not known, the link's live connections tell."""
        source, target = self._network.names[sender], self._network.names[receiver]
        live = (connection.limits_toward(target) for connection in self._live.get(edge(sender, receiver), ()))
        return self._settings.limits(source, target) or next((known for known in live if known != Limits()), Limits())

    def _protocol(self, owner: int, peer: int) -> Protocol:
        """A broker with `max_qos 0` refuses a bridge's will. Only MQTT 5 tells the bridge so, and it then adapts."""
        usual = self._network.protocols[owner]
        if usual is Protocol.V311_DURABLE and not (self._limits(owner, peer).qos and self._limits(peer, owner).qos):
            return Protocol.V5_VOLATILE  # at QoS 0, a session keeps nothing anyway
        return usual

    def _routed(self, link: Edge, flows: Sequence[Flow] = ()) -> list[Connection]:
        """They may send at any time, and they keep their names whatever they carry."""
        leaving, live = _leaving(link, flows), self.routed_links.get(link, ())
        why = ("their link carries what the plugin is told to send over it; `bridgewright plan` shows what",)

        def connection(ends: Edge, mode: Mode, generation: int) -> Connection:
            one_way = generation == ONE_WAY_GENERATION
            own = (one for one in live if one.is_one_way == one_way and one.owner == self._network.names[ends[0]])
            twin = next(((one.generation + (one.name in self._renew)) % 2 for one in own), 0)
            return self._connection(ends, leaving | {ends[0]: ()} if one_way else leaving, mode, generation + twin, why)

        if modes := self._one_way_modes(link, live):
            return [connection(ends, mode, ONE_WAY_GENERATION) for ends, mode in modes.items()]
        ends = self._who_dials_both_ways(link, live)
        return [connection(ends, self._network.sending_mode(ends[0]), ROUTED_GENERATION)]

    def _one_way_modes(self, link: Edge, live: Sequence[Connection]) -> dict[Edge, Mode]:
        """By owner and peer, if each end is to dial for what it receives.

        The receiver then sets the window, the queue lies where no reload drops it, and neither may need a relay.
        """
        network, modes = self._network, {}
        is_one_way = any(connection.is_one_way for connection in live)
        for owner, peer in (link, link[::-1]):
            # A broker with `max_qos 0` has neither a window nor a queue to gain.
            is_able = self._knows_one_way.get(network.names[owner], is_one_way) and self._limits(peer, owner).qos
            is_relayed = network.modes[owner] is not Mode.RELOAD or not network.fence(link)
            is_relayed |= self._looks_up(owner, peer) or self._refuses(owner, peer)
            if not is_able or not network.can_dial(owner, peer) or (is_relayed and not network.can_relay(owner)):
                return {}
            modes[owner, peer] = Mode.RELAY if is_relayed else Mode.RELOAD
        # Within a data center any window will do, so a second relay would gain nothing.
        is_near = network.center[link[0]] == network.center[link[1]]
        return {} if is_near and Mode.RELOAD not in modes.values() else modes

    def _who_dials_both_ways(self, link: Edge, live: Sequence[Connection]) -> Edge:
        network = self._network

        def reluctance(owner: int, peer: int) -> tuple[int, ...]:
            mode = network.sending_mode(owner)
            rank = not network.can_dial(owner, peer), network.no_relays >> owner & 1, mode is Mode.RESTART
            # Without the plugin, a bridge inside a broker still receives. So those are dialled in one order of all
            # brokers, and cannot form a ring.
            if mode is not Mode.RELAY:
                return *rank, owner
            would_turn = any(not one.is_one_way and one.owner != network.names[owner] for one in live)
            return *rank, would_turn, network.avoided >> owner & 1, self._degree[owner]

        return min(link, link[::-1], key=lambda way: reluctance(*way))

    def _connection(
        self, ends: Edge, leaving: Mapping[int, tuple[str, ...]], mode: Mode, generation: int, reasons: tuple[str, ...]
    ) -> Connection:
        network, (owner, peer) = self._network, ends
        connection = Connection(
            owner=network.names[owner],
            peer=network.names[peer],
            peer_address=network.brokers[peer].address_for(network.brokers[owner]),
            outgoing=leaving[owner],
            incoming=leaving[peer],
            protocol=self._protocol(owner, peer),
            mode=mode,
            generation=generation,
            reasons=reasons,
        )
        return self._named(connection)

    def _twin(self, connection: Connection) -> Connection:
        return self._named(replace(connection, generation=connection.generation + 1, suffix=""))

    def _named(self, connection: Connection) -> Connection:
        """With today's settings: under the name of the live connection that it is, or else under one that is free."""
        live = self._in_use.get(_identity(connection))
        if live and (same := self._settings.followed_by(live)):
            outgoing, incoming = connection.outgoing, connection.incoming  # which differ on a routed one
            return replace(same, outgoing=outgoing, incoming=incoming, mode=connection.mode, reasons=connection.reasons)
        return self._settings.applied_to(connection).avoiding(self._taken)

    def _who_dials(
        self,
        link: Edge,
        flows: Sequence[Flow],
        leaving: Mapping[int, tuple[str, ...]],
        dialling: int | None,
        sifted: set[int],
    ) -> Edge:
        """The owner and the peer."""
        network, (low, high) = self._network, link

        def reluctance(owner: int, peer: int) -> tuple[int, ...]:
            return (
                not network.can_dial(owner, peer),
                bool(leaving[owner] and network.no_relays >> owner & 1),
                owner != dialling,
                not network.can_relay(owner) and bool(sifted or (leaving[peer] and self._refuses(owner, peer))),
                network.partitioned >> owner & 1,
                network.modes[owner] is Mode.RESTART,
                peer in sifted,  # so that what is not shared never leaves its host
                self._lines[owner],
                # The receiver dials, and so does a broker that is down: the peer's queue survives reloads.
                not leaving[peer],
                network.avoided >> peer & 1,
                network.modes[owner] is Mode.RELAY,
            )

        if (of_low := reluctance(low, high)) != (of_high := reluctance(high, low)):
            return link if of_low < of_high else (high, low)
        # Brokers out of our reach can be routed around only if their own bridges join no two others. So bridges are
        # dialled toward the side with more subscribers: the middle of their trees. A hub is then seldom reloaded.
        lean = sum([flow.lean for flow in flows])
        return link if (-lean, self._degree[low]) <= (lean, self._degree[high]) else (high, low)

    def canaries(self, link: Edge, view: View) -> list[Connection]:
        """Connections that carry nothing."""
        if self._network.is_routed(link):
            return self._routed(link)
        names = tuple(self._network.names[node] for node in link)
        owners = (
            self._network.node[connection.owner]
            for connection in view.live
            if not connection.filters and connection.link == names
        )
        return [self.pack(link, [], next(owners, None))]

    def _reasons(self, link: Edge, flows: Sequence[Flow]) -> Iterator[str]:
        low, high = (self._network.names[node] for node in link)
        for flow in flows:
            for source, target, direction in ((low, high, flow.up), (high, low, flow.down)):
                for topic_filter in direction.filters:
                    yield f"{source} -> {target}  {topic_filter}  for {self._listing(direction.beyond)}"

    def _listing(self, nodes: Nodes) -> str:
        if nodes not in self._listings:
            first = [self._network.names[node] for node in islice(nodes_in(nodes), 4)]
            shown = first if nodes.bit_count() <= 4 else [*first[:3], f"{nodes.bit_count() - 3} more"]
            self._listings[nodes] = listing(shown)
        return self._listings[nodes]


def _identity(connection: Connection) -> Hashable:
    """All that makes it this connection and no other, whatever its settings."""
    filters = () if connection.routed else (connection.outgoing, connection.incoming)
    return connection.ends, filters, connection.protocol, connection.mode is Mode.RELAY, connection.generation


def _sending_what_crosses(link: Edge, flows: Sequence[Flow]) -> set[int]:
    """The ends of the link that send filters which cross each other."""
    low, high = any(flow.up.crosses for flow in flows), any(flow.down.crosses for flow in flows)
    return {node for node, sends in zip(link, (low, high), strict=True) if sends}


def _leaving(link: Edge, flows: Sequence[Flow]) -> dict[int, tuple[str, ...]]:
    return {
        link[0]: tuple(sorted(chain.from_iterable(map(_RISING, flows)))),
        link[1]: tuple(sorted(chain.from_iterable(map(_FALLING, flows)))),
    }
