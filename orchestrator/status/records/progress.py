"""What the daemon tells of its work, in its log and its counters."""

import logging
import math
from collections.abc import Iterable, Sequence
from itertools import islice

from bridges.connection import Connection
from bridges.plugin.routing_table import RoutingTable
from orchestrator.control import failures
from orchestrator.control.connections.loops import looping
from orchestrator.control.connections.preconditions import PAUSED
from orchestrator.control.evidence.outages import in_outage
from orchestrator.control.role import why_standby
from orchestrator.control.sentences import Outcome, sentence
from orchestrator.control.state.actions import (
    Action,
    CopyRetained,
    Inspect,
    Probe,
    Refetch,
    Release,
    SetTable,
    StageDetour,
    Start,
    Stop,
)
from orchestrator.control.state.attempts import Failure
from orchestrator.control.state.reasons import Kind, Reason
from orchestrator.control.state.situation import Situation
from orchestrator.control.verdict import Verdict
from orchestrator.observe.snapshot import Role
from orchestrator.planning.notice import Notice
from orchestrator.planning.plan import Plan
from orchestrator.runtime.report import Counters
from orchestrator.words import listing, quoted

log = logging.getLogger(__name__)
_MOST_KEPT = 1_000
_NOTICES_A_PLAN = 20
_THROTTLE_NOTICE_SECONDS = 60
_REPORT_SECONDS = 30  # a change that takes longer is reported in parts
_LOOP_NOTICE_SECONDS = 300  # a loop is cut within moments, which no scrape and no operator would see


