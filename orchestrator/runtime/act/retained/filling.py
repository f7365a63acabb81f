"""Compares the retained values at the two ends of a plain connection, and puts right what its replay has got wrong.

We log in with the bridges' account, so a value goes only where the access rules would let the bridge take it.
"""

import asyncio
import logging
from collections import defaultdict
from collections.abc import Collection, Mapping

from bridges.connection import Connection
from bridges.drivers import DriverError
from bridges.limits import BrokerLimits
from bridges.mosquitto.relay_record import Passed
from bridges.mqtt.message import Message, digest
from bridges.mqtt.protocol import MqttError, Session
from bridges.mqtt.retained import FILLER_IDS, read_retained
from bridges.topics.trie import FilterTrie
from orchestrator.control.retained.history import Crossings
from orchestrator.control.state.actions import CopyRetained, Repair
from orchestrator.observe.snapshot import Observed
from orchestrator.runtime.act.probes import flush, flush_round, leaving
from orchestrator.runtime.act.retained.publishing import downstream, in_batches, paced
from orchestrator.runtime.registry import BrokerRegistry
from orchestrator.runtime.watch.monitor import BrokerMonitor
from orchestrator.waiting import all_of

log = logging.getLogger(__name__)
Digests = Mapping[str, str]  # by topic
_REPAIR_ROUNDS = 6


async def fill_retained(action: CopyRetained, registry: BrokerRegistry) -> None:
    connection, source = action.connection, action.source
    way = leaving(connection, source, registry)
    try:
        offered = await _fill(connection, source, action.repair, action.onward, registry)
        if action.repair >= Repair.LACKING and may_overflow(len(offered), way.target.name, registry):
            # The replay has gone on into other queues, which may have had less room than this one.
            onward = [other for other in action.onward if other.link != connection.link]
            for hops in downstream(connection.other_end(source), offered, onward):
                for hop in (hop for hop in hops if hop not in action.pending and leaving(*hop, registry).is_up):
                    await _fill(*hop, Repair.OVERFLOW, action.onward, registry)
    except MqttError as error:
        # A connection that has gone meanwhile is no news.
        raise MqttError(f"its retained values could not all be copied: {error}" if way.is_up else "") from None


async def repeat_overtaken(emptied: Connection, onward: Collection[Connection], registry: BrokerRegistry) -> None:
    """A stranded queue has brought subscribers its values late. Where a newer one is retained, that follows again."""
    topics = FilterTrie(emptied.stranded)
    if emptied.routed or not (routes := [other for other in onward if topics.overlaps(other.filters)]):
        return
    crossed = await crossings(emptied, registry)
    for source in emptied.ends:
        if late := [t for t in crossed.values if crossed.sender(t) == source and topics.overlaps([t])]:
            way = leaving(emptied, source, registry)
            await flush(routes, registry)
            (offered, _), (held, _) = await all_of(_digests(end, emptied.stranded) for end in (way.source, way.target))
            due = [topic for topic in late if offered.get(topic) == held.get(topic) != crossed.values[topic].digest]
            await restore(due, emptied, source, offered, held, source, routes, registry)


def may_overflow(values: int, broker: str, registry: BrokerRegistry) -> bool:
    """Whether so many could fill a queue on that broker, of which other messages may take half."""
    host = registry.hosts.get(registry.renamed.get(broker, broker))
    return 0 < (host.config.queue_limit if host and host.config else 1_000) <= 2 * values


def limits_of(monitor: BrokerMonitor, registry: BrokerRegistry) -> BrokerLimits:
    return Observed({monitor.name: monitor.observer.snapshot()}, registry.hosts).limits(monitor.name) or BrokerLimits()


def is_within(limits: BrokerLimits, value: Message) -> bool:
    """Whether the broker would retain it. For one that is too large it would cut us off."""
    return limits.retain and value.packet_bytes <= limits.packet and len(value.payload) <= limits.payload


def too_many(broker: str) -> MqttError:
    return MqttError(f"{broker} has too many of QoS 0 to list them; raise its `max_queued_messages`")


async def crossings(connection: Connection, registry: BrokerRegistry) -> Crossings:
    """What is known of the values that have crossed the connection. Only a relay keeps a record."""
    way, values, kept = leaving(connection, connection.owner, registry), dict[str, Passed](), set[str]()
    if connection.queues_on_disk:
        try:
            age, values = await way.source.driver.relay_record(connection.name)
        except DriverError as error:
            log.debug("%s: %s.", connection.name, error)
        else:
            started_at = asyncio.get_running_loop().time() - age
            ends = zip(connection.ends, (way.source, way.target), strict=True)
            kept = {end for end, monitor in ends if monitor.observer.snapshot().up_since <= started_at}
    return Crossings(connection, values, kept)


