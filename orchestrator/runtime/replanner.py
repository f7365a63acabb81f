"""Keeps a plan that fits the fleet. The planner works in the background, so the loop goes on meanwhile."""

import asyncio
import math
from collections.abc import Callable, Sequence
from dataclasses import replace

from bridges.connection import Connection
from orchestrator.control.connections.adoption import adopt
from orchestrator.control.replanning.inputs import keeping_detours, routes_to_hold, seen_enough_at, view_of
from orchestrator.control.replanning.schedule import Schedule
from orchestrator.control.sentences import causes
from orchestrator.control.state.ledger import Ledger, Phase
from orchestrator.control.state.situation import Situation
from orchestrator.control.state.wanted import PluginPolicy, Wanted
from orchestrator.errors import OperationError
from orchestrator.observe.broker.bursts import explained
from orchestrator.observe.snapshot import Role
from orchestrator.planning.packing.settings import LinkSettings
from orchestrator.planning.plan import Plan
from orchestrator.planning.report.advice import advice
from orchestrator.planning.topics.budget import most_lines
from orchestrator.planning.view import View
from orchestrator.runtime.registry import BrokerRegistry
from orchestrator.runtime.store import Store
from orchestrator.runtime.watch.latency import LatencyMonitor
from orchestrator.runtime.worker import is_small
from orchestrator.status.records.progress import Progress

_RETRY_SECONDS = 1
_STUCK_SECONDS = 600  # the first plan after an install compiles the solver