class Progress:
    def __init__(self) -> None:
        self.counters = Counters()
        self.blocked: str | None = None  # why the loop itself cannot go on
        self.has_been_ready = False
        self.reasons: list[str] = []
        self.waiting_for: tuple[str, ...] = ()
        self.behind_since: float | None = None  # since when the brokers have differed from the plan
        self.loops: dict[str, float] = {}  # the filters that were proven to loop, and when that was last so
        self._outcome, self._began = Outcome(), math.inf
        self._unproven: set[str] = set()  # started, and not yet reported
        self._arrivals: list[float] = []
        self._notices: set[Notice] = set()
        self._read_problems: dict[str, str] = {}
        self._tables: dict[str, RoutingTable] = {}
        self._awaited: set[str] = set()
        self._told: list[Reason] | None = None  # the lasting reasons of the verdict that was logged last
        self._role, self._paused, self._started_any = Role.STARTING, False, False
        self._throttle_told = -math.inf

    def expect(self, arrivals: Iterable[float]) -> None:
        self._arrivals += islice(arrivals, _MOST_KEPT - len(self._arrivals))

    def planned(self, plan: Plan, causes: Iterable[str], now: float) -> None:
        # A warning about a channel is not repeated when only a count or a name in it has changed.
        told = {(other.code, other.channel) for other in self._notices if other.channel and not other.severs}
        new = sorted(other for other in set(plan.notices) - self._notices if (other.code, other.channel) not in told)
        for notice in new[:_NOTICES_A_PLAN]:
            log.warning("%s %s", notice.message, notice.remedy)
        if new[_NOTICES_A_PLAN:]:
            log.warning("There are %d more warnings; `bridgewright plan` lists them.", len(new) - _NOTICES_A_PLAN)
        self._notices = set(plan.notices)
        self.reasons = list(dict.fromkeys([*self.reasons, *causes]))[-_MOST_KEPT:]
        self.behind_since = self.behind_since or now

    def throttled(self, now: float) -> None:
        if now > self._throttle_told + _THROTTLE_NOTICE_SECONDS:
            self._throttle_told = now
            log.warning("Subscriptions change faster than limits.changes_per_minute, so routes follow in batches.")

    def could_not_go_on(self, cause: str) -> None:
        if cause != self.blocked:
            log.error("Nothing more is changed for now, because %s.", cause)
        self.blocked = cause
        self.counters.failures.labels("", "save").inc()

    def action_ended(self, action: Action, failures: Sequence[Failure], began: float, *, connected: bool) -> None:
        """`connected` says whether the brokers of the failures are. If not, their absence has been reported."""
        told = [failure for failure in failures if failure.text and connected]
        for failure in told:
            self.counters.failures.labels(failure.key.broker, failure.key.step).inc()
        if isinstance(action, SetTable) and not failures:
            self._note_table(action, began)
        if isinstance(action, StageDetour | Refetch | SetTable | Release | CopyRetained) and not told:
            return
        if isinstance(action, Inspect):
            if told and self._read_problems.get(action.broker) != told[0].text:
                log.warning("The bridges of %s could not be read: %s.", action.broker, told[0].text)
            self._read_problems[action.broker] = told[0].text if told else ""
            return
        self._began = min(self._began, began)
        self._outcome.failures += told
        match action:
            case Start() if not failures:
                self._unproven.update(connection.name for connection in action.coming)
            case Probe() if not failures and action.connection.name in self._unproven:
                self._unproven.remove(action.connection.name)
                self._outcome.started.append(action.connection)
            case Stop() if not failures:
                self._unproven.difference_update(connection.name for connection in action.going)
                self._outcome.stopped += action.going
                for orphan in action.orphans:
                    log.info("Stopped %s on %s, which an earlier daemon had left.", orphan.name, action.broker)

    def _note_table(self, action: SetTable, began: float) -> None:
        table, before = action.routing_table, self._tables.get(action.broker, RoutingTable())
        self._tables[action.broker] = table
        if table.is_stamping != before.is_stamping:
            doing = "stamps messages" if table.is_stamping else "stamps nothing, for it does not route"
            log.info("The plugin on %s %s.", action.broker, doing)
        if any(table.routes(name) - before.routes(name) for name in table.links):
            self._began = min(self._began, began)
            self._outcome.rerouted.add(action.broker)

    @property
    def has_unreported_change(self) -> bool:
        return bool(self._outcome)

    def after_pass(self, situation: Situation, waiting_for: tuple[str, ...]) -> list[Connection]:
        """Reports what is new. Returns the connections of a change that has just ended, if one has."""
        self._tell_outages(situation)
        self._tell_state(situation, waiting_for)
        now, since, outcome = situation.now, situation.attempts.changing_since(), self._outcome
        if since is not None and now < self._began + _REPORT_SECONDS:
            return []
        if outcome:
            seconds = now - self._began
            log.log(logging.ERROR if outcome.failures else logging.INFO, "%s", sentence(outcome, seconds, self.reasons))
            self.counters.rollouts.labels("failed" if outcome.failures else "ok").inc()
            self.counters.rollout.observe(seconds)
            self._started_any |= bool(outcome.started or outcome.rerouted)
            self.reasons = [] if since is None else self.reasons
        self._outcome, self._began = Outcome(), math.inf
        if not failures.matches_plan(situation) or waiting_for:
            self.behind_since = self.behind_since or (now if situation.target else None)
        elif since is None:
            self._note_applied(situation)
        return outcome.started + outcome.stopped

    def tell(self, verdict: Verdict) -> None:
        """Logs the verdict when its lasting reasons change. A change has its own sentence, so it is not told twice."""
        self.has_been_ready = self.has_been_ready or not verdict.is_at_work
        lasting = [reason for reason in verdict.reasons if reason.kind is not Kind.FAILED]
        if lasting != self._told and not verdict.is_at_work and (lasting or verdict.is_converged):
            log.log(logging.WARNING if lasting else logging.INFO, "%s", verdict.sentence)
            self._told = lasting

    def _note_applied(self, situation: Situation) -> None:
        if self._started_any:
            self.counters.convergence.observe(situation.now - (self.behind_since or situation.now))
            for arrival in self._arrivals:
                self.counters.route.observe(situation.now - arrival)
        self.reasons, self._arrivals, self._started_any, self.behind_since = [], [], False, None

    def _tell_outages(self, situation: Situation) -> None:
        observed, before = situation.observed, self._awaited
        self._awaited = {
            "/".join(connection.link) for connection in in_outage(situation) if observed.is_awaited(connection)
        }
        if observed.role is not Role.ACTIVE or self._awaited == before:
            return
        if began := sorted(self._awaited - before):
            log.warning("Messages queue for %s, which may have failed; see `bridgewright status`.", listing(began))

    def _tell_state(self, situation: Situation, waiting_for: tuple[str, ...]) -> None:
        observed = situation.observed
        if observed.role is Role.STANDBY and self._role is not Role.STANDBY:
            log.warning("This daemon stands by and changes nothing, because %s.", why_standby(observed.brokers))
            self.has_been_ready, self.behind_since = False, None
        elif self._role is Role.STANDBY and observed.role is not Role.STANDBY:
            log.info("No other daemon is at work now, so this one takes over.")
        if observed.paused != self._paused:
            log.info("Changes are paused; the routes stay as they are." if observed.paused else "Changes are resumed.")
        if waiting_for not in ((), (PAUSED,), self.waiting_for):
            log.warning("Some routes stay as they are for now, because %s.", listing(waiting_for))
        self._role, self._paused, self.waiting_for = observed.role, observed.paused, waiting_for
        circling = {loop.topic_filter for loop in looping(situation).values()} if self._role is Role.ACTIVE else set()
        for topic_filter in sorted(circling - self.loops.keys()):
            log.error("The bridges that run form a loop for %s, so our part of it is cut.", quoted(topic_filter))
        recent = {
            topic_filter: moment
            for topic_filter, moment in self.loops.items()
            if situation.now < moment + _LOOP_NOTICE_SECONDS
        }
        self.loops = recent | dict.fromkeys(sorted(circling), situation.now)
