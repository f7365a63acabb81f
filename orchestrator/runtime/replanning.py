"""Keeps a plan that fits the fleet. The planner works in the background, so the loop goes on meanwhile."""

import asyncio
import math
from collections.abc import Callable

from orchestrator.control.connections.adoption import adopt
from orchestrator.control.replanning.inputs import keeping_detours, seen_enough_at, view_of
from orchestrator.control.replanning.outcome import crowded_by, wanted_for, with_advice
from orchestrator.control.replanning.schedule import Schedule
from orchestrator.control.replanning.unexplained import Explanations
from orchestrator.control.sentences import causes
from orchestrator.control.state.ledger import Ledger
from orchestrator.control.state.situation import Situation
from orchestrator.control.state.wanted import Wanted
from orchestrator.errors import OperationError
from orchestrator.observe.snapshot import Role
from orchestrator.planning.plan import Plan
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
        self._explanations = Explanations(store.ledger, store.learned)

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
        wake_at = self._consider(situation)
        is_coming = bool(self._planning) or (self.schedule.is_gathering and wake_at == self.schedule.wake_at < math.inf)
        for monitor in self._registry.monitors.values():
            monitor.observer.discovery.is_plan_coming = is_coming
        return wake_at

    def _consider(self, situation: Situation) -> float:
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
        demands = {name: monitor.observer.demand for name, monitor in self._registry.monitors.items()}
        crowding = crowded_by(plan, fleet, view) if self.automatic else None
        plan = with_advice(plan, fleet, view, situation.observed, demands)
        if crowding in demands:
            demands[crowding].make_room(len(view.learned[crowding]))
        return plan, wanted_for(plan, fleet, view, situation, force=self.force)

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

    def note_ledger(self, before: Ledger, after: Ledger, now: float) -> None:
        self.schedule.note_ledger(before, after, now)
        self._explanations.note_ledger(before, after)

    def _hold_routes(self, situation: Situation) -> float:
        """Returns when there may be enough to plan from; minus infinity if there is now."""
        lacking = [] if self.force else self._explanations.lacking(situation)
        if (ready_at := seen_enough_at(situation, {end for _, end in lacking})) > situation.now:
            return ready_at
        has_held = False
        for name, filters in self._explanations.settle(lacking, situation.observed).items():
            if (monitor := self._registry.monitor(name)) and monitor.observer.discovery.hold(filters):
                has_held = True
        return math.inf if has_held else -math.inf

    async def _replan(self, view: View, situation: Situation) -> None:
        progress, now = self._progress, asyncio.get_running_loop().time
        arrivals = [
            at for monitor in self._registry.monitors.values() for at in monitor.observer.demand.take_arrivals()
        ]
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
            owes_comparison = plan.is_amended and is_cheap
            self.schedule.note_plan(situation.now, now(), is_amended=plan.is_amended, owes_comparison=owes_comparison)
            progress.expect(arrivals)
            shared = (share.filter for share in self._registry.fleet.share)
            progress.planned(plan, causes(self._last_view, view, shared), now())
            self.problem, self._last_view = None, view
        self._planning = None
        self._on_change()
