"""Brings one broker the retained values, and the deletions, that a routed connection would have brought it.

Each value goes with its clock, so the plugins drop it wherever that one or a newer one is known. A copy must therefore
not overtake the link's queue, or the messages in that would be dropped as older. So only what we knew of before the
link was last flushed is copied. Whatever is newer crosses by the link.
"""

from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

from bridges.connection import ID_PREFIX
from bridges.mqtt.message import Message, digest
from bridges.mqtt.protocol import MqttError
from bridges.mqtt.retained import read_retained
from bridges.plugin.routing_table import PACKET_OVERHEAD, STAMP
from bridges.topics.trie import FilterTrie
from orchestrator.control.state.actions import CopyRetained
from orchestrator.runtime.act.probes import flush_round, leaving
from orchestrator.runtime.act.retained.filling import too_many
from orchestrator.runtime.act.retained.publishing import TOPICS_AT_ONCE, paced
from orchestrator.runtime.registry import BrokerRegistry
from orchestrator.runtime.watch.monitor import BrokerMonitor
from orchestrator.waiting import all_of


class _Version(NamedTuple):
    clock: int
    digest: str

    @classmethod
    def of(cls, message: Message) -> "_Version":
        return cls(_clock(dict(message.tags).get(STAMP, "")), digest(message.payload))


async def copy_retained(action: CopyRetained, registry: BrokerRegistry) -> None:
    way, filters = leaving(action.connection, action.source, registry), sorted(action.due)
    table, hop = way.target.observer.plugin.routing_table, [(action.connection, action.source)]
    if not table or not table.clocks:
        raise MqttError("")
    offered, is_whole = await _versions(way.source, filters)
    if offered:
        await flush_round(hop, registry)
    held, holds_no_more = await _versions(way.target, filters)
    lacking = [topic for topic, version in offered.items() if _is_news(version, held.get(topic))]
    room, stored = table.largest_packet - PACKET_OVERHEAD, list[Message]()
    deleted: dict[str, int] = {}
    for batch in _batches([*lacking, *sorted(held.keys() - offered.keys())], room):
        deleted |= await _deletions(batch, action, registry)
    values = {topic for topic in lacking if offered[topic].clock >= deleted[topic]}
    gone = {topic for topic, clock in deleted.items() if clock and topic in held and topic not in values}
    if gone:
        await flush_round(hop, registry)
    if due := [topic for topic in deleted if topic in values or topic in gone]:
        target_name = action.connection.other_end(action.source)
        async with (
            way.source.connect(_copier_id(way.source), stored.append) as source,
            way.target.connect(_copier_id(way.target)) as target,
        ):
            async for batch in paced(list(_batches(due, room)), target_name, action.onward, registry):
                stored.clear()
                if asked := values.intersection(batch):
                    await source.subscribe(*sorted(asked), as_published=False)
                    await source.unsubscribe(*sorted(asked))
                    await source.ping()
                messages = [value for value in stored if value.retained and _Version.of(value) == offered[value.topic]]
                messages += (Message(t, b"", True, 1).tagged(STAMP, f"{deleted[t]:x}") for t in batch if t in gone)
                await all_of(target.send(_fitted(message, room)) for message in messages)
            await target.ping()
    if not (is_whole and holds_no_more):
        raise too_many((way.target if is_whole else way.source).name)


def _copier_id(monitor: BrokerMonitor) -> str:
    """To such a client the plugin shows each stored value's clock, and from it the plugin takes one."""
    return f"{ID_PREFIX}copier:{monitor.token()}"


async def _versions(monitor: BrokerMonitor, filters: Collection[str]) -> tuple[dict[str, _Version], bool]:
    """With whether they are all."""
    found = {}

    def note(message: Message) -> None:
        found[message.topic] = _Version.of(message)

    return found, await read_retained(monitor.connect, _copier_id(monitor), filters, note)


async def _deletions(topics: Sequence[str], action: CopyRetained, registry: BrokerRegistry) -> dict[str, int]:
    """The clock of each topic's last deletion on any broker that sends it, or 0.

    The source alone would not do. It knows nothing of a deletion that was made before there was a route to it.
    """
    clocks = dict.fromkeys(topics, 0)

    async def ask(name: str, filters: Collection[str]) -> None:
        sent = FilterTrie(filters)
        if own := [other for other in topics if sent.overlaps([other])]:
            answer = await registry.monitors[name].ask_for_deletions("\n".join(own).encode())
            for topic, clock in zip(own, answer.decode(errors="replace").split(), strict=False):
                clocks[topic] = max(clocks[topic], _clock(clock))

    asked = {
        name
        for name, monitor in registry.monitors.items()
        if monitor.connected and monitor.observer.plugin.routing_table
    }
    await all_of(ask(name, filters) for name, filters in action.senders.items() if name in asked)
    return clocks


def _clock(text: str) -> int:
    return int(text, 16) if text and not text.strip("0123456789abcdef") else 0


def _is_news(offered: _Version, held: _Version | None) -> bool:
    """The same payload with a later clock is news too.

    Otherwise a value with a clock between the two would replace it on one broker, and be dropped on the other.
    """
    return held is None or (offered != held and offered.clock >= held.clock)


def _fitted(message: Message, room: int) -> Message:
    """With its clock, a value that is all but too large would get us disconnected."""
    return message if len(message.topic.encode()) + len(message.payload) <= room else message._replace(properties=None)


def _batches(topics: Sequence[str], room: int) -> Iterator[list[str]]:
    batch, size = list[str](), 0
    for topic in topics:
        if batch and (len(batch) == TOPICS_AT_ONCE or size + len(topic.encode()) > room):
            yield batch
            batch, size = [], 0
        batch.append(topic)
        size += len(topic.encode()) + 3
    if batch:
        yield batch
