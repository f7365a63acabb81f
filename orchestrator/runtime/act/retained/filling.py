"""Compares the retained values at the two ends of a plain connection, and puts right what its replay has got wrong."""

from collections.abc import Collection

from bridges.connection import Connection
from bridges.mqtt.message import digest
from bridges.mqtt.protocol import MqttError
from bridges.mqtt.retained import FILLER_IDS
from orchestrator.control.retained.comparison import (
    Comparison,
    Digests,
    brings_lacking,
    hops_to_fill_next,
    may_hold_outdated,
    routes_to_repeat_on,
)
from orchestrator.control.state.actions import FillRetained, Repair
from orchestrator.runtime.act.probing import flush, flush_rounds, leaving
from orchestrator.runtime.act.retained.publishing import restore
from orchestrator.runtime.act.retained.reading import crossings, summaries, too_many
from orchestrator.runtime.act.tools import Tools
from orchestrator.runtime.registry import BrokerRegistry
from orchestrator.runtime.watch.monitor import BrokerMonitor
from orchestrator.waiting import all_of


async def fill(action: FillRetained, tools: Tools) -> None:
    registry, way = tools.registry, leaving(action.connection, action.source, tools.registry)
    try:
        async with tools.copies:
            offered = await _fill(action.connection, action.source, action.repair, action.onward, registry)
            for hop in hops_to_fill_next(action, offered, registry.host(way.target.name)):
                if leaving(*hop, registry).is_up:
                    await _fill(*hop, Repair.OVERFLOW, action.onward, registry)
    except MqttError as error:
        # A connection that has gone meanwhile is no news.
        raise MqttError(f"its retained values could not all be copied: {error}" if way.is_up else "") from None


async def repeat_overtaken(emptied: Connection, onward: Collection[Connection], registry: BrokerRegistry) -> None:
    """A stranded queue has brought subscribers its values late. Where a newer one is retained, that follows again."""
    if not (routes := routes_to_repeat_on(emptied, onward)):
        return
    crossed = await crossings(emptied, registry)
    for source in emptied.ends:
        if late := crossed.sent_by(source, emptied.stranded):
            way = leaving(emptied, source, registry)
            await flush(routes, registry)
            (offered, _), (held, _) = await all_of(_digests(end, emptied.stranded) for end in (way.source, way.target))
            compared = Comparison(emptied, source, offered, held)
            await restore(compared.overtaken(late, crossed), compared, source, routes, registry)


async def _fill(
    connection: Connection, source: str, repair: Repair, onward: Collection[Connection], registry: BrokerRegistry
) -> Digests:
    """Returns what the source holds."""
    way, filters = leaving(connection, source, registry), connection.leaving(source)
    offered, is_whole = await _digests(way.source, filters)
    lacking = brings_lacking(repair, offered, registry.host(source))
    if not (lacking and offered) and not may_hold_outdated(connection):
        return offered
    compared = Comparison(connection, source, offered, (await _digests(way.target, filters))[0])
    due = compared.due(repair, lacking=lacking)
    if (due or compared.two_way) and repair is not Repair.GONE:
        await flush_rounds([[(connection, end) for end in connection.ends]], registry)
    if compared.two_way:
        due = compared.corrected(due, repair, await crossings(connection, registry), is_whole=is_whole)
    # Published on the target, a value would return to the source all the same, and perhaps without its expiry.
    await restore(due & compared.two_way, compared, source, onward, registry)
    await restore(due - compared.two_way, compared, compared.target, onward, registry)
    if lacking and not is_whole:
        raise too_many(source)
    return offered


async def _digests(monitor: BrokerMonitor, filters: Collection[str]) -> tuple[Digests, bool]:
    return await summaries(monitor, FILLER_IDS, filters, lambda message: digest(message.payload))
