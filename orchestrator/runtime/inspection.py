"""Reading one host: its lock, the broker's process, our connections and the broker's own config."""

import asyncio
import contextlib
from dataclasses import replace

from bridges.address import Address
from bridges.drivers import DriverError
from bridges.mosquitto.handwritten import BridgeBlock
from bridges.mosquitto.version import V2_1
from bridges.mqtt.protocol import MqttError
from orchestrator.observe.host import Reading, after_reading
from orchestrator.planning.view import UnmanagedBridge
from orchestrator.runtime.monitor import BrokerMonitor
from orchestrator.runtime.registry import BrokerRegistry
from orchestrator.waiting import all_of


async def inspect(monitor: BrokerMonitor, registry: BrokerRegistry, *, lock: bool) -> None:
    """Records what it finds in the registry. Raises DriverError, after that, if the host does not answer."""
    broker, name = monitor.observer.snapshot(), monitor.name
    reading, problem = Reading(broker, (registry.term, broker.connects, broker.connected)), None
    try:
        reading = await _with_lock(reading, monitor, lock=lock)
        reading = replace(reading, running=await monitor.driver.running())
        reading = replace(reading, installed=registry.own_connections(name, await monitor.driver.installed()))
    except DriverError as error:
        problem = error
    if not problem:
        reading = replace(reading, outdated=monitor.driver.is_outdated)
    if broker.connected and not problem:
        reading = await _with_relay_check(reading, monitor, registry)
        try:
            reading = replace(reading, config=await monitor.driver.handwritten())
        except DriverError as error:
            reading = replace(reading, config_problem=str(error))
    before = registry.hosts[name] if registry.monitors.get(name) is monitor else None
    if before:
        blocks = [*(reading.config.bridges if reading.config else ()), *(each.bridge for each in before.unmanaged)]
        placed = await _place(name, blocks, registry)
        if registry.monitors.get(name) is monitor and reading.basis[0] == registry.term:
            host = after_reading(registry.hosts[name], reading, asyncio.get_running_loop().time())
            loaded = (*(host.config.bridges if host.config else ()), *host.still_loaded)
            registry.hosts[name] = replace(host, unmanaged=tuple(placed[each] for each in loaded))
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
    """A 2.1 broker can do without relays. So it is asked whether it can run them before it is given any."""
    entry, host = registry.entries.get(monitor.name), registry.hosts.get(monitor.name)
    if not (entry and entry.apply and host) or entry.apply.mode or host.can_relay:
        return reading
    if (reading.broker.version or V2_1) < V2_1:
        return reading
    try:
        if not any(each.queues_on_disk for each in (reading.installed or {}).values()):
            await monitor.driver.check_relays()
        return replace(reading, can_relay=True)
    except DriverError as error:
        with contextlib.suppress(MqttError):  # the cause may be that the broker has just gone
            await monitor.session.ping()
            return replace(reading, can_relay=False, relay_problem=str(error))
    return reading


async def _place(owner: str, blocks: list[BridgeBlock], registry: BrokerRegistry) -> dict[BridgeBlock, UnmanagedBridge]:
    """Finds out which brokers of the fleet the hand-written bridges dial, under whatever name or address."""
    if not blocks:
        return {}
    listening = [
        (name, address)
        for name, each in registry.entries.items()
        for address in (each.address, each.addresses.datacenter, each.addresses.remote)
        if address
    ]
    dialled = {address for each in blocks for address in each.addresses}
    ports = {address.port for address in dialled}
    addresses = sorted(dialled | {address for _, address in listening if address.port in ports})
    aliases = dict(zip(addresses, await all_of(map(registry.environment.aliases, addresses)), strict=True))

    def broker_at(address: Address) -> str:
        return next((name for name, own in listening if aliases[address] & aliases.get(own, set())), str(address))

    return {each: UnmanagedBridge(owner, tuple(map(broker_at, each.addresses)), each) for each in blocks}
