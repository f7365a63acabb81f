"""Having a broker take up its file, without crashing it."""

import asyncio
from collections.abc import Collection

from bridges.connection import STATE_TOPIC, Connection
from bridges.drivers import DriverError
from orchestrator.control.state.actions import Unloading
from orchestrator.runtime.act.probing import Direction, crosses
from orchestrator.runtime.registry import BrokerRegistry
from orchestrator.runtime.watch.monitor import BrokerMonitor
from orchestrator.waiting import all_of

_RESTART_SECONDS = 30
_EXTRA_RELOADS = 3
_CONNECT_NOW_SECONDS = 0.5
_LOOKUP_SECONDS = 2
WILL_SECONDS = 2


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


async def connect_now(owner: BrokerMonitor, added: Collection[Connection], file: Collection[Connection]) -> None:
    """Mosquitto 2.1 dials a new bridge at the next full second, but one that is started on demand at once.

    The reload that follows leaves it connected, and makes it an ordinary bridge from its next reconnect on.
    """
    await owner.driver.write_bridges(file, on_demand=[connection.name for connection in added])
    await reload(owner)
    now, up = asyncio.get_running_loop().time, owner.observer.bridges.up
    deadline = now() + _CONNECT_NOW_SECONDS
    while (waiting := [connection for connection in added if not up.get(connection.name)]) and now() < deadline:
        await all_of(owner.send_probe(connection.name) for connection in waiting)
        await owner.news.until(lambda: all(up.get(connection.name) for connection in added), 0.01)


async def unload(owner: BrokerMonitor, unloading: Unloading, registry: BrokerRegistry) -> None:
    """Reloads until the bridges, which have left the owner's file, have left the broker as well.

    A removed bridge reports that it is down, but so does one that is only down. So the evidence is the broker's log of
    enough reloads. Without that log, it is that each bridge was up, and went down with them.
    """
    states, bridges, needed = owner.observer.bridges, unloading.peers, unloading.reloads
    logged, were_up = states.logged_reloads, all(map(states.up.get, bridges))
    for sent in range(1, needed + _EXTRA_RELOADS + 1):
        await reload(owner)
        is_enough = states.logged_reloads - logged >= needed or (were_up and bridges and sent >= needed)
        if is_enough and not any(map(states.up.get, bridges)):
            return
    if states.logged_reloads - logged < needed:
        raise DriverError(
            "a bridge that has left its file was not seen to stop; check apply.pid_file, "
            "and that the broker has `log_type information`"
        )
    # A removed bridge reports by its will, which access rules may refuse. Or it is loaded from another file.
    for bridge in list(filter(states.up.get, bridges)):
        peer = registry.monitor(bridges[bridge])
        if peer and peer.connected and await crosses(Direction(bridge, owner, peer), WILL_SECONDS):
            raise DriverError(f"the bridge {bridge} runs on after a reload; remove it from the config that has it")
        await owner.session.publish(STATE_TOPIC.format(bridge), b"0", retain=True)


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
        await all_of(owner.send_probe(name) for name in waiting)
        await asyncio.sleep(0.005 + waited)  # so that few are queued


async def restart(owner: BrokerMonitor) -> None:
    connects = owner.observer.connects
    await owner.driver.restart()
    if not await owner.news.until(lambda: owner.observer.connects > connects, _RESTART_SECONDS):
        raise DriverError("apply.restart_command ran, but the broker was not seen to restart")
