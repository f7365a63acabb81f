"""How connections are started and stopped on one host, in whichever mode each has. Whether to is not decided here."""

import asyncio
import contextlib
from collections.abc import Collection, Iterable

from bridges.connection import PROBE_TOPIC, STATE_TOPIC, Connection, Mode
from bridges.drivers import DriverError
from bridges.mosquitto.version import V2_1
from bridges.mqtt.protocol import MqttError
from orchestrator.control.state.actions import Start, Stop
from orchestrator.control.state.orphan import Orphan, OrphanKind
from orchestrator.observe.host import reloads_to_remove
from orchestrator.runtime.act.probes import FLUSH_SECONDS, Direction, crosses
from orchestrator.runtime.registry import BrokerRegistry
from orchestrator.runtime.watch.monitor import BrokerMonitor
from orchestrator.waiting import all_of

_RESTART_SECONDS = 30
_EXTRA_RELOADS = 3
_CONNECT_NOW_SECONDS = 0.5
_LOOKUP_SECONDS = 2
_WILL_SECONDS = 2
_FEW_LINES = 250


async def start(action: Start, owner: BrokerMonitor) -> None:
    """Whether the connections come up is left to a probe."""
    await all_of(_start_relay(connection, owner) for connection in action.coming if connection.mode is Mode.RELAY)
    if added := _in_file(action.coming):
        file, were_loaded = [*action.keep, *added], any(bridge.name in owner.observer.bridges.up for bridge in added)
        if action.connect_now and _may_connect_now(added, file):
            await _connect_now(owner, added, file)
        await owner.driver.write_bridges(file)
        if not await _is_dead(owner):
            await (_restart(owner) if added[0].mode is Mode.RESTART else reload(owner))
            if were_loaded:  # the file has marked those with new settings until now
                await owner.driver.write_bridges(file)


async def _start_relay(connection: Connection, owner: BrokerMonitor) -> None:
    oversize = owner.observer.oversize
    if any(name == connection.name for name, _ in oversize.dropped):
        await owner.driver.stop_relay(connection, keep_queue=True)  # only a new connection gets its window back
        oversize.on_start(connection.name)
        owner.observer.changed()
    await owner.driver.start_relay(connection)


async def stop(action: Stop, owner: BrokerMonitor, registry: BrokerRegistry) -> None:
    """Returns only when nothing can flow through them any more, and raises if that cannot be known."""
    await _flush_orphans(action.flush_first, registry)
    installed = registry.hosts[owner.name].installed or {}
    relays = (connection for connection in action.going if connection.mode is Mode.RELAY)
    await all_of(owner.driver.stop_relay(relay, keep_queue=relay.name in action.stranding) for relay in relays)
    unknown = sorted(action.names.difference(installed, action.stranding))
    await all_of(_stop_unknown_relay(name, owner) for name in unknown)
    if not action.removals:
        return
    if action.keep or _in_file(installed.values()):
        await owner.driver.write_bridges(action.keep)
    # Asked after the write, because a broker that starts later than this reads the new file.
    if await _is_dead(owner):
        return
    bridges: list[Connection | Orphan] = [
        *_in_file(action.going),
        *(orphan for orphan in action.orphans if orphan.kind is OrphanKind.BRIDGE),
    ]
    version = owner.observer.version or V2_1
    modes = {registry.entries[owner.name].mode(version), *(connection.mode for connection in action.going)}
    if bridges and Mode.RESTART in modes:
        await _restart(owner)
    elif version < V2_1 and any(orphan.kind is OrphanKind.BRIDGE for orphan in action.orphans):
        raise DriverError(
            f"it runs the bridge {bridges[-1].name}, which is in no file of ours; restart it to stop that"
        )
    else:
        await _unload(owner, bridges, reloads_to_remove(action.removals), registry)


async def reload(owner: BrokerMonitor) -> None:
    if owner.connected:
        await owner.session.ping()  # our own connection may have gone silent
    # Mosquitto writes its pid file, loads its database, and only then catches SIGHUP, which until then kills it.
    if not owner.connected:
        raise DriverError("it does not answer, and may be starting, so it was not signalled")
    await _lookups_end(owner)
    await owner.driver.reload()
    # A signal that comes during a reload is lost, so none is sent before this one has been acted on.
    await owner.settle()
    owner.observer.changed()


def _in_file(connections: Iterable[Connection]) -> list[Connection]:
    return [connection for connection in connections if connection.mode is not Mode.RELAY]


def _may_connect_now(added: Collection[Connection], file: Collection[Connection]) -> bool:
    """It takes a second reload, which a long file makes slow."""
    harmless = all(connection.mode is Mode.RELOAD and not connection.queues_on_owner for connection in added)
    return harmless and sum(len(connection.filters) for connection in file) <= _FEW_LINES


