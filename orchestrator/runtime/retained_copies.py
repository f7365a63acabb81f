"""Brings one broker the retained values, and the deletions, that a routed connection would have brought it.

Each value goes with its clock, so the plugins drop it wherever that one or a newer one is known. A copy must therefore
not overtake the link's queue, or the messages in that would be dropped as older. So only what we knew of before the
link was last flushed is copied. Whatever is newer crosses by the link.
"""

import hashlib
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import NamedTuple

from bridges.connection import ID_PREFIX
from bridges.mqtt.message import Message
from bridges.mqtt.protocol import MqttError, Session
from bridges.plugin.orders import PACKET_OVERHEAD, STAMP
from bridges.topics.trie import FilterTrie
from orchestrator.control.actions import CopyRetained
from orchestrator.runtime.probes import drain, leaving
from orchestrator.runtime.registry import BrokerRegistry
from orchestrator.waiting import all_of

_TOPICS_AT_ONCE = 100


class _Version(NamedTuple):
    clock: int
    digest: bytes

    @classmethod
    def of(cls, message: Message) -> "_Version":
        return cls(_clock(dict(message.tags).get(STAMP, "")), hashlib.sha256(message.payload).digest())


class _Copier:
    """A connection to which the plugin shows each stored value's clock, and from which it takes one."""

    session: Session

    def __init__(self) -> None:
        self._on_value: Callable[[Message], object] = lambda message: None

    def on_message(self, message: Message) -> None:
        if message.retained:
            self._on_value(message)

    async def versions(self, filters: Collection[str]) -> dict[str, _Version]:
        found = {}

        def note(message: Message) -> None:
            found[message.topic] = _Version.of(message)

        await self._read(filters, note, qos=0)
        return found

    async def values(self, topics: Collection[str]) -> list[Message]:
        found: list[Message] = []
        await self._read(topics, found.append, qos=1)
        return found

    async def _read(self, filters: Collection[str], on_value: Callable[[Message], object], qos: int) -> None:
        self._on_value = on_value
        await self.session.subscribe(*filters, qos=qos, as_published=False)
        await self.session.unsubscribe(*filters)
        await self.session.ping()


async def copy_retained(action: CopyRetained, registry: BrokerRegistry) -> None:
    way, source, target = leaving(action.connection, action.source, registry), _Copier(), _Copier()
    order, filters = way.target.observer.plugin.order, sorted(action.due)
    if not order or not order.clocks:
        raise MqttError("")
    room, client_id = order.largest_packet - PACKET_OVERHEAD, f"{ID_PREFIX}copier:{way.source.token()}"
    async with (
        way.source.connect(client_id, source.on_message) as source.session,
        way.target.connect(client_id, target.on_message) as target.session,
    ):
        if offered := await source.versions(filters):
            await drain([(action.connection, action.source)], registry)
        held = await target.versions(filters)
        lacking = [topic for topic, version in offered.items() if _is_news(version, held.get(topic))]
        for batch in _batches([*lacking, *sorted(held.keys() - offered.keys())], room):
            deleted = await _deletions(batch, action, registry)
            values = [each for each in batch if each in offered and offered[each].clock >= deleted[each]]
            gone = [each for each in batch if each in held and each not in values and deleted[each]]
            if gone:
                await drain([(action.connection, action.source)], registry)
            stored = await source.values(values) if values else []
            messages = [each for each in stored if _Version.of(each) == offered.get(each.topic)]
            messages += (Message(each, b"", True, 1).tagged(STAMP, f"{deleted[each]:x}") for each in gone)
            await all_of(target.session.send(_fitted(each, room)) for each in messages)
        await target.session.ping()


async def _deletions(topics: Sequence[str], action: CopyRetained, registry: BrokerRegistry) -> dict[str, int]:
    """The clock of each topic's last deletion on any broker that sends it, or 0.

    The source alone would not do. It knows nothing of a deletion that was made before there was a route to it.
    """
    clocks = dict.fromkeys(topics, 0)

    async def ask(name: str, filters: Collection[str]) -> None:
        sent = FilterTrie(filters)
        if own := [each for each in topics if sent.overlaps([each])]:
            answer = await registry.monitors[name].ask_for_deletions("\n".join(own).encode())
            for topic, clock in zip(own, answer.decode(errors="replace").split(), strict=False):
                clocks[topic] = max(clocks[topic], _clock(clock))

    asked = {name for name, each in registry.monitors.items() if each.connected and each.observer.plugin.order}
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
        if batch and (len(batch) == _TOPICS_AT_ONCE or size + len(topic.encode()) > room):
            yield batch
            batch, size = [], 0
        batch.append(topic)
        size += len(topic.encode()) + 3
    if batch:
        yield batch
