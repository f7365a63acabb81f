"""Reading one host: its lock, the broker's process, our connections and the broker's own config."""

import asyncio
import contextlib
from dataclasses import replace

from bridges.address import Address
from bridges.drivers import DriverError
from bridges.mqtt.protocol import MqttError
from orchestrator.control.watch.hosts import Placing, is_to_try_relays
from orchestrator.control.watch.names import own_connections
from orchestrator.observe.host import Reading, after_reading
from orchestrator.observe.losses.discarded_queues import of_killed_relays
from orchestrator.runtime.registry import BrokerRegistry
from orchestrator.runtime.watch.monitor import BrokerMonitor
from orchestrator.waiting import all_of


async def inspect(monitor: BrokerMonitor, registry: BrokerRegistry, *, lock: bool) -> None:
    """Records what it finds in the registry. Raises DriverError, after that, if the host does not answer."""
    broker, name = monitor.observer.snapshot(), monitor.name
    reading, problem = Reading(broker, (registry.term, broker.connects, broker.connected)), None
    try:
        reading = await _with_lock(reading, monitor, lock=lock)
        reading = replace(reading, running=await monitor.driver.running())
        found = await monitor.driver.installed()
        installed, registry.renamed = own_connections(name, found, registry.renamed, registry.monitors, registry.fleet)
        review = await monitor.driver.review()
        reading = replace(reading, installed=installed, stale=review.outdated)
        for loss in of_killed_relays(installed[relay] for relay in sorted(review.killed.intersection(installed))):
            monitor.observer.report(loss)
    except DriverError as error:
        problem = error
    if broker.connected and not problem:
        reading = await _with_relay_check(reading, monitor, registry)
        try:
            reading = replace(reading, config=await monitor.driver.handwritten())
        except DriverError as error:
            reading = replace(reading, config_problem=str(error))
    await _record(reading, monitor, registry)
    if problem:
        raise problem


async def _with_lock(reading: Reading, monitor: BrokerMonitor, *, lock: bool) -> Reading:
    """The lock comes before the reading, so that no other daemon can change what we have read."""
    if not lock:
        await monitor.driver.unlock()
        return reading
    try:
        return replace(reading, locked=await monitor.driver.lock())
    except DriverError as error:
        return replace(reading, lock_problem=str(error))


async def _with_relay_check(reading: Reading, monitor: BrokerMonitor, registry: BrokerRegistry) -> Reading:
    entry = registry.entries.get(monitor.name)
    if not entry or not is_to_try_relays(entry, reading.broker, registry.host(monitor.name)):
        return reading
    try:
        if not any(connection.queues_on_disk for connection in (reading.installed or {}).values()):
            await monitor.driver.check_relays()
        return replace(reading, can_relay=True)
    except DriverError as error:
        with contextlib.suppress(MqttError):  # the cause may be that the broker has just gone
            await monitor.session.ping()
            return replace(reading, can_relay=False, relay_problem=str(error))
    return reading


async def _record(reading: Reading, monitor: BrokerMonitor, registry: BrokerRegistry) -> None:
    name, aliases = monitor.name, dict[Address, frozenset[Address]]()
    while registry.monitors.get(name) is monitor and reading.basis[0] == registry.term:
        host = after_reading(registry.hosts[name], reading, asyncio.get_running_loop().time())
        placing = Placing(name, host, registry.hosts, registry.entries)
        if not (unknown := sorted(placing.addresses - aliases.keys())):
            registry.hosts.update(placing.placed(aliases))
            return
        # Other hosts may be read meanwhile, so the placing begins again.
        aliases.update(zip(unknown, await all_of(map(registry.environment.aliases, unknown)), strict=True))
