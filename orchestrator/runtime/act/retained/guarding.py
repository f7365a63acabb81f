"""Keeping retained values from going backwards during a handover.

A bridge replays its brokers' retained values whenever it connects. So a broker that is behind is brought up to
date before a new connection starts, and a value that a replay overtakes on the way is put back afterwards.
"""

import asyncio
import contextlib
import logging
import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial

from bridges.connection import RELAY_NEAR_SUFFIX, STATE_TOPIC, Connection, Protocol
from bridges.limits import BrokerLimits
from bridges.mqtt.message import Message, digest
from bridges.mqtt.protocol import MqttError, Session
from bridges.mqtt.retained import read_retained, retained_topics
from bridges.topics.trie import FilterTrie, merge_overlapping
from orchestrator.control.retained.history import History, Paths, authorities
from orchestrator.control.state.actions import CopyRetained, Repair
from orchestrator.control.state.handover import Handover
from orchestrator.runtime.act.probes import flush, leaving
from orchestrator.runtime.act.retained.filling import crossings, is_within, limits_of, may_overflow, restore, too_many
from orchestrator.runtime.act.retained.publishing import in_batches
from orchestrator.runtime.registry import BrokerRegistry
from orchestrator.runtime.watch.monitor import BrokerMonitor
from orchestrator.runtime.watch.retained_interest import covering
from orchestrator.waiting import all_of
from orchestrator.words import count

log = logging.getLogger(__name__)
_FILTERS_WATCHED = 200
_MAX_BYTES = 256 * 2**20
_REPAIR_ROUNDS = 6
_Repair = tuple[str, Message, Message | None]  # on which broker, what to publish, and in place of what


