"""Carries out the actions that `reconcile` asks for. Each has its own task, so a host that hangs delays no other."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping
from typing import Any

from bridges.drivers import DriverError
from bridges.mqtt.protocol import MqttError
from orchestrator.control.state import actions
from orchestrator.control.state.attempts import Failure, keys_of
from orchestrator.runtime.act import handover, hosts, sessions
from orchestrator.runtime.act.retained import copying, filling
from orchestrator.runtime.act.tools import Tools
from orchestrator.runtime.registry import BrokerRegistry
from orchestrator.waiting import all_of

# An action that can fail in one way raises. One that can fail on several brokers returns its failures.
_PERFORMERS: Mapping[type, Callable[[Any, Tools], Awaitable[list[Failure] | None]]] = {
    actions.Inspect: hosts.read,
    actions.Stop: hosts.stop,
    actions.Start: hosts.start,
    actions.Probe: sessions.probe,
    actions.Clear: sessions.clear,
    actions.StageDetour: sessions.stage_detour,
    actions.Unsubscribe: sessions.unsubscribe,
    actions.Refetch: sessions.refetch,
    actions.SetTable: sessions.set_table,
    actions.Release: sessions.release,
    actions.FillRetained: filling.fill,
    actions.CopyClocked: copying.copy,
    actions.Check: handover.check,
    actions.Stage: handover.stage,
    actions.Flush: handover.flush,
    actions.SyncRetained: handover.sync_retained,
    actions.Finish: handover.finish,
}


class Executor:
    def __init__(
        self,
        registry: BrokerRegistry,
        tasks: asyncio.TaskGroup,
        on_end: Callable[[actions.Action, list[Failure]], None],
    ) -> None:
        self._tools, self._tasks, self._on_end = Tools(registry), tasks, on_end
        self._running: dict[actions.Action, asyncio.Task[None]] = {}

    def launch(self, action: actions.Action) -> None:
        self._running[action] = self._tasks.create_task(self._run(action), name=type(action).__name__)

    async def close(self) -> None:
        for task in self._running.values():
            task.cancel()
        if self._running:
            await asyncio.wait(self._running.values())
        await all_of(guarding.aclose() for guarding in self._tools.guards.values())

    async def _run(self, action: actions.Action) -> None:
        try:
            failures = await _PERFORMERS[type(action)](action, self._tools) or []
        except (MqttError, DriverError) as error:
            failures = [Failure(next(keys_of(action)), str(error))]
        del self._running[action]
        self._on_end(action, failures)
