"""The daemon's cycle: look, plan, apply, confirm."""

import asyncio
import logging
import time
from collections.abc import Collection
from dataclasses import replace

from orchestrator.daemon.metrics import Metrics
from orchestrator.daemon.planner import Planner
from orchestrator.daemon.sentences import causes, sentence
from orchestrator.daemon.survey import Survey
from orchestrator.errors import OperationError
from orchestrator.fleet.model import Fleet
from orchestrator.planning.plan import Plan
from orchestrator.planning.view import View
from orchestrator.rollout import recovery, switching
from orchestrator.rollout.applier import Rollout
from orchestrator.rollout.ledger import UNDER_WAY, Phase
from orchestrator.rollout.probes import is_up
from orchestrator.rollout.state import State
from orchestrator.rollout.steps import Handover, begin
from orchestrator.waiting import Backoff, is_set_within
from orchestrator.words import listing

log = logging.getLogger(__name__)
_GATHER_SECONDS = 0.01  # a client's subscriptions come in a burst
_IDLE_SECONDS = 0.5


class Daemon:
    def __init__(self, fleet: Fleet, state: State, tasks: asyncio.TaskGroup) -> None:
        self._wake = asyncio.Event()
        self.state = state
        self.survey = Survey(fleet, state, tasks, self._wake.set)
        self.plan: Plan | None = None
        self.metrics = Metrics(self)
        self.trouble: str | None = "starting"  # why the brokers that can be reached are not as planned
        self._planner = Planner()
        self._reviver = recovery.Reviver()
        self._retry = Backoff(1, 30)
        self._view: View | None = None
        self._reasons: list[str] = []
        self._arrivals: list[float] = []
        self._obstacles: list[str] = []
        self._accounted_for: set[str] = set()  # the hosts whose connections are all in the ledger
        self._swept: dict[str, int] = {}
        self._busy = True

    @property
    def converged(self) -> bool:
        """Whether all that is known to be wanted has a connection, each of them is up, and no others are left."""
        ledger = self.state.ledger
        return (
            not self._busy
            and self.plan is not None
            and self._view == replace(self.survey.view(ledger), live=())
            and self._is_applied(self.plan)
            and all(is_up(connection, self.survey.hosts) for connection in self.plan.connections)
            and not ledger.having(Phase.GONE)
        )

    async def run(self) -> None:
        try:
            await self.survey.first_contact()
            while True:
                self._wake.clear()
                try:
                    await self._cycle()
                except OperationError as error:
                    self._failed(str(error))
                    self.metrics.failed("", "save")
                    log.error("Nothing more is changed for now, because %s.", error)
                    await asyncio.sleep(1)
                self._busy = False
                if await is_set_within(self._wake, _IDLE_SECONDS):
                    await asyncio.sleep(_GATHER_SECONDS)
        finally:
            self._planner.close()

    async def _cycle(self) -> None:
        hosts = self.survey.hosts
        await self._take_stock()
        plan = await self._replan()
        dead = [name for name, host in list(hosts.items()) if await switching.is_dead(host)]
        rollout, began = Rollout(hosts, self.state, dead), time.monotonic()
        if missing := await self._reviver.missing(self.state.ledger, hosts):
            self._reasons.append(f"{listing(sorted({each.owner for each in missing}))} did not have them running")
            await rollout.launch(missing)
        await rollout.clear()
        if not self._is_applied(plan) and self._retry.is_over(began):
            self._busy = True
            await self._begin(plan, dead)
            await rollout.finish()
        self._report(plan, rollout, time.monotonic() - began)
        self.survey.forget_departed(self.state.ledger)

    async def _take_stock(self) -> None:
        """Before anything is changed, learns what each host runs already."""
        hosts = self.survey.hosts
        unread = [h for h in hosts.values() if h.name not in self._accounted_for and (h.connected or not self.plan)]
        if unread and self._retry.is_over(time.monotonic()):
            installed = await recovery.installed_on(unread)
            ledger = recovery.adopted(self.state.ledger, installed)
            await self.survey.hold_routes(ledger)
            await self.state.commit(ledger)
            self._accounted_for |= installed.keys()
        for name, host in hosts.items():
            if host.connected and self._swept.get(name) != host.sessions:
                self._swept[name] = host.sessions
                await recovery.sweep(host, self.state.ledger, self._accounted_for)

    async def _replan(self) -> Plan:
        view = self.survey.view(self.state.ledger)
        if self.plan and replace(view, live=()) == self._view:
            return self.plan
        self._busy = True
        for host in self.survey.hosts.values():
            self._arrivals += host.demand.take_arrivals()
        with self.metrics.solving():
            plan = await self._planner.plan(self.survey.fleet, view)
        await self.state.remember(self.survey.brokers(), view.learned)
        for notice in sorted(set(plan.notices).difference(self.plan.notices if self.plan else ())):
            log.warning("%s %s", notice.message, notice.remedy)
        self._reasons += causes(self._view, view)
        self._retry.reset()
        self.plan, self._view = plan, replace(view, live=())
        return plan

    def _is_applied(self, plan: Plan) -> bool:
        ledger = self.state.ledger
        return not ledger.having(*UNDER_WAY) and set(ledger.having(Phase.LIVE)) == set(plan.connections)

    async def _begin(self, plan: Plan, dead: Collection[str]) -> None:
        away = {name for name, host in self.survey.hosts.items() if not host.connected and name not in dead}

        def obstacle(handover: Handover) -> str | None:
            ends = away.intersection(end for connection in handover.connections for end in connection.ends)
            return f"{listing(sorted(ends))} cannot be reached" if handover.old and ends else None

        ledger, obstacles = await asyncio.to_thread(begin, self.state.ledger, plan.connections, obstacle)
        await self.state.commit(ledger)
        if obstacles and obstacles != self._obstacles:
            log.warning("Some routes stay as they are for now, because %s.", listing(sorted(set(obstacles))))
        self._obstacles = obstacles

    def _report(self, plan: Plan, rollout: Rollout, seconds: float) -> None:
        outcome = rollout.outcome
        if outcome.started or outcome.stopped or outcome.failures:
            log.log(
                logging.ERROR if outcome.failures else logging.INFO, "%s", sentence(outcome, seconds, self._reasons)
            )
            self._reasons = []
        for failure in outcome.failures:
            self.metrics.failed(failure.broker, failure.action)
        if outcome.failures:
            self._failed(f"on {outcome.failures[0].broker}, {outcome.failures[0].text}")
        elif self._is_applied(plan):
            for arrival in self._arrivals if outcome.started else ():
                self.metrics.routed(time.monotonic() - arrival)
            self._reasons, self._arrivals, self._obstacles = [], [], []
            if self._all_up(plan):
                self.trouble = None

    def _all_up(self, plan: Plan) -> bool:
        hosts = self.survey.hosts
        return all(is_up(c, hosts) for c in plan.connections if all(hosts[end].connected for end in c.ends))

    def _failed(self, trouble: str) -> None:
        self.trouble = trouble
        self._retry.failed(time.monotonic())
