"""Brings one broker the retained values, and the deletions, that a routed connection would have brought it.

Each value goes with its clock, so the plugins drop it wherever that one or a newer one is known. A copy must therefore
not overtake the link's queue, or the messages in that would be dropped as older. So only what we knew of before the
link was last flushed is copied. Whatever is newer crosses by the link.
"""

import contextlib
from collections import deque
from collections.abc import Awaitable, Callable, Collection, Sequence
from typing import NamedTuple

from bridges.mqtt.protocol import MqttError
from bridges.plugin.routing_table import PACKET_OVERHEAD
from bridges.plugin.survey import SURVEYS, short_hash
from bridges.topics.trie import FilterTrie
from orchestrator.control.retained.clocks import (
    Versions,
    is_outdated_by,
    long_digest,
    news_among,
    read_clock,
    version_of,
)
from orchestrator.control.retained.pacing import TOPICS_AT_ONCE, in_batches
from orchestrator.control.state.actions import CopyClocked
from orchestrator.runtime.act.probing import Direction, flush_rounds, leaving
from orchestrator.runtime.act.retained.carrying import COPIER_IDS, Carrying
from orchestrator.runtime.act.retained.reading import summaries, too_many
from orchestrator.runtime.act.retained.surveying import TooManyError, surveying
from orchestrator.runtime.act.tools import Tools
from orchestrator.runtime.registry import BrokerRegistry
from orchestrator.runtime.watch.monitor import BrokerMonitor
from orchestrator.waiting import all_of, in_turns

_TOPICS_A_QUESTION = 2_000


class _Found(NamedTuple):
    """On the source, and later on the target. What both have may be left out."""

    offered: Versions
    held: Versions
    digest_of: Callable[[bytes], int]
    unlisted: str | None = None  # a broker that has more


async def copy(action: CopyClocked, tools: Tools) -> None:
    async with tools.copies:
        await _copy(action, tools)


async def _copy(action: CopyClocked, tools: Tools) -> None:
    registry = tools.registry
    way = leaving(action.connection, action.source, registry)
    if not (table := way.target.observer.plugin.routing_table) or not table.clocks:
        raise MqttError("")

    async def flush() -> None:
        await flush_rounds([[(action.connection, action.source)]], registry)

    room = table.largest_packet - PACKET_OVERHEAD
    found = await _compare(way, sorted(action.due), flush, _room_to_ask(room, registry))
    values, gone = await _values_and_deletions(found, action, registry, _room_to_ask(room, registry))
    if gone:
        await flush()
    if values or gone:
        await Carrying(action, tools, room).carry(values, gone, found.offered, found.digest_of)
    if found.unlisted:
        raise too_many(found.unlisted)


async def _values_and_deletions(
    found: _Found, action: CopyClocked, registry: BrokerRegistry, room: int
) -> tuple[deque[str], dict[str, int]]:
    """The topics to send a value for, and the clock of each deletion to send."""
    offered, held = found.offered, found.held
    news, only_held, values = list[str](), list[str](), deque[str]()
    async for topics in in_turns(offered):
        news += news_among(topics, offered, held)
    async for topics in in_turns(held):
        only_held += (topic for topic in topics if topic not in offered)
    deleted = await _deletions(news + only_held, action, registry, room)
    outdated = {topic: clock for topic, clock in deleted.items() if is_outdated_by(clock, offered.get(topic))}
    async for topics in in_turns(news):
        values += (topic for topic in topics if topic not in outdated)
    return values, {topic: clock for topic, clock in outdated.items() if topic in held}


async def _compare(way: Direction, filters: list[str], flush: Callable[[], Awaitable[None]], room: int) -> _Found:
    """Where a plugin is too old to be asked, or has too many values, we read them all."""
    with contextlib.suppress(TooManyError):
        if _surveys(way.source) and _surveys(way.target):
            async with surveying(way.source) as source, surveying(way.target) as target:
                await source.take(filters)
                if source.count:
                    await flush()
                await target.take(filters)
                surveyed, on_target = await source.differences(target, room)
                return _Found(surveyed, on_target, short_hash)
    offered, is_whole = await summaries(way.source, COPIER_IDS, filters, version_of)
    if offered:
        await flush()
    held, holds_no_more = await summaries(way.target, COPIER_IDS, filters, version_of)
    unlisted = None if is_whole and holds_no_more else (way.target if is_whole else way.source).name
    return _Found(offered, held, long_digest, unlisted)


async def _deletions(topics: Sequence[str], action: CopyClocked, registry: BrokerRegistry, room: int) -> dict[str, int]:
    """The clock of the last deletion on any broker that sends the topic, for those that have had one.

    The source alone would not do. It knows nothing of a deletion that was made before there was a route to it.
    """
    clocks: dict[str, int] = {}

    async def ask(monitor: BrokerMonitor, filters: Collection[str]) -> None:
        sent, possible = FilterTrie(filters), topics
        if not sent.overlaps(action.due):
            return
        if len(topics) > TOPICS_AT_ONCE and _surveys(monitor):
            async with surveying(monitor) as surveyor:
                possible = await surveyor.perhaps_deleted(topics)
        async for some in in_turns(possible, _TOPICS_A_QUESTION):
            for own in in_batches((topic for topic in some if sent.overlaps([topic])), room, _TOPICS_A_QUESTION):
                answer = await monitor.ask_for_deletions("\n".join(own).encode())
                for topic, text in zip(own, answer.decode(errors="replace").split(), strict=False):
                    if (clock := read_clock(text)) > clocks.get(topic, 0):
                        clocks[topic] = clock

    able = {name for name, broker in registry.seen().brokers.items() if broker.connected and broker.plugin}
    await all_of(ask(registry.require(name), sent) for name, sent in action.senders.items() if topics and name in able)
    return clocks


def _surveys(monitor: BrokerMonitor) -> bool:
    return SURVEYS in monitor.observer.plugin.abilities


def _room_to_ask(room: int, registry: BrokerRegistry) -> int:
    """A question over a broker's `message_size_limit` would be dropped."""
    configs = (host.config for host in registry.hosts.values() if host.config)
    return min((room, *(config.number("message_size_limit", 0) or room for config in configs)))
