"""The steps of a handover. `control/handover/steps.py` says when each is due."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable, Iterable
from functools import partial

from bridges.connection import Connection
from bridges.drivers import DriverError
from bridges.mqtt import sessions
from bridges.mqtt.protocol import MqttError
from orchestrator.control.retained.guard import Guard
from orchestrator.control.state.actions import Check, Finish, Flush, HandoverStep, Stage, SyncRetained
from orchestrator.control.state.attempts import Failure, Key, keys_of
from orchestrator.runtime.act.probing import flush_rounds
from orchestrator.runtime.act.retained.filling import repeat_overtaken
from orchestrator.runtime.act.retained.guard import Guarding
from orchestrator.runtime.act.tools import SESSIONS_AT_ONCE, Tools
from orchestrator.waiting import Signal, all_of

_TOGETHER_SECONDS = 2


async def check(action: Check, tools: Tools) -> list[Failure]:
    async def check_host(owner: str) -> None:
        for future in action.futures[owner]:
            await tools.registry.require(owner).driver.check(future)

    async def try_login(new: Connection) -> None:
        try:
            await tools.registry.require(new.owner).driver.try_login(new.peer, new.peer_address)
        except DriverError as error:
            raise DriverError(f"a bridge to {new.peer} at {new.peer_address} would not connect: {error}") from None

    async def prepare() -> None:
        if action.flowing is not None:
            guard = Guard(action.flowing, action.handover, action.uncopied)
            tools.guards[action.handover] = guarding = Guarding(guard, tools.registry)
            await guarding.prepare()

    work = [partial(check_host, owner) for owner in action.futures] + [
        partial(try_login, new) for new in action.untried
    ]
    failures, _ = await asyncio.gather(_try_each(action, work), prepare())
    return failures


async def stage(action: Stage, tools: Tools) -> list[Failure]:
    """Messages are doubled from the first subscription on, so none is made until all ends are connected."""
    connecting, progress = set(range(len(action.ends))), Signal()

    def connected(index: int) -> None:
        connecting.discard(index)
        progress.notify()

    async def ready(index: int) -> None:
        connected(index)
        if action.handover.old and len(action.ends) <= SESSIONS_AT_ONCE:
            await progress.until(lambda: not connecting, _TOGETHER_SECONDS)

    async def stage_end(index: int) -> None:
        connection, end = action.ends[index]
        try:
            if not (monitor := tools.registry.require(end)).connected:
                raise MqttError("it cannot be reached")
            async with tools.sessions:
                await sessions.stage(connection, end, monitor.connect, partial(ready, index))
        finally:
            connected(index)

    failures = await _try_each(action, [partial(stage_end, index) for index in range(len(action.ends))])
    return failures if action.required else []


async def flush(action: Flush, tools: Tools) -> None:
    for markers in action.rounds:
        try:
            await flush_rounds([markers], tools.registry)
        except MqttError as error:
            if action.required:
                raise MqttError(f"{error}, so the old route stays") from None
    with contextlib.suppress(MqttError):  # no message depends on it
        await all_of(repeat_overtaken(old, action.onward, tools.registry) for old in action.handover.old)


async def sync_retained(action: SyncRetained, tools: Tools) -> None:
    if guarding := tools.guards.get(action.handover):
        await guarding.sync()


async def finish(action: Finish, tools: Tools) -> None:
    if guarding := tools.guards.get(action.handover):
        if action.live is not None:
            await guarding.finish(action.live)
        await tools.guards.pop(action.handover).aclose()


async def _try_each(action: HandoverStep, work: Iterable[Callable[[], Awaitable[None]]]) -> list[Failure]:
    """There is a piece of work for each of the action's keys."""

    async def attempt(key: Key, call: Callable[[], Awaitable[None]]) -> Failure | None:
        try:
            await call()
        except (MqttError, DriverError) as error:
            return Failure(key, str(error))
        return None

    return list(filter(None, await all_of(attempt(*job) for job in zip(keys_of(action), work, strict=True))))
