"""The daemon's cycle: look, plan, apply, confirm."""

import asyncio
import logging
import time
from dataclasses import replace

from bridges.connection import Connection
from bridges.topics.trie import FilterTrie
from orchestrator.daemon.health import Health
from orchestrator.daemon.measuring import Measurer
from orchestrator.daemon.metrics import Metrics
from orchestrator.daemon.obstacles import Obstacles
from orchestrator.daemon.pacing import Allowance, Quiet
from orchestrator.daemon.planner import Planner
from orchestrator.daemon.progress import Progress
from orchestrator.daemon.sentences import causes
from orchestrator.daemon.stock import Stock
from orchestrator.daemon.survey import Survey
from orchestrator.daemon.watchdog import Watchdog
from orchestrator.errors import OperationError
from orchestrator.fleet.model import Fleet
from orchestrator.planning.advice import advice
from orchestrator.planning.budget import most_lines
from orchestrator.planning.overlay import SMALL_FLEET
from orchestrator.planning.plan import Plan
from orchestrator.planning.view import Tidying, View
from orchestrator.rollout.applier import Rollout
from orchestrator.rollout.ledger import UNDER_WAY, Phase
from orchestrator.rollout.probes import is_up
from orchestrator.rollout.recovery import Reviver
from orchestrator.rollout.state import State
from orchestrator.rollout.steps import begin
from orchestrator.waiting import Backoff, is_set_within
from orchestrator.words import listing

log = logging.getLogger(__name__)
_GATHER_SECONDS = 0.005  # a client's subscriptions come in a burst
_IDLE_SECONDS = 0.5, 5.0
_IDLE_LOAD = 0.005  # of a core


