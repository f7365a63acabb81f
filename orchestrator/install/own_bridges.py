"""What a reload would cost the operator's own bridges.

Mosquitto 2.1 rebuilds each bridge when it is first down after a reload, and that drops the bridge's queue. So a bridge
that is down loses its queue at once, and one that is up loses what it has not delivered when it next goes down.
"""

from collections.abc import Sequence

from bridges.mosquitto.handwritten.summary import BridgeBlock
from orchestrator.words import listing, quoted


def reload_refusal(
    bridges: Sequence[BridgeBlock], connected_ports: Sequence[int] | None, *, agreed: bool
) -> str | None:
    """Why the broker is not to be reloaded. With `agreed` the operator accepts the risk to the bridges that are up.

    `connected_ports` has the far port of each TCP connection of the broker, or is None if we may not look.
    """
    queueing = [bridge for bridge in bridges if bridge.queues]
    restart = "add --restart, which keeps the queues if the broker has persistence"
    if queueing and not agreed:
        return (
            f"After a reload, Mosquitto 2.1 drops what is queued for {_named(queueing)} once that is down. "
            f"So {restart}. Or, for a bridge that you are about to remove, add --reload, which disconnects no client."
        )
    if connected_ports is None:
        return None
    if down := [bridge for bridge in queueing if not _is_connected(bridge, bridges, connected_ports)]:
        return (
            f"A reload of Mosquitto 2.1 drops the queue of a bridge that is down, and {_named(down)} may be down now. "
            f"Run this again when all of your bridges are connected, or {restart}."
        )
    return None


def _is_connected(bridge: BridgeBlock, bridges: Sequence[BridgeBlock], connected_ports: Sequence[int]) -> bool:
    """A name may have led the broker to any address, so this goes by ports, and needs a connection for each bridge."""
    ports = {address.port for address in bridge.addresses}
    sharing = sum(ports.issuperset(address.port for address in other.addresses) for other in bridges)
    return sum(port in ports for port in connected_ports) >= sharing


def _named(bridges: Sequence[BridgeBlock]) -> str:
    return listing(f"{quoted(block.name)} ({block.place})" for block in bridges)