class Plans:
    def __init__(
        self,
        registry: BrokerRegistry,
        store: Store,
        progress: Progress,
        tasks: asyncio.TaskGroup,
        on_change: Callable[[], None],
    ) -> None:
        self._registry, self._store, self._progress = registry, store, progress
        self._tasks, self._on_change = tasks, on_change
        self.latency, self.schedule = LatencyMonitor(registry), Schedule()
        self.automatic = self.force = False
        self.plan: Plan | None = None
        self.wanted: Wanted | None = None
        self.problem: str | None = None  # why the last attempt to plan failed
        self._planning: tuple[asyncio.Task[None], float] | None = None
        self._last_view: View | None = None
        # The ends of connections for which we know, from the state or by now, what their subscribers want.
        self._explained = {
            (entry.connection.name, end)
            for entry in store.ledger
            for end in entry.connection.ends
            if end in store.learned
        }

    def view(self, situation: Situation) -> View:
        registry, round_trips = self._registry, self.latency.round_trips.settled
        view = view_of(
            registry.fleet, situation, registry.versions(), registry.twins, round_trips, detours=self.automatic
        )
        return keeping_detours(view, self._last_view, situation) if self._last_view else view

    def is_current(self, situation: Situation) -> bool:
        return not self._planning and self.schedule.planned == (self._registry.fleet, self.view(situation))

    def stuck(self, now: float) -> str | None:
        if self._planning and (seconds := now - self._planning[1]) > _STUCK_SECONDS:
            return f"the planner has not finished for {seconds:.0f} s"
        return None

    def has_seen_enough(self, situation: Situation) -> bool:
        return adopt(situation) is situation.ledger and self._hold_routes(situation) == -math.inf

    def consider(self, situation: Situation) -> float:
        """Starts the planner if a plan is due. Returns when to be asked again, if nothing happens before."""
        if (ready_at := self._hold_routes(situation)) > situation.now:
            return ready_at
        if not self.automatic or self._planning or situation.observed.role is not Role.ACTIVE:
            return math.inf
        before = self.schedule.throttled
        if request := self.schedule.next_request(self._registry.fleet, self.view(situation), situation):
            self._planning = self._tasks.create_task(self._replan(request, situation), name="planning"), situation.now
        elif self.schedule.throttled and not before:
            self._progress.throttled(situation.now)
        return self.schedule.wake_at

    async def make(self, view: View, situation: Situation) -> tuple[Plan, Wanted]:
        fleet = self._registry.fleet
        plan = await self._registry.environment.plan(fleet, view)
        configs = {name: host.config for name, host in situation.observed.hosts.items() if host.config}
        widened = {name: monitor.observer.demand.widened for name, monitor in self._registry.monitors.items()}
        notices = (*explained(plan.notices, widened), *advice(configs, view.versions, fleet))
        plan = replace(plan, notices=notices)
        connections = {connection.name: connection for connection in plan.connections}
        frozen = frozenset(connection.name for connection in view.frozen)
        network, resolve = plan.workings.network, situation.observed.resolve
        links = {entry.connection.link for entry in situation.ledger}
        return plan, Wanted(
            connections,
            frozen,
            held_back=frozenset(notice.channel for notice in notices if notice.code == "frozen" and notice.channel),
            knows=situation.found,
            force=self.force,
            suspects=view.suspects,
            routed=view.routed,
            second_paths=plan.second_paths,
            relaying=frozenset(n for n, node in network.node.items() if network.can_relay(node)),
            trying_logins=frozenset(n for n, b in fleet.brokers.items() if b.apply and b.apply.driver != "docker"),
            barred=frozenset(link for link in links if fleet.forbids(*map(resolve, link))),
            stranded=view.stranded,
            settings=LinkSettings(network, view.limits),
            plugins=PluginPolicy.of(fleet),
        )

    async def follow(self, plan: Plan, wanted: Wanted, view: View) -> None:
        """The interest behind a plan is saved first, so that a restart removes none of its routes."""
        await self._store.remember(self._registry.to_record(), view.learned)
        self.plan, self.wanted = plan, wanted
        self._on_change()

    def discard(self, reason: str) -> None:
        self.close()
        self.wanted = self.schedule.planned = None
        self._progress.reasons.append(reason)

    def close(self) -> None:
        if self._planning:
            self._planning[0].cancel()
            self._planning = None

    def note_rollout(self, changed: Sequence[Connection], situation: Situation) -> None:
        owners = {connection.owner for connection in changed}
        lines = most_lines(
            connection for connection in situation.ledger.having(Phase.LIVE) if connection.owner in owners
        )
        self.schedule.note_rollout(self._registry.fleet, lines, situation.now)

    def note_ledger(self, before: Ledger, after: Ledger, now: float) -> None:
        routed = [{connection for connection in one.having(Phase.LIVE) if connection.routed} for one in (before, after)]
        if routed[0] != routed[1]:
            self.schedule.note_untidiness(now)
        self._explained = {end for end in self._explained if end[0] in after}
        self._explained -= {
            (connection.name, end)
            for connection in set(after.adopted).difference(before.adopted)
            for end in connection.ends
        }
        self._explained |= {
            (connection.name, end) for connection in after.having(Phase.ARRIVING) for end in connection.ends
        }

    def _hold_routes(self, situation: Situation) -> float:
        """With no record of why a connection exists, a broker whose table is in doubt is taken to want all of it.

        Returns when there may be enough to plan from; minus infinity if there is now.
        """
        unexplained = [
            (connection, end)
            for connection in (() if self.force else situation.ledger.having(Phase.LIVE, Phase.LEAVING))
            for end in connection.ends
            if (connection.name, end) not in self._explained
            and (end == connection.owner or situation.is_confirmed(connection))
        ]
        if (ready_at := seen_enough_at(situation, {end for _, end in unexplained})) > situation.now:
            return ready_at
        self._explained.update((connection.name, end) for connection, end in unexplained)
        held = False
        for name, filters in routes_to_hold(unexplained, situation.observed).items():
            if (monitor := self._registry.monitor(name)) and monitor.observer.demand.hold(filters):
                monitor.observer.changed()
                held = True
        return math.inf if held else -math.inf

    async def _replan(self, view: View, situation: Situation) -> None:
        progress, now = self._progress, asyncio.get_running_loop().time
        arrivals = [arrival for m in self._registry.monitors.values() for arrival in m.observer.demand.take_arrivals()]
        try:
            plan, wanted = await self.make(view, situation)
            progress.solved(now() - situation.now)
            await self.follow(plan, wanted, view)
        except OperationError as error:
            progress.could_not_go_on(str(error))
            self.problem, self.schedule.planned = str(error), None
            await asyncio.sleep(_RETRY_SECONDS)
        else:
            # A large fleet's comparison waits for the next tidying, because its whole plan holds up other changes.
            is_cheap = view.routed and is_small(self._registry.fleet, view)
            self.schedule.note_plan(now(), owes_comparison=plan.is_amended and is_cheap)
            progress.expect(arrivals)
            progress.planned(plan, causes(self._last_view, view, (s.filter for s in self._registry.fleet.share)), now())
            self.problem, self._last_view = None, view
        self._planning = None
        self._on_change()
