"""Evidence about a connection, from messages on the topic that it alone carries."""

import asyncio
from collections.abc import Collection, Iterable
from functools import partial
from itertools import count
from typing import NamedTuple

from bridges.connection import Connection, Mode
from bridges.drivers import DriverError
from bridges.mqtt.protocol import MqttError
from orchestrator.control.evidence.markers import in_rounds, markers
from orchestrator.control.state.actions import End
from orchestrator.runtime.registry import BrokerRegistry
from orchestrator.runtime.watch.monitor import BrokerMonitor
from orchestrator.waiting import all_of

FLUSH_SECONDS = 10
CONNECT_SECONDS = 4
_SILENCE_SECONDS = 3
_RESEND_SECONDS = 0.25
_NUDGE_SECONDS = 0.02
_MOST_NUDGES_A_SECOND = 200
_LEAST_ATTEMPTS = 6  # while we lag behind a broker's log, one attempt can outlast the deadline


class Direction(NamedTuple):
    """One way through a connection."""

    name: str
    source: BrokerMonitor
    target: BrokerMonitor

    @property
    def is_up(self) -> bool:
        return all(end.observer.bridges.up.get(self.name) for end in (self.source, self.target))

    def reverse(self) -> "Direction":
        return Direction(self.name, self.target, self.source)

    async def comes_back(self) -> None:
        """Waits for a connection that we have just interrupted."""
        for end in (self.source, self.target):
            await end.session.ping()  # by then we have heard that it went down
            await end.news.until(partial(end.observer.bridges.up.get, self.name), CONNECT_SECONDS)


def leaving(connection: Connection, source: str, registry: BrokerRegistry) -> Direction:
    return Direction(connection.name, registry.require(source), registry.require(connection.other_end(source)))


async def crosses(way: Direction, seconds: float) -> bool:
    """Whether a probe got through while the connection stayed up. If so, all that was queued before it has too.

    Raises MqttError if either end cannot be reached.
    """
    now = asyncio.get_running_loop().time
    deadline = now() + seconds
    with way.target.expecting() as (payload, arrivals):
        for attempt in count():
            await way.source.send_probe(way.name, payload)
            if await way.target.news.until(lambda: arrivals, _RESEND_SECONDS):
                break
            await way.target.session.ping()
            if arrivals or not way.is_up or (attempt >= _LEAST_ATTEMPTS and now() > deadline):
                break
        return bool(arrivals)


async def flush_rounds(rounds: Iterable[Iterable[End]], registry: BrokerRegistry) -> None:
    async def send(connection: Connection, source: str) -> None:
        if not await crosses(leaving(connection, source, registry), FLUSH_SECONDS):
            raise MqttError(f"the route from {source} to {connection.other_end(source)} could not be flushed")

    for hops in rounds:
        await all_of(send(*hop) for hop in hops)


async def flush(connections: Collection[Connection], registry: BrokerRegistry) -> None:
    """Returns once all that was published so far has made its last hop over these connections."""
    await flush_rounds(in_rounds(markers(connections, ())), registry)


class Prover:
    """Sees connections come up and carry a probe each way."""

    def __init__(self, registry: BrokerRegistry) -> None:
        self._registry = registry
        self._waiting = 0
        self._slots = asyncio.Semaphore(64)

    async def prove(self, connection: Connection) -> None:
        """Raises DriverError with the cause if it does not work, and MqttError if an end cannot be reached."""
        way = leaving(connection, connection.owner, self._registry)
        if connection.stranded and not way.is_up:
            await _ask_if_up(connection, way)
        if not await self._comes_up(connection, way):
            raise DriverError(await _why_not_up(connection, way.source))
        async with self._slots:
            works = all(await all_of(crosses(direction, CONNECT_SECONDS) for direction in (way, way.reverse())))
        if not works and way.is_up:
            raise DriverError(
                f"its bridge to {connection.peer} is up, but carries no probe; check the brokers' access rules"
            )
        if not works:
            raise DriverError(f"its bridge to {connection.peer} connects, but does not stay up; see the broker's log")

    async def _comes_up(self, connection: Connection, way: Direction) -> bool:
        """An idle 2.1 broker sleeps through the second at which a new bridge is due to connect, so it is kept awake."""
        now, is_bridge = asyncio.get_running_loop().time, connection.mode is Mode.RELOAD
        deadline = now() + CONNECT_SECONDS
        if is_bridge and not way.is_up:
            await way.source.send_probe(way.name)  # for one that dials only on demand
        self._waiting += 1
        try:
            for attempt in count():
                if way.is_up or (attempt >= _LEAST_ATTEMPTS and now() > deadline):
                    break
                # Once the owner is connected, only the peer's report is missing.
                awaited = way.target if way.source.observer.bridges.up.get(way.name) else way.source
                pause = max(_NUDGE_SECONDS, self._waiting / _MOST_NUDGES_A_SECOND) if is_bridge else _RESEND_SECONDS
                if not await awaited.news.until(partial(awaited.observer.bridges.up.get, way.name), pause):
                    await awaited.session.ping()
        finally:
            self._waiting -= 1
        return way.is_up


async def is_heard(way: Direction, payload: bytes, arrivals: list[float]) -> bool:
    """At QoS 0 a heartbeat takes no place in a queue, and does not wait behind one."""
    await way.source.send_probe(way.name, payload, qos=0)
    if not await way.target.news.until(lambda: arrivals, _SILENCE_SECONDS):
        await way.target.session.ping()  # we may merely be behind in reading
    return bool(arrivals)


async def _ask_if_up(connection: Connection, way: Direction) -> None:
    """A relay that empties a queue clears every retain flag, its state's too. So we may have missed its report."""
    with way.target.expecting() as (payload, arrivals):
        if await is_heard(way, payload, arrivals):
            for end in (way.source, way.target):
                end.observer.bridges.on_heard(connection.name)
                end.observer.changed()


async def _why_not_up(connection: Connection, owner: BrokerMonitor) -> str:
    if connection.name not in owner.observer.bridges.up and connection.mode is not Mode.RELAY:
        return (
            "its bridges are written but not active; check that its config has an include_dir line for "
            "apply.include_dir, and that apply.pid_file is its own"
        )
    cause = "see the broker's log, and whether the access rules let bridges report their state"
    try:
        await owner.driver.try_login(connection.peer, connection.peer_address)
    except DriverError as error:
        cause = str(error)
    return f"its bridge to {connection.peer} at {connection.peer_address} does not connect: {cause}"
