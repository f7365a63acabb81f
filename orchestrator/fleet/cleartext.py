"""Where passwords and messages could cross between data centers without TLS."""

from typing import NamedTuple

from orchestrator.fleet.model import Broker, Fleet


class ClearLink(NamedTuple):
    dialler: str
    listener: str
    address: str  # of the listener


def links_in_the_clear(fleet: Fleet, name: str, broker: Broker) -> set[ClearLink]:
    """Those that a plan could give the broker, if it stood in the fleet under that name."""
    fleet = fleet.model_copy(update={"brokers": {**fleet.brokers, name: broker}})
    far = [peer for peer, other in fleet.brokers.items() if other.datacenter != broker.datacenter]
    ways = [way for peer in far if not fleet.forbids(name, peer) for way in ((name, peer), (peer, name))]
    return {
        ClearLink(dialler, listener, str(fleet.brokers[listener].address))
        for dialler, listener in ways
        if _listens_in_the_clear(fleet.brokers[listener])
    }


def _listens_in_the_clear(broker: Broker) -> bool:
    return broker.inbound and not (broker.security and broker.security.of_bridges.tls)