class Daemon:
    def __init__(self, state: State, survey: Survey) -> None:
        self.state, self.survey = state, survey
        self.stock = Stock(survey)
        self.health = Health(survey, state, survey.changed.set)
        self.watchdog = Watchdog(survey, state, survey.changed.set)
        self.measurer = Measurer(survey)
        self.metrics = Metrics(self)
        self.progress = Progress(self.metrics)
        self.planner = Planner()
        self.plan: Plan | None = None
        self.throttled = False
        self._reviver, self._retry, self._allowance, self._quiet = Reviver(), Backoff(1, 30), Allowance(), Quiet()
        self._planned: tuple[Fleet, View] | None = None
        self._next_fleet: Fleet | None = None
        self._busy = True

    @property
    def converged(self) -> bool:
        """Whether all that is known to be wanted has a connection, each that could be is up, and no other is left."""
        ledger, hosts = self.state.ledger, self.survey.hosts
        return (
            not self._busy
            and self._planned == (self._next_fleet or self.survey.fleet, self.view())
            and self._is_applied()
            and all(is_up(each, hosts) or self.health.written_off(each) for each in ledger.having(Phase.LIVE))
            and not any(hosts[end].connected for _, end in ledger.uncleared())
        )

    def reconfigure(self, fleet: Fleet) -> None:
        """Takes effect between two cycles."""
        self._next_fleet = fleet
        self.survey.changed.set()

    async def run(self) -> None:
        while True:
            self.survey.changed.clear()
            began = time.thread_time()
            try:
                await self.cycle()
            except OperationError as error:
                self.progress.could_not_go_on(str(error))
                await asyncio.sleep(1)
            # News ends the wait at once. Only timers have to wait for it, and longer in a fleet that is large.
            idle = min(max(_IDLE_SECONDS[0], (time.thread_time() - began) / _IDLE_LOAD), _IDLE_SECONDS[1])
            if await is_set_within(self.survey.changed, idle if self._is_at_rest() else _IDLE_SECONDS[0]):
                await asyncio.sleep(_GATHER_SECONDS)

    async def cycle(self) -> None:
        await self.look()
        hosts, state, paused = self.survey.hosts, self.state, self.state.paused
        self.progress.note_pause(paused)
        # A change that is half done is finished even while paused, for until then its messages only queue.
        if state.ledger.having(*UNDER_WAY) and self._retry.is_over(time.monotonic()):
            await self._carry_out()
        await self.replan()
        if not paused:
            await self.stock.sweep(state.ledger)
            if missing := await self._reviver.missing(state.ledger, hosts):
                self.progress.reasons.append(f"{listing(sorted({c.owner for c in missing}))} did not have them running")
                await self._carry_out(missing)
        await self.carry_out_plan()

    async def carry_out_plan(self) -> bool:
        """Whether the brokers are as the present plan has them."""
        state, hosts = self.state, self.survey.hosts
        if self.plan and not self._is_applied() and self._retry.is_over(time.monotonic()):
            await self._begin(self.plan, state.paused)
        await self._rollout().clear(self.health.missing - self.survey.fleet.brokers.keys())
        await self._note_armed()
        self.survey.forget_departed(state.ledger)
        self._busy = False
        if self._is_applied():
            self.progress.applied(all(is_up(c, hosts) or self._is_excused(c) for c in state.ledger.having(Phase.LIVE)))
        return self._is_applied() and not self.progress.trouble

    async def look(self) -> None:
        """Learns what the hosts hold, before anything is changed."""
        if fleet := self._next_fleet:
            self._busy = True
            self.survey.reconfigure(fleet)
            self.stock.retake()
            self.watchdog.looping, self._next_fleet = frozenset(), None
            await self.survey.answers()
            self.progress.reasons.append("the fleet file changed")
        await self.state.commit(await self.stock.adopt(self.state.ledger))
        await self.stock.read_configs(about_to_change=self._planned != (self.survey.fleet, self.view()))

    async def replan(self, tidying: Tidying | None = None) -> Plan:
        fleet, view, now = self.survey.fleet, self.view(), time.monotonic()
        before = self._planned[1] if self._planned else None
        by_clients = before is not None and self._planned == (fleet, replace(view, learned=before.learned))
        throttled, self.throttled = self.throttled, by_clients and view != before and self._allowance.is_spent(now)
        if self.throttled and not throttled:
            self.progress.throttled()
        tidying = None if self.throttled else tidying or self._tidying(before, view, now)
        if self.plan and (self.throttled or (by_clients and view == before and not tidying)):
            return self.plan

        self._busy = True
        self.progress.expect(each for host in self.survey.hosts.values() for each in host.demand.take_arrivals())
        full_view = replace(view, live=tuple(self.state.ledger.having(Phase.LIVE, Phase.ARRIVING)), tidying=tidying)
        with self.metrics.solving():
            plan = await self.planner.plan(fleet, full_view)
        await self.state.remember(self.survey.brokers(), view.learned)
        plan = replace(plan, notices=(*plan.notices, *advice(self.stock.configs, view.versions, fleet.delivery)))
        self.progress.planned(plan, causes(before, full_view, (each.filter for each in fleet.share)))
        self._retry.reset()
        self.plan, self._planned = plan, (fleet, view)
        if not by_clients:
            self._quiet.disturb(now)
        return plan

    def view(self) -> View:
        """Without the live connections, for a change in those alone calls for no new plan."""
        return replace(
            self.survey.view(self.state.ledger),
            round_trips=self.measurer.round_trips.told,
            down=self.health.brokers.out,
            stranded=self.health.stranded,
            cut=self.health.links.out,
            frozen=self.health.frozen(self.state.ledger),
            foreign=self.stock.foreign,
            looping=self.watchdog.looping,
        )

    def _tidying(self, before: View | None, view: View, now: float) -> Tidying | None:
        if before and (before.down - view.down or before.cut - view.cut):
            return Tidying(margin=0)
        settings, ledger = self.survey.fleet.tidy, self.state.ledger
        if self.state.paused or not self._is_applied() or not self._quiet.take(now, settings.after):
            return None
        # The reloads that renew one connection arm its owner's others, so those are renewed with it.
        queueing = [each for each in ledger.having(Phase.LIVE) if each.queues_on_owner]
        owners = {each.owner for each in queueing if each.name in ledger.armed}
        owners -= {each.owner for each in queueing if not is_up(each, self.survey.hosts)}
        return Tidying(settings.margin, compact=True, renew=frozenset(c.name for c in queueing if c.owner in owners))

    async def _note_armed(self) -> None:
        ledger, hosts = self.state.ledger, self.survey.hosts
        armed = {
            c.name for c in ledger.having(Phase.LIVE) if c.queues_on_owner and c.name in hosts[c.owner].bridges.armed
        }
        if armed - ledger.armed:
            self._quiet.disturb(time.monotonic())
        if armed != ledger.armed:
            await self.state.commit(ledger.with_armed(armed))

    def _is_applied(self) -> bool:
        ledger = self.state.ledger
        wanted = {connection.name for connection in self.plan.connections} if self.plan else None
        return not ledger.having(*UNDER_WAY) and wanted == {each.name for each in ledger.having(Phase.LIVE)}

    def _is_at_rest(self) -> bool:
        return len(self.survey.hosts) > SMALL_FLEET and not (self.throttled or self.progress.behind_since)

    def _is_excused(self, connection: Connection) -> bool:
        return not connection.filters or not all(self.survey.hosts[end].connected for end in connection.ends)

    async def _begin(self, plan: Plan, paused: bool) -> None:
        ledger = self.state.ledger
        obstacles = Obstacles(ledger, self.survey.hosts, self.health, self._is_looping, paused=paused)
        obstacles.unknown_owners = sorted(set(self.stock.unknown_owners(ledger)))
        ledger, waiting = await asyncio.to_thread(begin, ledger, plan.connections, obstacles.to)
        self.progress.waits_for(waiting)
        await self.state.commit(ledger)
        if ledger.having(*UNDER_WAY):
            await self._carry_out()

    def _is_looping(self, connection: Connection) -> bool:
        return bool(self.watchdog.looping) and FilterTrie(self.watchdog.looping).overlaps(connection.filters)

    def _rollout(self) -> Rollout:
        return Rollout(
            self.survey.hosts,
            self.state,
            missing=self.health.missing,
            written_off=lambda connection: self.health.written_off(connection) or self._is_looping(connection),
            guard_retained=self.survey.fleet.guards.retained and not self.watchdog.looping,
        )

    async def _carry_out(self, missing: list[Connection] | None = None) -> None:
        self._busy, rollout, began = True, self._rollout(), time.monotonic()
        owners = {each.owner for each in missing or self.state.ledger.having(*UNDER_WAY)}
        self.health.in_rollout = True
        try:
            await (rollout.launch(missing) if missing else rollout.finish())
        finally:
            self.health.in_rollout = False
        now = time.monotonic()
        self.progress.report(rollout.outcome, now - began)
        if rollout.outcome.failures:
            self._retry.failed(now)
        lines = most_lines(each for each in self.state.ledger.having(Phase.LIVE) if each.owner in owners)
        self._allowance.spend(now, lines, self.survey.fleet.limits.changes_per_minute)
        self._quiet.disturb(now)
