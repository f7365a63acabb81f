"""A connection that is restarted replays retained values, as a new one does. So they are guarded as in a handover."""

import contextlib
import logging
from collections.abc import AsyncIterator, Awaitable, Collection

from bridges.connection import Connection
from bridges.mqtt.protocol import MqttError
from orchestrator.control.state.handover import Handover
from orchestrator.runtime.act.probes import CONNECT_SECONDS, leaving
from orchestrator.runtime.act.retained.guarding import RetainedGuard
from orchestrator.runtime.registry import BrokerRegistry

log = logging.getLogger(__name__)


@contextlib.asynccontextmanager
async def guarding_retained(
    restarted: tuple[Connection, ...], flowing: Collection[Connection], registry: BrokerRegistry
) -> AsyncIterator[None]:
    """The block restarts them. It runs even if the values cannot be guarded."""
    guard = RetainedGuard(registry, flowing, Handover(restarted, restarted))

    async def begin() -> None:
        await guard.prepare()
        await guard.sync()

    async def end() -> None:
        for connection in restarted:
            await _come_back(connection, registry)
        await guard.finish(flowing)

    try:
        is_guarded = bool(restarted) and await _succeeds(begin())
        yield
        if is_guarded:
            await _succeeds(end())
    finally:
        await guard.close()


async def _come_back(connection: Connection, registry: BrokerRegistry) -> None:
    way = leaving(connection, connection.owner, registry)
    for end in (way.source, way.target):
        await end.session.ping()  # by then we have heard that it went down
        await end.news.until(lambda end=end: end.observer.bridges.up.get(way.name), CONNECT_SECONDS)  # type: ignore[misc]


async def _succeeds(step: Awaitable[None]) -> bool:
    try:
        await step
    except MqttError as error:
        log.warning("Retained values are not guarded during this change: %s.", error)
        return False
    return True