async def _connect_now(owner: BrokerMonitor, added: Collection[Connection], file: Collection[Connection]) -> None:
    """Mosquitto 2.1 dials a new bridge at the next full second, but one that is started on demand at once.

    The reload that follows leaves it connected, and makes it an ordinary bridge from its next reconnect on.
    """
    await owner.driver.write_bridges(file, on_demand=[connection.name for connection in added])
    await reload(owner)
    now, up = asyncio.get_running_loop().time, owner.observer.bridges.up
    deadline = now() + _CONNECT_NOW_SECONDS
    while (waiting := [connection for connection in added if not up.get(connection.name)]) and now() < deadline:
        await all_of(owner.session.publish(connection.probe_topic) for connection in waiting)
        await owner.news.until(lambda: all(up.get(connection.name) for connection in added), 0.01)


async def _flush_orphans(orphans: Collection[Orphan], registry: BrokerRegistry) -> None:
    """Their topics are not known, so any may feed any other, and it takes as many rounds as there are."""
    with contextlib.suppress(MqttError):
        ways = [Direction.of(orphan.name, orphan.owner, orphan.peer, registry) for orphan in orphans]
        ways += [way.reverse() for way in ways]
        for _ in orphans:
            if not all(await all_of(crosses(way, FLUSH_SECONDS) for way in ways if way.is_up)):
                return


async def _stop_unknown_relay(name: str, owner: BrokerMonitor) -> None:
    """For one that the broker reports, though the driver has not found its config."""
    connected = owner.observer.bridges.relays
    if not connected.get(name) or await owner.driver.stop_unknown_relay(name):
        return
    if not await owner.news.until(lambda: not connected.get(name), _WILL_SECONDS):
        raise DriverError(
            f"a relay with the client id {name} is connected, but its process was not found; stop the Mosquitto "
            "whose config has that id (the broker's log says where it connects from)"
        )


async def _unload(
    owner: BrokerMonitor, bridges: Collection[Connection | Orphan], needed: int, registry: BrokerRegistry
) -> None:
    """Reloads until the bridges, which have left the owner's file, have left the broker as well.

    A removed bridge reports that it is down, but so does one that is only down. So the evidence is the broker's log of
    enough reloads. Without that log, it is that each bridge was up, and went down with them.
    """
    states = owner.observer.bridges
    logged, were_up = states.logged_reloads, all(states.up.get(bridge.name) for bridge in bridges)
    for sent in range(1, needed + _EXTRA_RELOADS + 1):
        await reload(owner)
        is_enough = states.logged_reloads - logged >= needed or (were_up and bridges and sent >= needed)
        if is_enough and not any(states.up.get(bridge.name) for bridge in bridges):
            return
    if states.logged_reloads - logged < needed:
        raise DriverError(
            "a bridge that has left its file was not seen to stop; check apply.pid_file, "
            "and that the broker has `log_type information`"
        )
    # A removed bridge reports by its will, which access rules may refuse. Or it is loaded from another file.
    for bridge in [other for other in bridges if states.up.get(other.name)]:
        peer = registry.monitor(bridge.peer)
        if peer and peer.connected and await crosses(Direction(bridge.name, owner, peer), _WILL_SECONDS):
            raise DriverError(f"the bridge {bridge.name} runs on after a reload; remove it from the config that has it")
        await owner.session.publish(STATE_TOPIC.format(bridge.name), b"0", retain=True)


async def _is_dead(owner: BrokerMonitor) -> bool:
    """Not merely out of reach: its process is gone, and with it its bridges."""
    return not owner.connected and await owner.driver.running() is False


async def _lookups_end(owner: BrokerMonitor) -> None:
    """A reload frees each bridge that is down. An answer from DNS is then written to freed memory, and 2.1 crashes."""
    now, lookups = asyncio.get_running_loop().time, owner.observer.bridges.lookups
    began, under_way = now(), dict(lookups)
    # Later ones are not waited for: a bridge that is started on demand begins the next as soon as one fails.
    while waiting := [name for name, lookup in under_way.items() if lookups.get(name) is lookup]:
        if (waited := now() - began) > _LOOKUP_SECONDS:
            raise DriverError(
                "a bridge waits for DNS, and a reload now could crash it; check that it can look up its peers' names, "
                "and that it has `log_type information`"
            )
        # The broker looks for the answer only when woken, and such a bridge only when it has a message.
        await all_of(owner.session.publish(PROBE_TOPIC.format(name)) for name in waiting)
        await asyncio.sleep(0.005 + waited)  # so that few are queued


async def _restart(owner: BrokerMonitor) -> None:
    connects = owner.observer.connects
    await owner.driver.restart()
    if not await owner.news.until(lambda: owner.observer.connects > connects, _RESTART_SECONDS):
        raise DriverError("apply.restart_command ran, but the broker was not seen to restart")
