"""Brings one broker the retained values, and the deletions, that a routed connection would have brought it.

Each value goes with its clock, so the plugins drop it wherever that one or a newer one is known. A copy must therefore
not overtake the link's queue, or the messages in that would be dropped as older. So only what we knew of before the
link was last flushed is copied. Whatever is newer crosses by the link.
"""

from collections.abc import Collection, Sequence

from bridges.connection import ID_PREFIX
from bridges.mqtt.message import Message
from bridges.mqtt.protocol import MqttError
from bridges.plugin.routing_table import PACKET_OVERHEAD
from bridges.topics.trie import FilterTrie
from orchestrator.control.retained.clocks import (
    Version,
    deletion,
    fitted,
    in_question,
    read_clock,
    values_and_deletions,
)
from orchestrator.control.retained.pacing import in_batches
from orchestrator.control.state.actions import CopyClocked
from orchestrator.runtime.act.probing import flush_rounds, leaving
from orchestrator.runtime.act.retained.publishing import paced
from orchestrator.runtime.act.retained.reading import summaries, too_many
from orchestrator.runtime.act.tools import Tools
from orchestrator.runtime.registry import BrokerRegistry
from orchestrator.waiting import all_of

_COPIER_IDS = f"{ID_PREFIX}copier:"  # to such a client the plugin shows each value's clock, and from it takes one


async def copy(action: CopyClocked, tools: Tools) -> None:
    async with tools.copies:
        await _copy(action, tools.registry)


async def _copy(action: CopyClocked, registry: BrokerRegistry) -> None:
    way, filters = leaving(action.connection, action.source, registry), sorted(action.due)
    table, link = way.target.observer.plugin.routing_table, [[(action.connection, action.source)]]
    if not table or not table.clocks:
        raise MqttError("")
    offered, is_whole = await summaries(way.source, _COPIER_IDS, filters, Version.of)
    if offered:
        await flush_rounds(link, registry)
    held, holds_no_more = await summaries(way.target, _COPIER_IDS, filters, Version.of)
    room, stored, deleted = table.largest_packet - PACKET_OVERHEAD, list[Message](), dict[str, int]()
    for batch in in_batches(in_question(offered, held), room):
        deleted |= await _deletions(batch, action, registry)
    values, gone = values_and_deletions(offered, held, deleted)
    if gone:
        await flush_rounds(link, registry)
    if batches := in_batches((topic for topic in deleted if topic in values or topic in gone), room):
        async with (
            way.source.connect(_COPIER_IDS + way.source.token(), stored.append) as source,
            way.target.connect(_COPIER_IDS + way.target.token()) as target,
        ):
            async for batch in paced(batches, action.connection.other_end(action.source), action.onward, registry):
                stored.clear()
                if asked := sorted(values.intersection(batch)):
                    await source.subscribe(*asked, as_published=False)
                    await source.unsubscribe(*asked)
                    await source.ping()
                messages = [value for value in stored if value.retained and Version.of(value) == offered[value.topic]]
                messages += (deletion(topic, deleted[topic]) for topic in batch if topic in gone)
                await all_of(target.send(fitted(message, room)) for message in messages)
            await target.ping()
    if not (is_whole and holds_no_more):
        raise too_many((way.target if is_whole else way.source).name)


async def _deletions(topics: Sequence[str], action: CopyClocked, registry: BrokerRegistry) -> dict[str, int]:
    """The clock of each topic's last deletion on any broker that sends it, or 0.

    The source alone would not do. It knows nothing of a deletion that was made before there was a route to it.
    """
    clocks = dict.fromkeys(topics, 0)

    async def ask(name: str, filters: Collection[str]) -> None:
        sent = FilterTrie(filters)
        if own := [topic for topic in topics if sent.overlaps([topic])]:
            answer = await registry.require(name).ask_for_deletions("\n".join(own).encode())
            for topic, clock in zip(own, answer.decode(errors="replace").split(), strict=False):
                clocks[topic] = max(clocks[topic], read_clock(clock))

    able = {name for name, broker in registry.seen().brokers.items() if broker.connected and broker.plugin}
    await all_of(ask(name, filters) for name, filters in action.senders.items() if name in able)
    return clocks
