"""The shell around `reconcile`: it takes a snapshot, saves the ledger or launches the actions, and waits for news."""

import asyncio
import contextlib
import logging
import math
from collections.abc import AsyncIterator, Callable, Collection
from dataclasses import replace

from orchestrator.control.evidence.presence import connecting
from orchestrator.control.reconcile import reconcile
from orchestrator.control.replanning.activity import shielded
from orchestrator.control.role import Candidacy, next_candidacy, role_of
from orchestrator.control.state.actions import Action, Inspect
from orchestrator.control.state.attempts import Attempts, Failure
from orchestrator.control.state.ledger import Phase
from orchestrator.control.state.situation import Situation
from orchestrator.control.verdict import Findings, Verdict, judge
from orchestrator.control.watch import links
from orchestrator.control.watch.expiry import no_longer_forgotten, without_spent_releases
from orchestrator.errors import OperationError
from orchestrator.fleet.model import Fleet
from orchestrator.observe.access import AccessCheck
from orchestrator.observe.broker.claims import Identity
from orchestrator.observe.failures import FailureDetector
from orchestrator.observe.losses.discarded_queues import discarded_at_restart
from orchestrator.observe.losses.drops import Drops
from orchestrator.observe.snapshot import Outages, Role
from orchestrator.observe.stalls import LOOK_SECONDS
from orchestrator.runtime.act.executor import Executor
from orchestrator.runtime.environment import Environment
from orchestrator.runtime.registry import BrokerRegistry
from orchestrator.runtime.replanning import Plans
from orchestrator.runtime.report import Report
from orchestrator.runtime.store import Store
from orchestrator.runtime.watch.heartbeats import Heartbeats
from orchestrator.runtime.watch.link_causes import LinkCauses
from orchestrator.waiting import Signal, task_group

log = logging.getLogger(__name__)
_IDLE_SECONDS = 10
_RETRY_SECONDS = 1
_STUCK_SECONDS = 30
_QUICK_PASS_SECONDS = 0.02


