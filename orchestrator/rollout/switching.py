"""Starting and stopping the connections that one broker dials, in whichever mode each has."""

import asyncio
import time
from collections.abc import Collection, Iterable

from bridges.connection import PROBE_TOPIC, STATE_TOPIC, Connection, Mode
from bridges.drivers import Driver, DriverError
from orchestrator.discovery.collector import Collector
from orchestrator.waiting import all_of, until

_RESTART_SECONDS = 30
_EXTRA_RELOADS = 3
_HURRY_SECONDS = 0.5
_LOOKUP_SECONDS = 2
_FEW_LINES = 250


def driver_of(host: Collector) -> Driver:
    if host.driver is None:
        raise DriverError("it has no `apply` in the fleet file")
    return host.driver


def in_file(connections: Iterable[Connection]) -> list[Connection]:
    return [connection for connection in connections if connection.mode is not Mode.RELAY]


async def start(
    owner: Collector, coming: Collection[Connection], running: Collection[Connection], *, hurry: bool = False
) -> None:
    """`running` is all that the owner dials from now on. Whether the new ones connect is not awaited.

    `hurry` is for peers that are expected to answer: a hurried bridge that fails dials again without a pause.
    """
    driver = driver_of(owner)
    await all_of(driver.start_relay(connection) for connection in coming if connection.mode is Mode.RELAY)
    if added := in_file(coming):
        if hurry and owner.connected and _may_hurry(added, running):
            await _hurry(owner, added, in_file(running))
        await driver.write_bridges(in_file(running))
        if not await is_dead(owner):
            await (_restart(owner) if added[0].mode is Mode.RESTART else reload(owner))


def _may_hurry(added: Collection[Connection], running: Collection[Connection]) -> bool:
    """It takes a second reload, which would arm a new queue, and which a long file makes slow."""
    harmless = all(each.mode is Mode.RELOAD and not each.queues_on_owner for each in added)
    return harmless and sum(len(each.filters) for each in running) <= _FEW_LINES


async def _hurry(owner: Collector, added: Collection[Connection], running: Collection[Connection]) -> None:
    """Mosquitto 2.1 dials a new bridge at the next full second, but one that is started on demand at once.

    The reload that follows leaves it connected, and makes it an ordinary bridge from its next reconnect on.
    """
    await driver_of(owner).write_bridges(running, on_demand=[each.name for each in added])
    await reload(owner)
    deadline = time.monotonic() + _HURRY_SECONDS
    while (waiting := [each for each in added if not owner.bridges.get(each.name)]) and time.monotonic() < deadline:
        await all_of(owner.session.publish(each.probe_topic) for each in waiting)
        await asyncio.sleep(0.01)


async def stop(owner: Collector, going: Collection[Connection], running: Collection[Connection]) -> None:
    """Returns only when nothing can flow through them any more, and raises if that cannot be known."""
    driver = driver_of(owner)
    await all_of(driver.stop_relay(connection) for connection in going if connection.mode is Mode.RELAY)
    if removed := in_file(going):
        await driver.write_bridges(in_file(running))
        # Asked after the write: a broker that starts later than this reads the new file.
        if await is_dead(owner):
            return
        if any(connection.mode is Mode.RESTART for connection in removed):
            await _restart(owner)
        else:
            await unload(owner, [connection.name for connection in removed])


async def unload(owner: Collector, names: Collection[str]) -> None:
    """Reloads until the named bridges, which have left the owner's file, have left the broker as well."""
    # Of the bridges that one reload should remove, Mosquitto 2.1 skips up to half.
    needed, logged = len(names).bit_length(), owner.bridges.logged_reloads
    for done in range(1, needed + _EXTRA_RELOADS + 1):
        await reload(owner)
        if done >= needed and not any(map(owner.bridges.get, names)):
            return
    # A removed bridge says so by its will, which access rules may refuse. Then the broker's log is the evidence.
    if owner.bridges.logged_reloads - logged < needed + _EXTRA_RELOADS:
        raise DriverError(
            "a bridge that has left its file was not seen to stop; check apply.pid_file, "
            "and that the broker has `log_type information`"
        )
    await all_of(owner.session.publish(STATE_TOPIC.format(name), b"0", retain=True) for name in names)


async def is_dead(host: Collector) -> bool:
    """Not merely out of reach: its process is gone, and with it its bridges."""
    return not host.connected and host.driver is not None and await host.driver.running() is False


async def reload(owner: Collector) -> None:
    # Mosquitto writes its pid file, loads its database, and only then catches SIGHUP, which until then kills it.
    if not owner.connected:
        raise DriverError("it does not answer, and may be starting, so it was not signalled")
    await _lookups_end(owner)
    owner.bridges.on_reload()
    await driver_of(owner).reload()
    # A signal that comes during a reload is lost, so none is sent before this one has been acted on.
    await owner.settle()


async def _lookups_end(owner: Collector) -> None:
    """A reload frees each bridge that is down. An answer from DNS is then written to freed memory, and 2.1 crashes."""
    began, under_way = time.monotonic(), dict(owner.bridges.lookups)
    # Later ones are not waited for: a bridge that is started on demand begins the next as soon as one fails.
    while waiting := [name for name, lookup in under_way.items() if owner.bridges.lookups.get(name) is lookup]:
        if (waited := time.monotonic() - began) > _LOOKUP_SECONDS:
            raise DriverError(
                "a bridge waits for DNS, and a reload now could crash it; check that it can look up its peers' names, "
                "and that it has `log_type information`"
            )
        # The broker looks for the answer only when woken, and such a bridge only when it has a message.
        await all_of(owner.session.publish(PROBE_TOPIC.format(name)) for name in waiting)
        await asyncio.sleep(0.005 + waited)  # so that few are queued


async def _restart(owner: Collector) -> None:
    sessions = owner.sessions
    await driver_of(owner).restart()
    if not await until(lambda: owner.connected and owner.sessions > sessions, _RESTART_SECONDS):
        raise DriverError("apply.restart_command ran, but the broker was not seen to restart")
