"""The sessions of a `Guard`: they show it the brokers' retained values, and publish its corrections."""

import asyncio
import contextlib
import logging
from collections.abc import Awaitable, Callable, Collection, Iterable
from dataclasses import replace
from functools import partial

from bridges.connection import RELAY_NEAR_SUFFIX, STATE_TOPIC, Connection
from bridges.limits import BrokerLimits
from bridges.mqtt.message import Message
from bridges.mqtt.protocol import MqttError, Session
from bridges.mqtt.retained import read_retained
from orchestrator.control.retained.guard import Guard
from orchestrator.control.retained.history import Paths
from orchestrator.control.retained.interest import covering
from orchestrator.control.retained.pacing import carrying, in_batches
from orchestrator.runtime.act.probing import flush, leaving
from orchestrator.runtime.act.retained.publishing import REPAIR_ROUNDS, restore
from orchestrator.runtime.act.retained.reading import crossings, too_many
from orchestrator.runtime.registry import BrokerRegistry
from orchestrator.waiting import all_of
from orchestrator.words import count

log = logging.getLogger(__name__)
_MAX_BYTES = 256 * 2**20


class Guarding:
    """For one change: `prepare` before staging, `sync` once the old connections are gone, `finish`, and `aclose`.

    None raises. After one has failed, the change goes on unguarded.
    """

    def __init__(self, guard: Guard, registry: BrokerRegistry) -> None:
        self._guard, self._registry, self._now = guard, registry, asyncio.get_running_loop().time
        self._sessions: dict[str, Session] = {}
        self._stack, self._is_closed, self._bytes = contextlib.AsyncExitStack(), False, 0

    async def prepare(self) -> None:
        await self._attempt(self._prepare)

    async def sync(self) -> None:
        await self._attempt(self._sync)

    async def finish(self, after: Collection[Connection], restarted: Collection[Connection] = ()) -> None:
        await self._attempt(partial(self._finish, after, restarted))

    async def aclose(self) -> None:
        self._is_closed = True
        await self._stack.aclose()

    async def _attempt(self, step: Callable[[], Awaitable[None]]) -> None:
        try:
            if not self._is_closed:
                await step()
        except MqttError as error:
            log.warning("Retained values are not guarded during this change: %s.", error)
            await self.aclose()

    async def _prepare(self) -> None:
        guard, registry = self._guard, self._registry
        retained = await all_of(
            registry.require(end).retained_topics(guard.hulls) for end in self._ends(guard.changing)
        )
        if not (filters := guard.filters_to_watch(retained)):
            return
        routes = carrying(filters, (*guard.before, *guard.new))
        await all_of(self._watch(broker, filters) for broker in self._ends(routes))
        observed = registry.seen()
        await all_of(self._remove_expired(route) for route in routes if guard.may_hold_expired(route, observed))
        overflowing = {broker: registry.require(broker).observer.traffic.overflowing for broker in guard.watched}
        guard.find_stale(registry.seen(), overflowing)
        await self._flush(guard.before, {topic for topic, _ in guard.stale})
        observed = registry.seen()
        await all_of(self._find_stuck(route) for route in routes if guard.is_cut(route, observed))
        for broker in guard.watched:
            host = registry.host(broker)
            registry.hosts[registry.require(broker).name] = replace(host, crowded=guard.crowded(broker, host))

    async def _sync(self) -> None:
        await self._catch_up()
        self._guard.settle()
        for topic, broker in self._guard.stale:
            if self._guard.histories[topic].newest is None:
                await self._repeat_deletion(topic)
            if newest := self._guard.update_for(topic, broker):
                await self._publish(broker, newest)

    async def _finish(self, after: Collection[Connection], restarted: Collection[Connection]) -> None:
        for connection in restarted:
            await leaving(connection, connection.owner, self._registry).comes_back()
        guard, paths = self._guard, Paths(self._working(after))
        for _ in range(REPAIR_ROUNDS):
            await self._catch_up()
            await self._flush(after, topics := guard.eventful())
            newest = {topic: guard.histories[topic].newest for topic in topics}
            if guard.overtaken(newest, paths):  # a value that is still on its way is no reason to publish it again
                await self._flush(after, topics)
            if not (corrections := guard.overtaken(newest, paths) or guard.lost_expiries(self._now())):
                break
            for number, batch in enumerate(in_batches(sorted(corrections))):
                if number:
                    await self._flush(after, batch)
                await all_of(
                    self._publish(broker, message)
                    for broker, message, replaced in map(corrections.__getitem__, batch)
                    if guard.histories[message.topic].latest.get(broker) is replaced
                )
        for broker, held in guard.cut_off(after).items():
            discovery = self._registry.require(broker).observer.discovery
            if discovery.hold(covering(held, discovery.demand.rules.guarded)):
                log.info("%s keeps receiving %s, of which it holds retained copies.", broker, count(len(held), "topic"))

    async def _watch(self, broker: str, filters: Collection[str]) -> None:
        monitor = self._registry.require(broker)
        link = monitor.connect(monitor.reader_id(), partial(self._on_message, broker))
        session = await self._stack.enter_async_context(link)
        names = [connection.name for connection in self._guard.new if broker in connection.ends]
        states = [STATE_TOPIC.format(name + suffix) for name in names for suffix in ("", RELAY_NEAR_SUFFIX)]
        if not await session.subscribe(*filters, retained=False) or not await session.subscribe(*states):
            raise MqttError(f"{broker} refused to show them")

        # A value that has come live is at least as new as the stored one.
        def on_stored(message: Message) -> None:
            if broker not in self._guard.histories[message.topic].latest:
                self._on_message(broker, message)

        if not await read_retained(monitor.connect, monitor.reader_id(), filters, on_stored):
            raise too_many(broker)
        await session.ping()
        self._sessions[broker] = session
        self._guard.watched[broker] = self._registry.seen().limits(broker) or BrokerLimits()

    def _on_message(self, broker: str, message: Message) -> None:
        if message.topic.startswith("$SYS/"):
            self._guard.is_replaying |= message.payload == b"1"
        elif message.retained:
            self._bytes += len(message.payload) + 1_000
            if self._bytes > _MAX_BYTES:
                raise MqttError(f"they come to more than {_MAX_BYTES >> 20} MiB")
            self._guard.on_value(broker, message, self._now())

    async def _remove_expired(self, connection: Connection) -> None:
        for source in connection.ends:
            if (unmatched := self._guard.unmatched(connection, source)).held:
                gone = self._guard.expired(unmatched, await crossings(connection, self._registry))
                working = self._working(self._guard.before)
                await restore(gone, unmatched, source, working, self._registry)
                await self._flush(working, gone)

    async def _find_stuck(self, connection: Connection) -> None:
        if differing := self._guard.differing(connection):
            self._guard.find_stuck(differing, await crossings(connection, self._registry))

    async def _repeat_deletion(self, topic: str) -> None:
        """No value means a deletion only where one could be read. The echo of another deletion shows that."""
        history, authority = self._guard.histories[topic], self._guard.authority[topic]
        if await self._registry.require(authority).retained_topics([topic]) == set() and history.newest is None:
            await self._publish(authority, Message(topic, b"", retained=True))
            await self._sessions[authority].ping()

    async def _publish(self, broker: str, message: Message) -> None:
        self._guard.touched.add(message.topic)
        await self._sessions[broker].send(message._replace(qos=1))

    async def _flush(self, connections: Iterable[Connection], topics: Iterable[str]) -> None:
        await flush(carrying(topics, self._working(connections)), self._registry)
        await self._catch_up()

    async def _catch_up(self) -> None:
        await all_of(session.ping() for session in self._sessions.values())

    def _working(self, connections: Iterable[Connection]) -> list[Connection]:
        return list(filter(self._registry.seen().is_reported_up, connections))

    def _ends(self, connections: Iterable[Connection]) -> list[str]:
        """Those in reach."""
        ends = sorted({end for connection in connections for end in connection.ends})
        return [end for end in ends if (monitor := self._registry.monitor(end)) and monitor.connected]
