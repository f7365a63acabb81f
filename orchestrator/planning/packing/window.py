"""How many QoS 1 messages a connection has in flight. It carries that many in each round trip, and no more."""

from functools import lru_cache
from typing import NamedTuple

from bridges.connection import Connection, Mode, Protocol, Tuning
from bridges.limits import DEFAULT_WINDOW, WIDE_WINDOW, BrokerLimits
from orchestrator.planning.network import Network

_NARROW = Tuning().window


class Shape(NamedTuple):
    """All that a connection's windows depend on, beside its brokers' limits."""

    wanted: int
    is_given: bool  # by `delivery.window`
    protocol: Protocol
    is_relay: bool
    is_two_way: bool
    qos: int

    @classmethod
    def of(cls, connection: Connection, network: Network) -> "Shape":
        given, is_relay = network.delivery.window, connection.mode is Mode.RELAY
        is_two_way = (
            not connection.is_one_way if connection.routed else bool(connection.outgoing and connection.incoming)
        )
        wanted = given or _wanted(connection, network)
        return cls(wanted, bool(given), connection.protocol, is_relay, is_two_way, network.delivery.qos)


def _wanted(connection: Connection, network: Network) -> int:
    """Enough for the round trip within a data center, or for any between two.

    A finer scale would gain nothing, and each new measurement or edit of `latency` could restart the connection.
    """
    owner, peer = (network.center[network.node[end]] for end in connection.ends)
    return _NARROW if owner == peer else WIDE_WINDOW


@lru_cache(maxsize=1_024)
def own_window(shape: Shape, owner: BrokerLimits, peer: BrokerLimits) -> int:
    """The one in the connection's config. With MQTT 5 it holds toward the owner, and with 3.1.1 away from a relay."""
    if shape.is_given:
        return shape.wanted
    if shape.protocol is Protocol.V311_DURABLE and shape.qos == 2:
        # MQTT 3.1.1 announces no window, and a broker drops the QoS 2 messages that exceed its own.
        return min(owner.window, peer.window, WIDE_WINDOW)
    # Mosquitto drops any packet that finds `max_queued_messages` others waiting for the socket. A QoS 1 message then
    # stays in flight, unsent, until the next connect. Half of that room is left to QoS 0 and to acknowledgements.
    # The receiver's queue counts too, for it has to hold what arrives at once.
    safe = max(DEFAULT_WINDOW, min(owner.queue, peer.queue) // 2)
    # On a slow line, acknowledgements wait behind a full window. That would starve a much narrower way back.
    fair = max(_NARROW, peer.window) if shape.is_two_way else shape.wanted
    return min(shape.wanted, safe, fair)


def in_flight(shape: Shape, owner: BrokerLimits, peer: BrokerLimits, *, from_owner: bool) -> int:
    """Between the two brokers' hosts. With MQTT 5 the receiver decides, and with 3.1.1 the sender."""
    if from_owner != (shape.protocol is Protocol.V311_DURABLE):
        return peer.window
    is_ours = shape.is_relay or shape.protocol is Protocol.V5_DURABLE  # 2.0 has no window for a single bridge
    return own_window(shape, owner, peer) if is_ours else owner.window
