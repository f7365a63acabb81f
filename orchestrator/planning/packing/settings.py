"""How a connection dials, as opposed to what it carries: its address, its account, its tuning and its limits."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from bridges.connection import GENERATION, Connection, Mode, Protocol
from bridges.limits import BrokerLimits, Limits
from orchestrator.planning.network import Network
from orchestrator.planning.packing.window import Shape, own_window


@dataclass(frozen=True)
class LinkSettings:
    """Today's, by the fleet file and by what the brokers have shown."""

    network: Network
    known_limits: Mapping[str, BrokerLimits]
    _up_to_date: dict[str, Connection] = field(default_factory=dict, compare=False)  # each is asked about at each pass

    def limits(self, sender: str, receiver: str) -> Limits | None:
        """None while those of either broker are not known."""
        sending, receiving = self.known_limits.get(sender), self.known_limits.get(receiver)
        return receiving.for_messages_of(sending) if sending and receiving else None

    def applied_to(self, connection: Connection) -> Connection:
        """For a new connection, whose name follows from them."""
        network, (owner, peer) = self.network, (self.network.node[end] for end in connection.ends)
        is_relay = connection.mode is Mode.RELAY  # which logs in to both brokers, and sends to both
        to_owner, to_peer = self.limits(connection.peer, connection.owner), self.limits(*connection.ends)
        limits, window = connection.limits, network.delivery.window or connection.tuning.window
        if to_owner and to_peer:
            limits = to_owner if is_relay else Limits(), to_peer
            window = own_window(Shape.of(connection, network), *(self.known_limits[end] for end in connection.ends))
        return replace(
            connection,
            peer_address=network.brokers[peer].address_for(network.brokers[owner]),
            credentials=network.fingerprints[peer] + (network.fingerprints[owner] if is_relay else ""),
            tuning=network.tuning._replace(qos=min(network.tuning.qos, *(end.qos for end in limits)), window=window),
            limits=limits,
            fence=network.fence((owner, peer)) or connection.fence if connection.is_fenced else (),
            # No plan replaces an emptying relay whose host turns out to have another version.
            protocol=network.protocols[owner] if connection.stranded else connection.protocol,
        )

    def followed_by(self, connection: Connection) -> Connection | None:
        """What a connection becomes, under its old name. None if it takes another connection to follow them."""
        if self._up_to_date.get(connection.name) is connection:
            return connection
        if not self.network.has(*connection.ends):
            return connection
        following = self.applied_to(connection)
        if following.digest == connection.digest:
            self._up_to_date[connection.name] = connection
            return connection
        return following.named(connection.name) if _survives_a_restart(connection) else None

    def has_obsolete_login(self, connection: Connection) -> bool:
        """Whether it dials with an address or an account that the fleet file no longer has."""
        today = self.applied_to(connection) if self.network.has(*connection.ends) else connection
        return (today.peer_address, today.credentials) != (connection.peer_address, connection.credentials)


def _survives_a_restart(connection: Connection) -> bool:
    is_durable = connection.protocol is not Protocol.V5_VOLATILE and connection.generation >= GENERATION
    return is_durable and not connection.queues_on_owner