async def _fill(
    connection: Connection, source: str, repair: Repair, onward: Collection[Connection], registry: BrokerRegistry
) -> Digests:
    """Returns what the source holds."""
    way, filters, target = (
        leaving(connection, source, registry),
        connection.leaving(source),
        connection.other_end(source),
    )
    offered, is_whole = await _digests(way.source, filters)
    copies = repair >= Repair.LACKING or (repair is Repair.OVERFLOW and may_overflow(len(offered), source, registry))
    returning = FilterTrie(connection.leaving(target))
    # Only a copy that its own broker can replay has to go with its original.
    has_record = connection.queues_on_disk and returning.overlaps(filters)
    if not (copies and offered) and not has_record:
        return offered
    held, _ = await _digests(way.target, filters)
    differing = {topic for topic in (*offered, *held) if offered.get(topic) != held.get(topic)}
    two_way = {topic for topic in differing if returning.overlaps([topic])}
    due = {topic for topic in differing if topic not in held and copies}
    if repair is Repair.OUTDATED:
        due |= differing.intersection(offered) - two_way
    if (due or two_way) and repair is not Repair.GONE:
        await flush_round([(connection, end) for end in connection.ends], registry)
    if two_way:
        crossed = await crossings(connection, registry)
        outdated = {
            topic for topic in two_way if crossed.is_outdated(topic, target, held.get(topic), offered.get(topic))
        }
        due |= {topic for topic in outdated if (repair is Repair.OUTDATED if topic in offered else is_whole)}
        due -= {topic for topic in due if crossed.is_outdated(topic, source, offered.get(topic), held.get(topic))}
    # Published on the target, a value would return to the source all the same, and perhaps without its expiry.
    for broker, topics in ((source, due & two_way), (target, due - two_way)):
        await restore(topics, connection, source, offered, held, broker, onward, registry)
    if copies and not is_whole:
        raise too_many(source)
    return offered


async def _digests(monitor: BrokerMonitor, filters: Collection[str]) -> tuple[Digests, bool]:
    """With whether they are all."""
    found = {}

    def note(message: Message) -> None:
        found[message.topic] = digest(message.payload)

    return found, await read_retained(monitor.connect, FILLER_IDS + monitor.token(), filters, note)


async def restore(
    topics: Collection[str],
    connection: Connection,
    source: str,
    offered: Digests,
    held: Digests,
    broker: str,
    onward: Collection[Connection],
    registry: BrokerRegistry,
) -> None:
    """Publishes the source's value of each topic on one of the two brokers, or a deletion where it has none.

    A topic is passed over if either end no longer has what was compared.
    """
    if not topics:
        return
    way = leaving(connection, source, registry)
    at_source, at_target, limits = _Watch(), _Watch(), limits_of(way.target, registry)
    async with (
        way.source.connect(FILLER_IDS + way.source.token(), at_source.on_message) as at_source.session,
        way.target.connect(FILLER_IDS + way.target.token(), at_target.on_message) as at_target.session,
    ):
        async for batch in paced(in_batches(topics), broker, onward, registry):
            # The target is watched first, so that no value newer than the source's can reach it unseen.
            await at_target.watch(batch)
            await at_source.watch(batch)
            due = [t for t in batch if at_source.holds(t, offered.get(t)) and at_target.holds(t, held.get(t))]
            values = [value for value in map(at_source.latest, due) if is_within(limits, value)]
            await (at_source if broker == source else at_target).publish(values)


class _Watch:
    """A session that follows a few topics on one broker."""

    session: Session

    def __init__(self) -> None:
        self._topics: list[str] = []
        self._seen: dict[str, list[Message]] = defaultdict(list)

    def on_message(self, message: Message) -> None:
        if message.retained:
            self._seen[message.topic].append(message)

    async def watch(self, topics: list[str]) -> None:
        if self._topics:
            await self.session.unsubscribe(*self._topics)
        self._topics = topics
        self._seen.clear()
        await self.session.subscribe(*topics)
        await self.session.ping()

    def latest(self, topic: str) -> Message:
        return self._seen[topic][-1] if self._seen[topic] else Message(topic, b"", retained=True)

    def holds(self, topic: str, expected: str | None) -> bool:
        """And has had nothing else."""
        return [digest(message.payload) for message in self._seen[topic]] == ([expected] if expected else [])

    async def publish(self, messages: Collection[Message]) -> None:
        """If one overwrites what a client has published an instant before, that is put back."""
        for _ in range(_REPAIR_ROUNDS):
            if not messages:
                return
            self._seen.clear()
            await all_of(self.session.send(message._replace(qos=1)) for message in messages)
            await self.session.ping()
            overwritten = ((self._seen[ours.topic][-2:], ours.payload) for ours in messages)
            messages = [
                last[0] for last, ours in overwritten if len(last) == 2 and last[1].payload == ours != last[0].payload
            ]
