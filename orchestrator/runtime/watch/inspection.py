"""Reading one host: its lock, the broker's process, our connections and the broker's own config."""

import asyncio
import contextlib
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace

from bridges.address import Address
from bridges.connection import Connection, Mode
from bridges.drivers import DriverError
from bridges.mosquitto.version import V2_1
from bridges.mqtt.protocol import MqttError
from orchestrator.fleet.model import Broker
from orchestrator.observe.host import Reading, after_reading
from orchestrator.observe.losses.record import Loss
from orchestrator.observe.snapshot import HostState
from orchestrator.planning.view import UnmanagedBridge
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
        installed, review = (
            registry.own_connections(name, await monitor.driver.installed()),
            await monitor.driver.review(),
        )
        reading = replace(reading, installed=installed, stale=review.outdated)
        for relay in sorted(review.killed.intersection(installed)):
            if installed[relay].may_queue:
                monitor.observer.report(_of_a_killed_relay(installed[relay]))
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


def _of_a_killed_relay(connection: Connection) -> Loss:
    link = "/".join(connection.link)
    what = f"The relay of the link {link} was killed, and lost what it had queued in its last few seconds"
    return Loss(
        "relay-killed", link, what, f"See what ended it on the host of {connection.owner}; SIGTERM loses nothing."
    )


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
    """A 2.1 broker can do without relays if its peers dial it. So it is asked before it is given any."""
    entry, host = registry.entries.get(monitor.name), registry.hosts.get(monitor.name)
    if not (entry and entry.apply and host) or entry.apply.mode in (Mode.RELAY, Mode.RESTART) or host.can_relay:
        return reading
    if (reading.broker.version or V2_1) < V2_1:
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
    """Also finds out which brokers of the fleet the hand-written bridges dial, under whatever name or address.

    A bridge may dial another of a broker's listeners than we do. So this host's config can place other hosts' bridges.
    """
    name, aliases = monitor.name, dict[Address, frozenset[Address]]()
    while registry.monitors.get(name) is monitor and reading.basis[0] == registry.term:
        before = registry.hosts[name]
        host = after_reading(before, reading, asyncio.get_running_loop().time())
        blocks = {name: [*(host.config.bridges if host.config else ()), *host.still_loaded]}
        if _ports(host) != _ports(before):
            others = ((other, state) for other, state in registry.hosts.items() if other != name and state.unmanaged)
            blocks |= {other: [bridge.bridge for bridge in state.unmanaged] for other, state in others}
        dialled = {address for own in blocks.values() for block in own for address in block.addresses}
        listening = _listening(registry.entries, registry.hosts | {name: host}, dialled) if dialled else []
        if unknown := sorted(dialled.union(address for _, address in listening) - aliases.keys()):
            aliases.update(zip(unknown, await all_of(map(registry.environment.aliases, unknown)), strict=True))
            continue  # other hosts may have been read meanwhile
        registry.hosts[name] = host
        for owner, own in blocks.items():
            placed = (
                UnmanagedBridge(
                    owner, tuple(_broker_at(address, listening, aliases) for address in block.addresses), block
                )
                for block in own
            )
            registry.hosts[owner] = replace(registry.hosts[owner], unmanaged=tuple(placed))
        return


def _ports(host: HostState) -> list[int]:
    listed = host.config.options.get("listeners", "").split() if host.config else ()
    return [int(name) for name in listed if name.isdecimal() and len(name) < 6]


def _listening(
    entries: Mapping[str, Broker], hosts: Mapping[str, HostState], dialled: Collection[Address]
) -> list[tuple[str, Address]]:
    """The brokers' addresses that have one of the dialled ports. Those of the fleet file come first."""
    given = [
        (name, address)
        for name, broker in entries.items()
        for address in (broker.address, broker.addresses.datacenter, broker.addresses.remote)
        if address
    ]
    others = [(name, address._replace(port=port)) for name, address in given for port in _ports(hosts[name])]
    ports = {address.port for address in dialled}
    return [(name, address) for name, address in (*given, *others) if address.port in ports]


def _broker_at(
    address: Address, listening: Iterable[tuple[str, Address]], aliases: Mapping[Address, frozenset[Address]]
) -> str:
    return next((name for name, own in listening if aliases[address] & aliases[own]), str(address))
