"""Notices a connection that has fallen silent, long before its keepalive would.

A short keepalive would do that too, but it also cuts off any message that takes longer to cross, again and again.
"""

import asyncio
import contextlib
import math
from collections.abc import Callable

from bridges.connection import Connection
from bridges.mqtt.protocol import MqttError
from orchestrator.control.state.situation import Situation
from orchestrator.control.watch.links import due_heartbeats
from orchestrator.control.watch.resting import calm_needed
from orchestrator.observe.broker.traffic import Traffic
from orchestrator.runtime.act.probing import Direction, is_heard, leaving
from orchestrator.runtime.registry import BrokerRegistry
from orchestrator.waiting import task_group

_INTERVAL_SECONDS, _AT_REST_SECONDS = 2, 5
_BACKLOG = 200
_MOST_EXCUSED = 4  # missed heartbeats, so that a daemon which is always behind still finds a silence
_MOST_A_SECOND = 10  # each takes about a millisecond of a core, so in a large fleet the interval grows


class Heartbeats:
    def __init__(
        self, registry: BrokerRegistry, situation: Callable[[], Situation], on_change: Callable[[], None]
    ) -> None:
        self._registry, self._situation, self._on_change = registry, situation, on_change
        self.silent: frozenset[str] = frozenset()
        self._watching: dict[Connection, asyncio.Task[None]] = {}

    async def run(self) -> None:
        async with task_group() as tasks:
            while True:
                situation, registry = self._situation(), self._registry
                needed = calm_needed(situation, registry.fleet)
                for name, monitor in registry.monitors.items():
                    monitor.rest.allow_after(needed.get(name, math.inf))
                due = dict.fromkeys(due_heartbeats(situation, registry.fleet, registry.resting))
                for connection, task in list(self._watching.items()):
                    if task.done() or connection not in due:
                        self._watching.pop(connection).cancel()
                        self._note(connection, silent=False)
                for connection in due:
                    if connection not in self._watching:
                        self._watching[connection] = tasks.create_task(self._watch(connection))
                await asyncio.sleep(_INTERVAL_SECONDS)

    async def _watch(self, connection: Connection) -> None:
        """Any heartbeat that arrives is a sign of life, however late. So a link that is only slow does not fail."""
        with contextlib.suppress(MqttError):
            way = leaving(connection, connection.owner, self._registry)
            with way.target.expecting() as (payload, arrivals):
                excused = 0  # in a row
                while True:
                    acknowledged = way.source.observer.traffic.acknowledged_to_relay(way.name)
                    before, heard = self._lapses(way), await is_heard(way, payload, arrivals)
                    heard = heard or self._is_only_slow(connection, way.source.observer.traffic, acknowledged)
                    excused = 0 if heard or self._lapses(way) == before else excused + 1
                    if not 0 < excused <= _MOST_EXCUSED:
                        self._note(connection, silent=not heard and way.is_up)
                    arrivals.clear()
                    if heard:
                        least = _AT_REST_SECONDS if way.source.rest.is_allowed else _INTERVAL_SECONDS
                        await asyncio.sleep(max(least, len(self._watching) / _MOST_A_SECOND))

    def _is_only_slow(self, connection: Connection, traffic: Traffic, acknowledged: int) -> bool:
        """On a slow line a heartbeat can wait for minutes behind a relay's full window, while messages do cross.

        Those may have crossed just before a silence began. So unless many are queued, that is first taken for one.
        """
        name = connection.name
        is_backed_up = name in self.silent or traffic.lately_queued_in_relay(name) >= _BACKLOG
        return is_backed_up and connection.tuning.qos < 2 and traffic.acknowledged_to_relay(name) > acknowledged

    def _lapses(self, way: Direction) -> tuple[float, ...]:
        """These grow with whatever could have made us miss a heartbeat: a stall, a flood, or a lost connection."""
        stalled, target = self._registry.stalls.total(asyncio.get_running_loop().time()), way.target.observer
        return stalled, way.source.observer.connects, target.connects, target.flooded_at

    def _note(self, connection: Connection, *, silent: bool) -> None:
        if silent != (connection.name in self.silent):
            self.silent ^= {connection.name}
            self._on_change()
