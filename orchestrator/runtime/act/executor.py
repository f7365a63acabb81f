"""Carries out the actions that `reconcile` asks for. Each has its own task, so a host that hangs delays no other."""

import asyncio
import contextlib
import logging
from collections.abc import Awaitable, Callable, Iterable
from dataclasses import replace
from functools import partial

from bridges.connection import Connection
from bridges.drivers import DriverError
from bridges.mqtt import sessions
from bridges.mqtt.protocol import MqttError
from orchestrator.control.state import actions
from orchestrator.control.state.attempts import Failure, Key, keys_of
from orchestrator.control.state.handover import Handover
from orchestrator.observe.broker.stranded import Note
from orchestrator.observe.snapshot import HostState
from orchestrator.runtime.act import switching
from orchestrator.runtime.act.probes import Prover, flush_round
from orchestrator.runtime.act.restarting import guarding_retained
from orchestrator.runtime.act.retained.copying import copy_retained
from orchestrator.runtime.act.retained.filling import fill_retained, repeat_overtaken
from orchestrator.runtime.act.retained.guarding import RetainedGuard
from orchestrator.runtime.act.retained.refetching import refetch
from orchestrator.runtime.act.routing_tables import set_table
from orchestrator.runtime.registry import BrokerRegistry
from orchestrator.runtime.watch.inspection import inspect
from orchestrator.runtime.watch.monitor import BrokerMonitor
from orchestrator.waiting import Signal, all_of

log = logging.getLogger(__name__)
_SESSIONS_AT_ONCE, _COPIES_AT_ONCE = 128, 8
_TOGETHER_SECONDS = 2


