"""The brokers of a plan as numbered nodes."""

import math
from collections.abc import Iterable, Iterator, Mapping
from itertools import compress, permutations

import numpy as np
from numpy.typing import NDArray

from bridges.connection import Mode, Protocol
from bridges.mosquitto.generated.fencing import can_fence
from bridges.mosquitto.version import V2_1
from bridges.topics.trie import FilterTrie
from orchestrator.fleet.model import Broker, Fleet
from orchestrator.planning.view import View

Nodes = int  # a set of nodes, a bit each
Edge = tuple[int, int]  # the lower node first
# Up to so many data centers, each sends straight to one that has a subscriber. That can link every pair of them, so a
# larger fleet lets messages pass through others where that spares a link.
MOST_DIRECT_CENTERS = 16
_LONGEST_FENCE = 100  # entries; each is a topic line in every bridge, and a long file makes a reload slow


def nodes_in(mask: Nodes) -> Iterator[int]:
    while mask:
        lowest = mask & -mask
        yield lowest.bit_length() - 1
        mask ^= lowest


def mask_of(nodes: Iterable[int]) -> Nodes:
    mask = 0
    for node in nodes:
        mask |= 1 << node
    return mask


def edge(one: int, other: int) -> Edge:
    return (one, other) if one < other else (other, one)


def _with_stranded(name: str, broker: Broker, view: View) -> Broker:
    """Stranded messages need routes from where they will be delivered, as if they were published there."""
    entering = {topic_filter for target, topic_filter in view.stranded if target == name}
    if broker.publishes is None or not entering:
        return broker
    return broker.model_copy(update={"publishes": tuple(sorted(entering.union(broker.publishes)))})


