"""The actions on a broker's host. Whatever comes of a change, the host is then read, and not assumed."""

import contextlib
from collections.abc import Awaitable, Collection
from dataclasses import replace

from bridges.connection import Connection, Mode, names_of
from bridges.drivers import DriverError
from bridges.mqtt.protocol import MqttError
from orchestrator.control.retained.guard import Guard
from orchestrator.control.state.actions import Inspect, Start, Stop
from orchestrator.control.state.handover import Handover
from orchestrator.control.state.orphan import Orphan
from orchestrator.runtime.act import reloading
from orchestrator.runtime.act.probing import FLUSH_SECONDS, Direction, crosses
from orchestrator.runtime.act.retained.guard import Guarding
from orchestrator.runtime.act.tools import Tools
from orchestrator.runtime.registry import BrokerRegistry
from orchestrator.runtime.watch.inspection import inspect
from orchestrator.runtime.watch.monitor import BrokerMonitor
from orchestrator.waiting import all_of


async def read(action: Inspect, tools: Tools) -> None:
    monitor = tools.registry.require(action.broker)
    with contextlib.suppress(MqttError):
        await all_of(monitor.send_probe(asleep.name) for asleep in action.wake if monitor.connected)
    await inspect(monitor, tools.registry, lock=action.lock)


async def start(action: Start, tools: Tools) -> None:
    """Whether the connections come up is left to a probe."""
    registry, owner = tools.registry, tools.registry.require(action.broker)
    host = registry.hosts[owner.name]
    registry.hosts[owner.name] = replace(host, stopped=host.stopped - names_of(action.coming))
    guarding = Guarding(Guard(action.flowing, Handover(action.guarded, action.guarded), ()), registry)
    async with contextlib.aclosing(guarding):
        if action.guarded:
            await guarding.prepare()
            await guarding.sync()
        await _then_read(owner, _start(action, owner, host.installed or ()), registry)
        if action.guarded:
            await guarding.finish(action.flowing, restarted=action.guarded)
    host = registry.host(owner.name)
    if host.answered and (lost := [connection.name for connection in action.coming if not host.runs(connection)]):
        raise DriverError(f"its host does not report {lost[0]} after it was started")


async def stop(action: Stop, tools: Tools) -> None:
    """Returns only when nothing can flow through them any more, and raises if that cannot be known."""
    registry, owner, term = tools.registry, tools.registry.require(action.broker), tools.registry.term
    await _then_read(owner, _stop(action, owner, registry), registry)
    if registry.monitors.get(owner.name) is not owner or term != registry.term:
        return
    host = registry.hosts[owner.name]
    if not host.answered:
        raise DriverError("its host could not be read after a stop")
    if left := sorted(action.names.intersection(host.installed or ())):
        raise DriverError(f"its host still reports {left[0]} after it was removed")
    kept = (host.kept - action.names) | action.stranding
    registry.hosts[owner.name] = replace(host, stopped=host.stopped | action.names, kept=kept)


async def _then_read(owner: BrokerMonitor, change: Awaitable[None], registry: BrokerRegistry) -> None:
    term, error = registry.term, None
    try:
        await change
    except (MqttError, DriverError) as caught:
        error = caught
    if term == registry.term:
        with contextlib.suppress(DriverError):
            await inspect(owner, registry, lock=True)
    if error:
        raise error


async def _start(action: Start, owner: BrokerMonitor, installed: Collection[str]) -> None:
    async def start_relay(connection: Connection) -> None:
        if connection.name in action.clogged:
            await owner.driver.stop_relay(connection, keep_queue=True)
            owner.observer.oversize.on_start(connection.name)
            owner.observer.changed()
        await owner.driver.start_relay(connection)

    await all_of(start_relay(connection) for connection in action.coming if connection.mode is Mode.RELAY)
    if added := action.bridges:
        file = [*action.keep, *added]
        were_there = any(bridge.name in owner.observer.bridges.up or bridge.name in installed for bridge in added)
        if action.connect_now:
            await reloading.connect_now(owner, added, file)
        await owner.driver.write_bridges(file)
        if not await _is_dead(owner):
            await (reloading.restart if action.restarts else reloading.reload)(owner)
            if were_there:  # the file has marked those with new settings until now
                await owner.driver.write_bridges(file)


async def _stop(action: Stop, owner: BrokerMonitor, registry: BrokerRegistry) -> None:
    await _flush_orphans(action.flush_first, registry)
    relays = (connection for connection in action.going if connection.mode is Mode.RELAY)
    await all_of(owner.driver.stop_relay(relay, keep_queue=relay.name in action.stranding) for relay in relays)
    await all_of(_stop_unknown_relay(name, owner) for name in sorted(action.unknown))
    if not (unloading := action.unloading):
        return
    if unloading.file is not None:
        await owner.driver.write_bridges(unloading.file)
    # Asked after the write, because a broker that starts later than this reads the new file.
    if await _is_dead(owner):
        return
    if unloading.obstacle:
        raise DriverError(unloading.obstacle)
    await (reloading.restart(owner) if unloading.restarts else reloading.unload(owner, unloading, registry))


async def _flush_orphans(orphans: Collection[Orphan], registry: BrokerRegistry) -> None:
    """Their topics are not known, so any may feed any other, and it takes as many rounds as there are."""
    with contextlib.suppress(MqttError):
        ways = [Direction(orphan.name, *map(registry.require, (orphan.owner, orphan.peer))) for orphan in orphans]
        ways += [way.reverse() for way in ways]
        for _ in orphans:
            if not all(await all_of(crosses(way, FLUSH_SECONDS) for way in ways if way.is_up)):
                return


async def _stop_unknown_relay(name: str, owner: BrokerMonitor) -> None:
    """For one that the broker reports, though the driver has not found its config."""
    connected = owner.observer.bridges.relays
    if not connected.get(name) or await owner.driver.stop_unknown_relay(name):
        return
    if not await owner.news.until(lambda: not connected.get(name), reloading.WILL_SECONDS):
        raise DriverError(
            f"a relay with the client id {name} is connected, but its process was not found; stop the Mosquitto "
            "whose config has that id (the broker's log says where it connects from)"
        )


async def _is_dead(owner: BrokerMonitor) -> bool:
    """Not merely out of reach: its process is gone, and with it its bridges."""
    return not owner.connected and await owner.driver.running() is False