class RetainedGuard:
    """For one handover: `prepare` before staging, `sync` once the old connections are gone, then `finish`."""

    def __init__(
        self,
        registry: BrokerRegistry,
        before: Collection[Connection],
        handover: Handover,
        uncopied: Collection[CopyRetained] = (),
    ) -> None:
        self._registry, self._before, self._old, self._new = registry, before, handover.old, handover.new
        self._uncopied, self._limits = uncopied, set[BrokerLimits]()
        self._expiring: dict[tuple[str, str], tuple[Message, float]] = {}  # by topic and broker, with when it expires
        self._histories: dict[str, History] = defaultdict(History)
        self._watchers: dict[str, Session] = {}
        self._stack = contextlib.AsyncExitStack()
        self._authority: dict[str, str] = {}
        self._stale: dict[tuple[str, str], Message] = {}  # by topic and broker
        self._touched: set[str] = set()  # the topics on which we have published
        self._replaying = False
        self._bytes = 0

    async def prepare(self) -> None:
        carried = FilterTrie(topic_filter for connection in self._before for topic_filter in connection.filters)
        changing = [
            (connection, topic_filter)
            for connection in (*self._old, *self._new)
            for topic_filter in connection.filters
            if carried.overlaps([topic_filter])
        ]
        hulls = merge_overlapping(topic for _, topic in changing).keys()
        ends = self._reachable(connection for connection, _ in changing)
        found = await all_of(self._retained_topics(end, hulls) for end in ends)
        topics = set().union(*filter(None, found))
        if filters := hulls if None in found else merge_overlapping(covering(topics, hulls, _FILTERS_WATCHED)).keys():
            watched = FilterTrie(filters)
            routes = [connection for connection in (*self._before, *self._new) if watched.overlaps(connection.filters)]
            await all_of(self._watch(broker, filters) for broker in self._reachable(routes))
            await all_of(
                self._remove_expired(connection) for connection in routes if self._may_hold_expired(connection)
            )
            await self._find_stale()
            await all_of(self._find_stuck(connection) for connection in routes if self._is_cut(connection))
            self._note_crowded()

    async def sync(self) -> None:
        await self._catch_up()
        for topic, history in self._histories.items():
            history.settle(self._authority.get(topic))
        for (topic, broker), stale in self._stale.items():
            history = self._histories[topic]
            if history.newest is None:
                await self._repeat_deletion(topic)
            if history.newest and history.latest[broker] is stale and stale.payload != history.newest.payload:
                await self._publish(broker, history.newest)

    async def finish(self, after: Collection[Connection]) -> None:
        paths = Paths(connection for connection in after if self._is_up(connection))
        for _ in range(_REPAIR_ROUNDS):
            await self._catch_up()
            eventful = {topic: history for topic, history in self._histories.items() if history.eventful}
            await self._flush(after, eventful)
            judged = {topic: history.newest for topic, history in eventful.items()}
            # A value that is still on its way is no reason to publish it again.
            if any(history.behind(paths.heard(topic)) for topic, history in eventful.items()):
                await self._flush(after, eventful)
            repairs = {
                topic: (broker, newest, history.latest.get(broker))
                for topic, history in eventful.items()
                if (newest := judged[topic]) and newest is history.newest
                for broker in [other for other in history.behind(paths.heard(topic)) if other in self._watchers][:1]
            }
            if not (repairs := repairs or self._lost_expiries()):
                break
            await self._repair(repairs, after)
        self._hold_copies(Paths(after))

    async def close(self) -> None:
        await self._stack.aclose()

    def _reachable(self, connections: Iterable[Connection]) -> list[str]:
        ends = sorted({end for connection in connections for end in connection.ends})
        return [end for end in ends if (monitor := self._registry.monitor(end)) and monitor.connected]

    def _monitor(self, broker: str) -> BrokerMonitor:
        if monitor := self._registry.monitor(broker):
            return monitor
        raise MqttError(f"{broker} has left the fleet file")

    def _is_up(self, connection: Connection) -> bool:
        is_watched = all(map(self._registry.monitor, connection.ends))
        return is_watched and leaving(connection, connection.owner, self._registry).is_up

    async def _retained_topics(self, broker: str, filters: Collection[str]) -> set[str] | None:
        monitor = self._monitor(broker)
        return await retained_topics(monitor.connect, monitor.reader_id(), filters)

    async def _watch(self, broker: str, filters: Collection[str]) -> None:
        monitor = self._monitor(broker)
        link = monitor.connect(monitor.reader_id(), partial(self._on_message, broker))
        session = await self._stack.enter_async_context(link)
        names = [connection.name for connection in self._new if broker in connection.ends]
        states = [STATE_TOPIC.format(name + suffix) for name in names for suffix in ("", RELAY_NEAR_SUFFIX)]
        if not await session.subscribe(*filters, retained=False) or not await session.subscribe(*states):
            raise MqttError(f"{broker} refused to show them")

        # A value that has come live is at least as new as the stored one.
        def on_stored(message: Message) -> None:
            if broker not in self._histories[message.topic].latest:
                self._on_message(broker, message)

        if not await read_retained(monitor.connect, monitor.reader_id(), filters, on_stored):
            raise too_many(broker)
        await session.ping()
        self._watchers[broker] = session
        self._limits.add(limits_of(monitor, self._registry))

    def _on_message(self, broker: str, message: Message) -> None:
        if message.topic.startswith("$SYS/"):
            self._replaying |= message.payload == b"1"
        elif message.retained:
            self._bytes += len(message.payload) + 1_000
            if self._bytes > _MAX_BYTES:
                raise MqttError(f"they come to more than {_MAX_BYTES >> 20} MiB")
            history = self._histories[message.topic]
            if message.expiry:
                self._expiring[message.topic, broker] = message, asyncio.get_running_loop().time() + message.expiry
            elif not self._replaying:
                self._expiring.pop((message.topic, broker), None)
            if broker in self._watchers:
                history.seen(broker, message, may_be_replay=self._replaying or message.topic in self._touched)
            else:
                history.found(broker, message)

    async def _find_stale(self) -> None:
        """Finds the values that a new connection would replay, and that a broker which hears everybody has outlived."""
        everybody, working = (
            Paths(self._before),
            Paths(connection for connection in self._before if self._is_up(connection)),
        )
        replaying = Paths(self._new)
        away = {end for connection in self._before for end in connection.ends} - self._watchers.keys()
        suspects, may_be_lacking = {}, FilterTrie(self._incomplete())
        for topic, history in self._histories.items():
            if informed := authorities(topic, everybody, working, away):
                self._authority[topic] = authority = informed[0]
                if not history.value(authority) and may_be_lacking.overlaps([topic]):
                    continue
                for broker in sorted({source for source, _ in replaying.hops(topic)}.difference(informed)):
                    # Where the route is new to the broker, no value elsewhere means only that: not a deletion.
                    comparable = history.value(authority) or broker in everybody.heard(topic)
                    is_different = history.value(broker) not in (b"", history.value(authority))
                    if comparable and is_different and self._can_cross(history.latest[broker]):
                        suspects[topic, broker] = history.latest[broker]
        await self._flush(self._before, {topic for topic, _ in suspects})
        self._stale = suspects

    def _note_crowded(self) -> None:
        for broker in self._watchers:
            own = {new.name: len(self._digests(broker, new.leaving(broker))) for new in self._new if broker in new.ends}
            crowded = {name for name, values in own.items() if may_overflow(values, broker, self._registry)}
            host = self._registry.hosts[name := self._monitor(broker).name]
            self._registry.hosts[name] = replace(host, crowded=host.crowded.difference(own) | crowded)

    def _incomplete(self) -> Iterator[str]:
        """The filters under which a broker may lack a value that nobody has deleted."""
        for copy in self._uncopied:
            if copy.repair >= Repair.LACKING or may_overflow(len(self._histories), copy.source, self._registry):
                yield from copy.filters
        for connection in self._before:
            for source in filter(self._watchers.__contains__, connection.ends):
                if connection.name in self._monitor(source).observer.traffic.overflowing:
                    yield from connection.leaving(source)

    def _can_cross(self, value: Message) -> bool:
        """A value that some broker refuses may be the newest, though one that hears everybody has another."""
        return all(is_within(limits, value) for limits in self._limits)

    def _is_compared(self, connection: Connection) -> bool:
        return connection in self._before and self._watchers.keys() >= set(connection.ends)

    def _may_hold_expired(self, connection: Connection) -> bool:
        """MQTT 3.1.1 carries no expiry, so a copy outlives its original."""
        return (
            connection.protocol is Protocol.V311_DURABLE and self._is_compared(connection) and self._is_up(connection)
        )

    def _is_cut(self, connection: Connection) -> bool:
        return self._is_compared(connection) and not self._is_up(connection)

    def _digests(self, broker: str, filters: Iterable[str]) -> dict[str, str]:
        wanted = FilterTrie(filters)
        values = ((topic, history.value(broker)) for topic, history in self._histories.items())
        return {topic: digest(value) for topic, value in values if value and wanted.overlaps([topic])}

    async def _remove_expired(self, connection: Connection) -> None:
        """Deletes each copy whose original is gone, if a new connection would replay it."""
        replaying = Paths(self._new)
        for source in connection.ends:
            target, filters = connection.other_end(source), connection.leaving(source)
            offered, held = self._digests(source, filters), self._digests(target, filters)
            if unmatched := [topic for topic in held.keys() - offered.keys() if replaying.hops(topic)]:
                crossed = await crossings(connection, self._registry)
                gone = [
                    topic
                    for topic in unmatched
                    if crossed.is_outdated(topic, target, held[topic], None)
                    and any(
                        start != source and self._histories[topic].value(start) for start, _ in replaying.hops(topic)
                    )
                ]
                working = list(filter(self._is_up, self._before))
                await restore(gone, connection, source, offered, held, source, working, self._registry)
                await self._flush(working, gone)

    async def _find_stuck(self, connection: Connection) -> None:
        """Finds the values that a newer one would have replaced, if it were not stuck in a link that is down."""
        digests = {end: self._digests(end, connection.filters) for end in connection.ends}
        if not (
            differing := {topic for topic, _ in digests[connection.owner].items() ^ digests[connection.peer].items()}
        ):
            return
        latest = {topic: dict(self._histories[topic].latest) for topic in differing}
        crossed, carried = await crossings(connection, self._registry), Paths([connection])
        for topic in sorted(differing):
            newer = crossed.newer_end(topic, {end: digests[end].get(topic) for end in connection.ends})
            if newer and (newer, older := connection.other_end(newer)) in carried.hops(topic):
                self._authority[topic] = newer
                # Those that hear the newer end agree with it, and the others with the older one.
                for broker, message in latest[topic].items():
                    self._stale.pop((topic, broker), None)
                    if digest(message.payload) == digests[older].get(topic) and self._can_cross(message):
                        self._stale[topic, broker] = message

    def _lost_expiries(self) -> dict[str, _Repair]:
        """A copy that has come home over MQTT 3.1.1 has replaced its original, and would never expire."""
        repairs, now = dict[str, _Repair](), asyncio.get_running_loop().time()
        for (topic, broker), (original, expires_at) in self._expiring.items():
            latest = self._histories[topic].latest[broker]
            if latest.payload == original.payload and not latest.expiry:
                repairs[topic] = broker, original.expiring_in(max(1, math.ceil(expires_at - now))), latest
        return repairs

    async def _repair(self, repairs: Mapping[str, _Repair], connections: Collection[Connection]) -> None:
        for number, batch in enumerate(in_batches(repairs)):
            if number:
                await self._flush(connections, batch)
            await all_of(
                self._publish(broker, message)
                for broker, message, replaced in map(repairs.__getitem__, batch)
                if self._histories[message.topic].latest.get(broker) is replaced
            )

    async def _repeat_deletion(self, topic: str) -> None:
        """No value means a deletion only where one could be read. The echo of another deletion shows that."""
        history, authority = self._histories[topic], self._authority[topic]
        if await self._retained_topics(authority, [topic]) == set() and history.newest is None:
            await self._publish(authority, Message(topic, b"", retained=True))
            await self._watchers[authority].ping()

    def _hold_copies(self, after: Paths) -> None:
        before, cut_off = Paths(self._before), defaultdict(set)
        for topic, history in self._histories.items():
            for broker, sources in before.heard(topic).items():
                lost = sources.difference(after.heard(topic).get(broker, [broker]))
                if (value := history.value(broker)) and any(history.value(other) == value for other in lost):
                    cut_off[broker].add(topic)
        for broker, topics in cut_off.items():
            observer = self._monitor(broker).observer
            if observer.demand.hold(covering(topics, observer.demand.rules.guarded)):
                observer.changed()
                log.info(
                    "%s keeps receiving %s, of which it holds retained copies.", broker, count(len(topics), "topic")
                )

    async def _publish(self, broker: str, message: Message) -> None:
        self._touched.add(message.topic)
        await self._watchers[broker].send(message._replace(qos=1))

    async def _flush(self, connections: Iterable[Connection], topics: Iterable[str]) -> None:
        wanted = FilterTrie(topics)
        await flush(
            [
                connection
                for connection in connections
                if self._is_up(connection) and wanted.overlaps(connection.filters)
            ],
            self._registry,
        )
        await self._catch_up()

    async def _catch_up(self) -> None:
        await all_of(session.ping() for session in self._watchers.values())
