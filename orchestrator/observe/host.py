"""From what a driver has read on a host to what we know of that host."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from bridges.connection import Connection
from bridges.mosquitto.handwritten.summary import BridgeBlock, Handwritten
from bridges.mosquitto.version import V2_1
from orchestrator.observe.snapshot import BrokerState, HostState


@dataclass(frozen=True)
class Reading:
    """`broker` and `basis` are from the moment at which the reading began."""

    broker: BrokerState
    basis: tuple[int, int, bool]
    running: bool | None = None
    installed: Mapping[str, Connection] | None = None  # None if the driver did not answer
    stale: frozenset[str] = frozenset()
    locked: bool = False
    lock_problem: str | None = None
    config: Handwritten | None = None
    config_problem: str | None = None
    can_relay: bool | None = None  # None if it was not asked
    relay_problem: str = ""


def after_reading(host: HostState, reading: Reading, now: float) -> HostState:
    host = replace(host, read_at=now, read_for=reading.basis, running=reading.running, locked=reading.locked)
    if reading.installed is None:
        # Only a daemon changes what is installed, so the last reading holds until another daemon has been seen.
        return replace(host, answered=False, locked_by_another=None)
    host = replace(
        host,
        answered=True,
        known_since=now if host.installed is None or not host.answered else host.known_since,
        installed=reading.installed,
        stale=reading.stale,
        stopped=host.stopped.difference(reading.installed),
        locked_by_another=reading.lock_problem,
    )
    if reading.can_relay is not None:
        host = replace(host, can_relay=reading.can_relay, relay_problem=reading.relay_problem)
    if not reading.broker.connected:
        return host
    if reading.config is None:
        return replace(host, config_problem=reading.config_problem, config_read_for=reading.broker)
    # Only the broker's command line names its main config. If its process is not found, the last reading holds.
    if not reading.config.whole and host.config and host.config.whole:
        return replace(host, config_problem=None, config_read_for=reading.broker)
    return _with_config(host, reading.config, reading.broker)


def _with_config(host: HostState, config: Handwritten, broker: BrokerState) -> HostState:
    """A bridge that has left the config runs on until the broker has restarted, or has reloaded often enough."""
    earlier, before = host.config_read_for, host.config.bridges if host.config else ()
    left = tuple(block for block in (*host.still_loaded, *before) if not _is_among(block, config))
    reloads = host.reloads_since_edit if left == host.still_loaded else 0
    host = replace(host, config=config, config_problem=None, config_read_for=broker, still_loaded=left)
    if not left or earlier is None or _has_restarted(earlier, broker):
        return replace(host, still_loaded=(), reloads_since_edit=0)
    if (broker.version or V2_1) >= V2_1:
        reloads += broker.reloads - earlier.reloads
    if reloads >= reloads_to_remove(host.removals_pending):
        # A reload goes by names alone, so a bridge that was edited stays as it was loaded.
        names = {block.name for block in config.bridges}
        return replace(host, still_loaded=tuple(block for block in left if block.name in names), reloads_since_edit=0)
    return replace(host, reloads_since_edit=reloads)


def reloads_to_remove(bridges: int) -> int:
    """Of the bridges that one reload should remove, Mosquitto 2.1 skips up to half."""
    return bridges.bit_length()


def _is_among(bridge: BridgeBlock, config: Handwritten) -> bool:
    return any(replace(block, place=bridge.place) == bridge for block in config.bridges)


def _has_restarted(earlier: BrokerState, broker: BrokerState) -> bool:
    """A young broker's uptime can hide a restart. Then the sign is that it reports no hand-written bridge any more."""
    return broker.restarts > earlier.restarts or (broker.connects > earlier.connects and not broker.unmanaged)