class Executor:
    def __init__(
        self,
        registry: BrokerRegistry,
        tasks: asyncio.TaskGroup,
        on_end: Callable[[actions.Action, list[Failure]], None],
    ) -> None:
        self._registry, self._tasks, self._on_end = registry, tasks, on_end
        self._running: dict[actions.Action, asyncio.Task[None]] = {}
        self._guards: dict[Handover, RetainedGuard] = {}
        self._prover = Prover(registry)
        self._sessions = asyncio.Semaphore(_SESSIONS_AT_ONCE)
        self._copies = asyncio.Semaphore(_COPIES_AT_ONCE)

    def launch(self, action: actions.Action) -> None:
        async def run() -> None:
            failures = await self._perform(action)
            del self._running[action]
            self._on_end(action, failures)

        self._running[action] = self._tasks.create_task(run(), name=type(action).__name__)

    async def close(self) -> None:
        for task in self._running.values():
            task.cancel()
        if self._running:
            await asyncio.wait(self._running.values())
        await all_of(guard.close() for guard in self._guards.values())

    async def _perform(self, action: actions.Action) -> list[Failure]:
        match action:
            case actions.Inspect():
                return await self._only(action, partial(self._inspect, action))
            case actions.Stop():
                return await self._only(action, partial(self._stop, action))
            case actions.Start():
                return await self._only(action, partial(self._start, action))
            case actions.Probe():
                return await self._probe(action)
            case actions.Clear():
                return await self._only(action, partial(self._clear, action))
            case actions.StageDetour() | actions.Unsubscribe() | actions.Refetch():
                return await self._only(action, partial(self._use_session, action))
            case actions.SetTable() | actions.Release() | actions.CopyRetained():
                return await self._only(action, partial(self._reroute, action))
        return await self._perform_step(action)

    async def _perform_step(self, action: actions.HandoverStep) -> list[Failure]:
        match action:
            case actions.Check():
                return await self._check(action)
            case actions.Stage():
                return await self._stage(action)
            case actions.Flush():
                return await self._flush(action)
            case actions.SyncRetained():
                await self._guard(action.handover, RetainedGuard.sync)
            case actions.Finish():
                if action.live is not None:
                    await self._guard(action.handover, partial(RetainedGuard.finish, after=action.live))
                if guard := self._guards.pop(action.handover, None):
                    await guard.close()
        return []

    def _monitor(self, name: str) -> BrokerMonitor:
        if monitor := self._registry.monitor(name):
            return monitor
        raise DriverError("it is not in the fleet file")

    async def _only(self, action: actions.Action, work: Callable[[], Awaitable[None]]) -> list[Failure]:
        """For an action that can fail in one way."""
        return await _try_each([(next(keys_of(action)), work)])

    async def _inspect(self, action: actions.Inspect) -> None:
        monitor = self._monitor(action.broker)
        with contextlib.suppress(MqttError):
            await all_of(
                monitor.session.publish(connection.probe_topic) for connection in action.wake if monitor.connected
            )
        await inspect(monitor, self._registry, lock=action.lock)

    async def _reroute(self, action: actions.SetTable | actions.Release | actions.CopyRetained) -> None:
        match action:
            case actions.SetTable():
                await set_table(action, self._monitor(action.broker))
            case actions.Release():
                for markers in action.rounds:
                    await flush_round(markers, self._registry)
            case actions.CopyRetained():
                async with self._copies:
                    await (copy_retained if action.connection.routed else fill_retained)(action, self._registry)

    async def _start(self, action: actions.Start) -> None:
        monitor, hosts = self._monitor(action.broker), self._registry.hosts
        host = hosts[monitor.name]
        hosts[monitor.name] = replace(
            host, stopped=host.stopped.difference(connection.name for connection in action.coming)
        )
        async with guarding_retained(action.guarded, action.flowing, self._registry):
            await self._then_read(monitor, switching.start(action, monitor))
        host = self._registry.hosts.get(monitor.name, HostState())
        if host.answered and (lost := [connection.name for connection in action.coming if not host.runs(connection)]):
            raise DriverError(f"its host does not report {lost[0]} after it was started")

    async def _stop(self, action: actions.Stop) -> None:
        monitor, registry, term = self._monitor(action.broker), self._registry, self._registry.term
        await self._then_read(monitor, switching.stop(action, monitor, registry))
        if registry.monitors.get(monitor.name) is not monitor or term != registry.term:
            return
        host = registry.hosts[monitor.name]
        if not host.answered:
            raise DriverError("its host could not be read after a stop")
        if left := sorted(action.names.intersection(host.installed or ())):
            raise DriverError(f"its host still reports {left[0]} after it was removed")
        kept = (host.kept - action.names) | action.stranding
        registry.hosts[monitor.name] = replace(host, stopped=host.stopped | action.names, kept=kept)

    async def _then_read(self, monitor: BrokerMonitor, change: Awaitable[None]) -> None:
        """Whatever came of the change, the host is then read, and not assumed."""
        term, error = self._registry.term, None
        try:
            await change
        except (MqttError, DriverError) as caught:
            error = caught
        if term == self._registry.term:
            with contextlib.suppress(DriverError):
                await inspect(monitor, self._registry, lock=True)
        if error:
            raise error

    async def _probe(self, action: actions.Probe) -> list[Failure]:
        try:
            await self._prover.prove(action.connection)
        except (MqttError, DriverError) as error:
            return [Failure(next(keys_of(action)), str(error) if isinstance(error, DriverError) else "")]
        return []

    async def _clear(self, action: actions.Clear) -> None:
        monitor = self._monitor(action.broker)
        try:
            async with self._sessions:
                await sessions.clear(action.name, monitor.connect)
            await monitor.session.ping()
            if action.name in monitor.observer.bridges.up:
                raise MqttError("its state was not deleted; check the broker's access rules")
        except MqttError as error:
            raise MqttError(f"the old session {action.name} could not be removed: {error}") from None
        monitor.observer.on_session_cleared(action.name)
        if host := self._registry.hosts.get(monitor.name):
            self._registry.hosts[monitor.name] = replace(host, stopped=host.stopped - {action.name})

    async def _use_session(self, action: actions.SessionAction) -> None:
        match action:
            case actions.StageDetour():
                await self._stage_detour(action)
            case actions.Unsubscribe():
                await self._unsubscribe(action)
            case actions.Refetch():
                await refetch(action, self._registry)

    async def _unsubscribe(self, action: actions.Unsubscribe) -> None:
        for markers in action.rounds:
            await flush_round(markers, self._registry)
        note = Note.of(action.connection).encode()
        async with self._sessions:
            await sessions.strand(action.connection, action.filters, note, self._monitor(action.broker).connect)

    async def _stage_detour(self, action: actions.StageDetour) -> None:
        try:
            async with self._sessions:
                await sessions.stage(action.connection, action.broker, self._monitor(action.broker).connect)
        except MqttError as error:
            raise MqttError(f"the session of a detour could not be made: {error}") from None

    async def _check(self, action: actions.Check) -> list[Failure]:
        async def check(owner: str) -> None:
            for future in action.futures[owner]:
                await self._monitor(owner).driver.check(future)

        async def try_login(new: Connection) -> None:
            try:
                await self._monitor(new.owner).driver.try_login(new.peer, new.peer_address)
            except DriverError as error:
                raise DriverError(f"a bridge to {new.peer} at {new.peer_address} would not connect: {error}") from None

        if action.flowing is not None:
            self._guards[action.handover] = RetainedGuard(
                self._registry, action.flowing, action.handover, action.uncopied
            )
        work = [
            *(partial(check, owner) for owner in action.futures),
            *(partial(try_login, connection) for connection in action.untried),
        ]
        checks = _try_each(zip(keys_of(action), work, strict=True))
        failures, _ = await asyncio.gather(checks, self._guard(action.handover, RetainedGuard.prepare))
        return failures

    async def _stage(self, action: actions.Stage) -> list[Failure]:
        """Messages are doubled from the first subscription on, so none is made until all ends are connected."""
        connecting, progress = set(range(len(action.ends))), Signal()

        def connected(index: int) -> None:
            connecting.discard(index)
            progress.notify()

        async def ready(index: int) -> None:
            connected(index)
            if action.handover.old and len(action.ends) <= _SESSIONS_AT_ONCE:
                await progress.until(lambda: not connecting, _TOGETHER_SECONDS)

        async def stage(index: int) -> None:
            connection, end = action.ends[index]
            try:
                if not (monitor := self._monitor(end)).connected:
                    raise MqttError("it cannot be reached")
                async with self._sessions:
                    await sessions.stage(connection, end, monitor.connect, partial(ready, index))
            finally:
                connected(index)

        failures = await _try_each((key, partial(stage, index)) for index, key in enumerate(keys_of(action)))
        return failures if action.required else []

    async def _flush(self, action: actions.Flush) -> list[Failure]:
        for markers in action.rounds:
            try:
                await flush_round(markers, self._registry)
            except MqttError as error:
                if action.required:
                    return [Failure(next(keys_of(action)), f"{error}, so the old route stays")]
        with contextlib.suppress(MqttError):  # no message depends on it
            await all_of(repeat_overtaken(old, action.onward, self._registry) for old in action.handover.old)
        return []

    async def _guard(self, handover: Handover, step: Callable[[RetainedGuard], Awaitable[None]]) -> None:
        if guard := self._guards.get(handover):
            try:
                await step(guard)
            except MqttError as error:
                log.warning("Retained values are not guarded during this change: %s.", error)
                await self._guards.pop(handover).close()


async def _try_each(work: Iterable[tuple[Key, Callable[[], Awaitable[None]]]]) -> list[Failure]:
    async def attempt(key: Key, call: Callable[[], Awaitable[None]]) -> Failure | None:
        try:
            await call()
        except (MqttError, DriverError) as error:
            return Failure(key, str(error))
        return None

    return list(filter(None, await all_of(attempt(*job) for job in work)))