class Network:
    """Nodes are numbered in the order of their names, so the order of the fleet file changes nothing."""

    def __init__(self, fleet: Fleet, view: View) -> None:
        self.names = sorted(fleet.brokers.keys() - view.never_seen)
        self.node = {name: node for node, name in enumerate(self.names)}
        self.brokers = [_with_stranded(name, fleet.brokers[name], view) for name in self.names]
        versions = [view.versions.get(name) or fleet.brokers[name].version or V2_1 for name in self.names]
        # A reload would cost a hand-written bridge that sends its queue, and could crash some brokers.
        spared = {bridge.owner for bridge in view.unmanaged if bridge.queues_on_owner} | view.unreloadable
        spared -= view.no_relays.keys()
        self.modes = [  # of the connections that only receive
            broker.mode(version, sends=name in spared)
            for name, broker, version in zip(self.names, self.brokers, versions, strict=True)
        ]
        self.no_relays, self.routers = self.mask(view.no_relays), self.mask(view.routers)
        self.protocols = list(map(fleet.delivery.protocol, versions))
        self._islands: dict[Nodes, list[Nodes]] = {}
        self._fences: dict[tuple[str, ...], tuple[str, ...] | None] = {}
        self.fingerprints = [
            fleet.credentials[name].of_bridges.fingerprint if name in fleet.credentials else "" for name in self.names
        ]
        self.tuning, self._share = fleet.tuning, fleet.share
        self.delivery, self.stated = fleet.delivery, fleet.weights  # the latter without what has been measured
        # Filters are widened before it is known who dials, so the weakest syntax in the fleet decides.
        self.quotes = all(protocol is Protocol.V5_DURABLE for protocol in self.protocols)
        failed, cut = view.failed | view.suspects.brokers, view.cut | view.suspects.links
        self.avoided, self.partitioned = self.mask(failed | view.drained), self.mask(view.partitioned)
        # No other link would reach a broker that is down, so it keeps the one that holds its queue.
        self.cut = self.edges(link for link in cut if failed.isdisjoint(link))
        self.inbound = mask_of(node for node, broker in enumerate(self.brokers) if broker.inbound)
        self.open = mask_of(node for node, broker in enumerate(self.brokers) if broker.publishes is None)

        self.site = np.array([fleet.weights.site[name] for name in self.names], np.int64)
        sites = len(fleet.weights.between)  # none, before the first broker has joined
        self.site_weights, self.free = np.array(fleet.weights.between).reshape(sites, sites), fleet.weights.free
        if view.round_trips and not fleet.weights.given:
            self._use_measurements(view.round_trips)
        self.weights = self.site_weights[np.ix_(self.site, self.site)]
        np.fill_diagonal(self.weights, 0)
        dialable = np.array([broker.inbound for broker in self.brokers], np.bool_)
        self.link_cost = np.where(dialable[:, None] | dialable, self.weights, np.inf)
        for pair in fleet.never_link:
            ones, others = (
                np.array(
                    [name in (own, broker.datacenter) for own, broker in zip(self.names, self.brokers, strict=True)],
                    np.bool_,
                )
                for name in pair
            )
            self.link_cost[np.outer(ones, others) | np.outer(others, ones)] = np.inf
        self.working_cost = self.link_cost.copy()
        for one, other in self.cut:
            self.working_cost[one, other] = self.working_cost[other, one] = np.inf
        # For loops in Python. The brokers of a site share one row, whose entry for the broker itself means nothing.
        rows: list[list[float]] = self.site_weights[:, self.site].tolist()
        self.weight = [rows[site] for site in self.site.tolist()]

        numbers = {name: number for number, name in enumerate(sorted({broker.datacenter for broker in self.brokers}))}
        self.center = [numbers[broker.datacenter] for broker in self.brokers]
        self.center_array = np.array(self.center, np.intp)
        self.center_nodes = [0] * len(numbers)
        for node, center in enumerate(self.center):
            self.center_nodes[center] |= 1 << node
        # What a way counts as longer by, if it leads through a data center that has no subscriber.
        self.transit_penalty = math.inf if len(numbers) <= MOST_DIRECT_CENTERS else float(self.weights.max())

    def _use_measurements(self, round_trips: Mapping[tuple[str, str], float]) -> None:
        """Between two data centers that could not be measured, the longest round trip is assumed."""
        site = dict(zip((broker.datacenter for broker in self.brokers), self.site.tolist(), strict=True))
        for (one, here), (other, there) in permutations(site.items(), 2):
            self.site_weights[here, there] = round_trips.get(
                (min(one, other), max(one, other)), max(round_trips.values())
            )

    def islands(self, allowed: Nodes) -> list[Nodes]:
        """The groups of those brokers between which there is a way, over allowed links and each other."""
        if allowed not in self._islands:
            linkable, left = np.isfinite(self.link_cost), self.flags(allowed).copy()
            self._islands[allowed] = []
            while left.any():
                island = front = np.arange(len(left)) == left.argmax()
                while (front := linkable[front].any(axis=0) & left & ~island).any():
                    island = island | front
                self._islands[allowed].append(self.mask_from(island))
                left &= ~island
        return self._islands[allowed]

    def centers_of(self, mask: Nodes) -> Nodes:
        """All brokers of the data centers in which any of these lie."""
        return sum(nodes for nodes in self.center_nodes if nodes & mask)

    def weight_of(self, links: Iterable[Edge]) -> float:
        return math.fsum(self.weight[one][other] for one, other in links)

    def listed(self, mask: Nodes) -> list[int]:
        nodes: list[int] = np.flatnonzero(self.flags(mask)).tolist()
        return nodes

    def named(self, mask: Nodes) -> tuple[str, ...]:
        return tuple(compress(self.names, self.flags(mask).tolist()))

    def flags(self, mask: Nodes) -> NDArray[np.bool_]:
        packed = np.frombuffer(mask.to_bytes(len(self.names) // 8 + 1, "little"), np.uint8)
        return np.unpackbits(packed, count=len(self.names), bitorder="little").view(np.bool_)

    def mask_from(self, flags: NDArray[np.bool_]) -> Nodes:
        return int.from_bytes(np.packbits(flags, bitorder="little").tobytes(), "little")

    def mask(self, names: Iterable[str]) -> Nodes:
        return mask_of(self.node[name] for name in names if name in self.node)

    def edges(self, links: Iterable[tuple[str, str]]) -> set[Edge]:
        return {edge(self.node[one], self.node[other]) for one, other in links if self.has(one, other)}

    def sending_mode(self, owner: int) -> Mode:
        return Mode.RESTART if self.modes[owner] is Mode.RESTART else Mode.RELAY

    def can_relay(self, owner: int) -> bool:
        return self.sending_mode(owner) is Mode.RELAY and not self.no_relays >> owner & 1

    def is_routed(self, link: Edge) -> bool:
        """Whether the plugin carries the link's topics. Otherwise they are lines of its bridges."""
        return all(self.routers >> node & 1 for node in link)

    def fence(self, link: Edge) -> tuple[str, ...] | None:
        """The entries of `share` that may cross the link. None if a bridge's topic lines cannot say just that."""
        kinds = tuple(self.brokers[node].datacenter for node in link)
        if kinds not in self._fences:
            allowed = {share.filter for share in self._share if all(share.allows(self.brokers[node]) for node in link)}
            barred = FilterTrie(share.filter for share in self._share if share.filter not in allowed)
            is_plain = len(allowed) <= _LONGEST_FENCE and not barred.overlaps(allowed) and can_fence(allowed)
            self._fences[kinds] = tuple(sorted(allowed)) if is_plain else None
        return self._fences[kinds]

    def has(self, *names: str) -> bool:
        return all(name in self.node for name in names)

    def can_dial(self, owner: int, peer: int) -> bool:
        return self.brokers[peer].inbound

    def may_link(self, one: int, other: int) -> bool:
        return bool(self.link_cost[one, other] < np.inf)

    def works(self, one: int, other: int) -> bool:
        """Whether the two may link, and the link is not known to be cut."""
        return bool(self.working_cost[one, other] < np.inf)