class Daemon:
    """It watches from the start. It changes nothing until `act` is called, and plans only if `plans.automatic` is."""

    least_gap = 0.001  # seconds between two passes

    def __init__(self, fleet: Fleet, store: Store, environment: Environment, tasks: asyncio.TaskGroup) -> None:
        self.store, self.now = store, asyncio.get_running_loop().time
        self._news, self._passes, self._has_news = Signal(), Signal(), False
        self._identity = Identity(environment.run_id(), environment.where, read_only=not store.is_writable)
        self.registry = BrokerRegistry(fleet, store, environment, self._identity, tasks, self._shielded, self.wake)
        self.report = Report(
            lambda name: monitor.observer.traffic if (monitor := self.registry.monitor(name)) else None
        )
        self.progress = self.report.progress
        self.plans = Plans(self.registry, store, self.progress, tasks, self.wake)
        self.heartbeats = Heartbeats(self.registry, self.situation, self.wake)
        self.drops, self.link_causes = Drops(), LinkCauses(self.registry, self.situation, self.wake)
        self.refused_fleet: str | None = None  # the mistakes in the fleet file, while an earlier one stays in force
        self._executor = Executor(self.registry, tasks, self._on_end)
        self.failures = FailureDetector(links.failed_earlier(store.ledger))
        self._outages, self._attempts, self._candidacy = Outages(), Attempts(), Candidacy()
        self._may_act, self._role = False, Role.READ_ONLY
        self._last_pass, self._passes_begun = self.now(), 0
        self._stalled = 0.0  # seconds, as of the last pass
        self._next_fleet: Fleet | None = None
        self._latest = self.situation()  # that of the last pass

    @property
    def fleet(self) -> Fleet:
        return self.registry.fleet

    @property
    def verdict(self) -> Verdict:
        return self.judge(self.situation())

    @property
    def converged(self) -> bool:
        return self.verdict.is_converged

    def judge(self, situation: Situation) -> Verdict:
        plans, progress = self.plans, self.progress
        refusals = AccessCheck(self.fleet, situation.observed).notices(situation.ledger.having(Phase.LIVE))
        is_catching_up = any(broker.is_redialled for broker in situation.observed.brokers.values())
        findings = Findings(
            notices=plans.plan.notices if plans.plan and not is_catching_up else None,
            refusals=list(refusals),
            is_plan_current=not self._next_fleet and (not plans.automatic or plans.is_current(situation)),
            left_out=plans.view(situation).never_seen,
            waiting_for=progress.waiting_for,
            blocked=progress.blocked,
            has_unreported_change=progress.has_unreported_change,
            link_causes={link: cause.text for link, cause in self.link_causes.found.items()},
        )
        return judge(situation, findings)

    @property
    def stuck(self) -> str | None:
        if (seconds := self.now() - self._last_pass) > _STUCK_SECONDS:
            return f"the control loop has not finished a pass for {seconds:.0f} s"
        return self.plans.stuck(self.now())

    def act(self) -> None:
        """Claims the brokers, and from then on changes them."""
        self._may_act, self._role = True, Role.STARTING
        self.wake()

    def reconfigure(self, fleet: Fleet) -> None:
        self._next_fleet, self.refused_fleet = fleet, None
        self.wake()

    def wake(self) -> None:
        self._has_news = True
        self._news.notify()

    async def until(self, condition: Callable[[Situation], object], seconds: float = math.inf) -> bool:
        """Whether the condition came to hold in time. It is tested after each pass."""
        return await self._passes.until(lambda: condition(self.situation()), seconds)

    async def next_pass(self) -> None:
        """Returns once the loop has looked at all that has happened so far."""
        begun = self._passes_begun
        self.wake()
        await self._passes.until(lambda: self._passes_begun > begun)

    def situation(self) -> Situation:
        observed = self.registry.snapshot(self._role, self._outages, self.heartbeats.silent)
        guards = self.fleet.guards
        return Situation(self.plans.wanted, observed, self.store.ledger, self._attempts, self.now(), guards.retained)

    async def run(self) -> None:
        while True:
            self._has_news, self._passes_begun = False, self._passes_begun + 1
            began = self.now()
            try:
                wake_at = await self._pass()
            except OperationError as error:
                self.progress.could_not_go_on(str(error))
                wake_at = self.now() + _RETRY_SECONDS
            self._last_pass = self.now()
            self._passes.notify()
            if wake_at > -math.inf:
                # News comes in bursts, and a large fleet's passes must leave most of the time to the work itself.
                took = self._last_pass - began
                await asyncio.sleep(max(took, 3 * (took - _QUICK_PASS_SECONDS), self.least_gap))
                await self._news.until(lambda: self._has_news, min(wake_at - self.now(), _IDLE_SECONDS))

    async def notice_stalls(self) -> None:
        while True:
            if self._identity.stalls.total(self.now()) != self._stalled:
                self.wake()
            await asyncio.sleep(LOOK_SECONDS)

    async def _pass(self) -> float:
        """Returns when the next is due, if nothing happens before."""
        self._latest = situation = self._observe()
        decision = reconcile(situation)
        if decision.ledger is not situation.ledger:
            await self.store.commit(decision.ledger)
            self._attempts = self._attempts.limited_to(decision.ledger)
            self.report.given_up.note_ledger(situation, decision.ledger)
            self.registry.forget_departed()
            self.plans.note_ledger(situation.ledger, decision.ledger, self.now())
            return decision.wake_at
        if decision.actions:
            self._attempts = self._attempts.begun(decision.actions, situation.now)
            situation = replace(situation, attempts=self._attempts)
        for action in decision.actions:
            log.debug("%s", action)
            self._executor.launch(action)
        self.progress.blocked = self.plans.problem
        if changed := self.progress.after_pass(situation, decision.waiting_for):
            self.plans.schedule.note_rollout(self.fleet, changed, situation)
        due = self.plans.consider(situation), self.report.given_up.after_pass(situation), self.failures.next_change
        if self.plans.automatic and not decision.actions:  # each action's end brings another pass
            self.progress.tell(self.judge(situation))
        return min(decision.wake_at, *due)

    def _observe(self) -> Situation:
        earlier, self._stalled = self._stalled, self._identity.stalls.total(self.now())
        if seconds := self._stalled - earlier:
            self.failures.note_stall(seconds)
            self.progress.stalled(seconds)
        if fleet := self._next_fleet:
            self._next_fleet, self._attempts = None, self._attempts.without_failures()
            self.registry.reconfigure(fleet)
            self.plans.discard("the fleet file changed")
        if self._may_act:
            self._take_role()
        situation = self.situation()
        self._collect_losses(situation)
        if (attempts := without_spent_releases(situation)) is not self._attempts:
            self._attempts, situation = attempts, replace(situation, attempts=attempts)
        before, witnesses, timers = self._outages, links.witnesses(situation), self.fleet.timers
        self._outages = self.failures.update(
            situation.observed, witnesses, connecting(situation), timers, situation.now
        )
        for name in no_longer_forgotten(situation.observed):
            self.store.mark("forgotten", name, on=False)
        return situation if self._outages == before else self.situation()

    def _collect_losses(self, situation: Situation) -> None:
        observers = {name: monitor.observer for name, monitor in self.registry.monitors.items()}
        live, losses = situation.ledger.having(Phase.LIVE), list(self.drops.read(observers))
        for name, observer in observers.items():
            losses += [*observer.losses, *(discarded_at_restart(name, live) if observer.is_back_empty else ())]
            observer.losses, observer.is_back_empty = [], False
        for loss in losses:
            self.report.losses.add(loss, situation.now)

    def _take_role(self) -> None:
        brokers = self.registry.seen().brokers
        changing = any(not isinstance(action, Inspect) for action in self._attempts.running)
        self._candidacy = next_candidacy(self._candidacy, self._identity.run, brokers, changing=changing)
        if self._identity.claiming != self._candidacy.claiming:
            self._identity.claiming = self._candidacy.claiming
            for monitor in self.registry.monitors.values():
                monitor.news.notify()
        before, self._role = self._role, role_of(self._candidacy, brokers, self._role)
        if (before is Role.ACTIVE) != (self._role is Role.ACTIVE):
            self.registry.begin_term()
            if self.plans.automatic and before is Role.ACTIVE:
                self.plans.discard("this daemon took over")
                self.plans.plan = None

    def _shielded(self, expired: Collection[str]) -> set[str]:
        """A command that does one rollout cannot wait for a quiet moment."""
        return shielded(expired, self._latest) if self.plans.automatic else set()

    def _on_end(self, action: Action, failures: list[Failure]) -> None:
        monitors = (self.registry.monitor(failure.key.broker) for failure in failures)
        connected = all(monitor and monitor.connected for monitor in monitors)
        self.progress.action_ended(action, failures, self._attempts.running[action], connected=connected)
        if not self._identity.stalls.is_excused(self.now()):
            self.failures.note_refused(links.refused(action, failures))
        self._attempts = self._attempts.ended(action, failures, self.now())
        self.wake()

    async def _close(self) -> None:
        self.plans.close()
        try:
            await self._executor.close()
        finally:
            self.registry.close()


@contextlib.asynccontextmanager
async def watching(fleet: Fleet, store: Store, environment: Environment) -> AsyncIterator[Daemon]:
    """Runs the loop for as long as the block does. A task of the daemon's that fails ends the block."""
    async with task_group() as tasks:
        daemon = Daemon(fleet, store, environment, tasks)
        work = [tasks.create_task(daemon.run(), name="loop"), tasks.create_task(store.watch_marks(daemon.wake))]
        work.append(tasks.create_task(daemon.notice_stalls()))
        try:
            yield daemon
        finally:
            for task in work:
                task.cancel()
            await daemon._close()
