"""Bringing the ledger and the hosts back into agreement, after a crash or somebody else's doing."""

import contextlib
import logging
import time
from collections.abc import Callable, Iterable, Mapping

from bridges.connection import NAME, Connection, Mode
from bridges.drivers import DriverError
from bridges.mqtt import sessions
from bridges.mqtt.protocol import MqttError
from orchestrator.discovery.collector import Collector
from orchestrator.rollout import switching
from orchestrator.rollout.ledger import MAY_FLOW, Ledger, Phase
from orchestrator.rollout.probes import Hosts, is_up
from orchestrator.waiting import Backoff, all_of
from orchestrator.words import count

log = logging.getLogger(__name__)


async def installed_on(hosts: Iterable[Collector]) -> dict[str, list[Connection]]:
    """What each host runs, for those that can say."""

    async def ask(host: Collector) -> dict[str, list[Connection]]:
        try:
            found = await host.driver.installed() if host.driver else []
        except DriverError as error:
            if host.connected:  # otherwise its absence has been reported
                log.warning("The bridges of %s could not be read: %s.", host.name, error)
            return {}
        return {host.name: found}

    return {name: found for answer in await all_of(map(ask, hosts)) for name, found in answer.items()}


def adopted(ledger: Ledger, installed: Mapping[str, list[Connection]]) -> Ledger:
    """The ledger with every connection that runs. It lacks some only if it was lost, or is an old copy."""
    running = [connection for connections in installed.values() for connection in connections]
    unknown = [connection for connection in running if ledger.phase_of(connection) not in MAY_FLOW]
    if not unknown:
        return ledger
    # An old copy also lists connections that have since been replaced. To start them again could loop.
    stale = [each for each in ledger.having(*MAY_FLOW, Phase.ARRIVING) if each.owner in installed]
    return ledger.moved(stale, Phase.GONE).moved(running, Phase.LIVE)


async def sweep(host: Collector, ledger: Ledger, is_accounted_for: Callable[[str], bool]) -> None:
    """Removes what is left on a broker of connections that neither the ledger nor their owner's host knows."""
    found = filter(None, map(NAME.fullmatch, {*host.bridges, *host.table.clients()}))
    strays = {name[0]: name["owner"] for name in found if name[0] not in ledger and is_accounted_for(name["owner"])}
    try:
        if loaded := [name for name, owner in strays.items() if owner == host.name and host.bridges.get(name)]:
            await switching.unload(host, loaded)
        for name in strays:
            await sessions.clear(name, host.endpoint)
    except (MqttError, DriverError) as error:
        log.warning("%s holds sessions of ours that nothing uses, and they could not be removed: %s.", host.name, error)
    else:
        if strays:
            log.info("Removed %s from %s, because nothing uses them.", count(len(strays), "old session"), host.name)


class Reviver:
    """Finds live connections that are down because they are not running, not because a peer or a link is."""

    def __init__(self) -> None:
        self._backoff: dict[str, Backoff] = {}

    async def missing(self, ledger: Ledger, hosts: Hosts) -> list[Connection]:
        now = time.monotonic()
        down = [c for c in ledger.having(Phase.LIVE) if hosts[c.owner].connected and not is_up(c, hosts)]
        self._backoff = {c.name: self._backoff.get(c.name) or Backoff(1, 60).failed(now) for c in down}
        due = [connection for connection in down if self._backoff[connection.name].is_over(now)]
        installed = await installed_on(hosts[owner] for owner in {connection.owner for connection in due})
        for connection in due:
            self._backoff[connection.name].failed(now)
            # A crash may have left it as it was while it started: dialling only when there is a probe.
            with contextlib.suppress(MqttError):
                for _ in range(3 * (connection.mode is Mode.RELOAD and not connection.outgoing)):
                    await hosts[connection.owner].session.publish(connection.probe_topic)
        return [
            connection
            for connection in due
            if connection not in installed.get(connection.owner, ())
            # A bridge that was loaded has said at least that it is down.
            or (connection.mode is Mode.RELOAD and connection.name not in hosts[connection.owner].bridges)
        ]
