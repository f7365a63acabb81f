"""Follows the daemon's work: when a change began, why, and when it has ended."""

import math
from collections.abc import Iterable, Sequence
from itertools import islice
from logging import ERROR, INFO, WARNING

from bridges.connection import Connection
from bridges.plugin.routing_table import RoutingTable
from orchestrator.control import failures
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
from orchestrator.status.records.announcements import Standing, of_notices, of_standing
from orchestrator.status.records.events import Line, Metric, Sample, Tell

_MOST_KEPT = 1_000
_THROTTLE_NOTICE_SECONDS = 60
_STALL_NOTICE_SECONDS = 2
_REPORT_SECONDS = 30  # a change that takes longer is reported in parts


class Progress:
    def __init__(self, tell: Tell) -> None:
        self._tell = tell
        self.standing = Standing()
        self.blocked: str | None = None  # why the loop itself cannot go on
        self.has_been_ready = False
        self.reasons: list[str] = []
        self.behind_since: float | None = None  # since when the brokers have differed from the plan
        self._outcome, self._began, self._started_any = Outcome(), math.inf, False
        self._unproven: set[str] = set()  # started, and not yet reported
        self._arrivals: list[float] = []
        self._notices: tuple[Notice, ...] = ()
        self._read_problems: dict[str, str] = {}
        self._tables: dict[str, RoutingTable] = {}
        self._told: list[Reason] | None = None  # the lasting reasons of the verdict that was logged last
        self._throttle_told = -math.inf

    @property
    def waiting_for(self) -> tuple[str, ...]:
        return self.standing.waiting_for

    @property
    def has_unreported_change(self) -> bool:
        return bool(self._outcome)

    def solved(self, seconds: float) -> None:
        self._tell(Sample(Metric.SOLVE, seconds))

    def expect(self, arrivals: Iterable[float]) -> None:
        self._arrivals += islice(arrivals, _MOST_KEPT - len(self._arrivals))

    def planned(self, plan: Plan, causes: Iterable[str], now: float) -> None:
        for line in of_notices(self._notices, plan.notices):
            self._tell(line)
        self._notices = plan.notices
        self.reasons = list(dict.fromkeys([*self.reasons, *causes]))[-_MOST_KEPT:]
        self.behind_since = self.behind_since or now

    def throttled(self, now: float) -> None:
        if now > self._throttle_told + _THROTTLE_NOTICE_SECONDS:
            self._throttle_told = now
            text = "Subscriptions change faster than limits.changes_per_minute, so routes follow in batches."
            self._tell(Line(WARNING, text))

    def stalled(self, seconds: float) -> None:
        if seconds >= _STALL_NOTICE_SECONDS:
            self._tell(Line(WARNING, f"This process was held up for {seconds:.0f} s, which counts as no outage."))

    def could_not_go_on(self, cause: str) -> None:
        if cause != self.blocked:
            self._tell(Line(ERROR, f"Nothing more is changed for now, because {cause}."))
        self.blocked = cause
        self.count_failure("save")

    def count_failure(self, step: str, broker: str = "") -> None:
        self._tell(Sample(Metric.FAILURES, labels=(broker, step)))

    def action_ended(self, action: Action, failures: Sequence[Failure], began: float, *, connected: bool) -> None:
        """`connected` says whether the brokers of the failures are. If not, their absence has been reported."""
        told = [failure for failure in failures if failure.text and connected]
        for failure in told:
            self.count_failure(failure.key.step, failure.key.broker)
        if isinstance(action, SetTable) and not failures:
            self._note_table(action, began)
        if isinstance(action, StageDetour | Refetch | SetTable | Release | CopyRetained) and not told:
            return
        if isinstance(action, Inspect):
            if told and self._read_problems.get(action.broker) != told[0].text:
                self._tell(Line(WARNING, f"The bridges of {action.broker} could not be read: {told[0].text}."))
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
                    text = f"Stopped {orphan.name} on {action.broker}, which an earlier daemon had left."
                    self._tell(Line(INFO, text))

    def _note_table(self, action: SetTable, began: float) -> None:
        table, before = action.routing_table, self._tables.get(action.broker, RoutingTable())
        self._tables[action.broker] = table
        if table.is_stamping != before.is_stamping:
            doing = "stamps messages" if table.is_stamping else "stamps nothing, for it does not route"
            self._tell(Line(INFO, f"The plugin on {action.broker} {doing}."))
        if any(table.routes(name) - before.routes(name) for name in table.links):
            self._began = min(self._began, began)
            self._outcome.rerouted.add(action.broker)

    def after_pass(self, situation: Situation, waiting_for: tuple[str, ...]) -> list[Connection]:
        """Reports what is new. Returns the connections of a change that has just ended, if one has."""
        before, self.standing = self.standing, self.standing.after(situation, waiting_for)
        for line in of_standing(before, self.standing, situation.observed):
            self._tell(line)
        if self.standing.role is Role.STANDBY and before.role is not Role.STANDBY:
            self.has_been_ready, self.behind_since = False, None
        now, since, outcome = situation.now, situation.attempts.changing_since(), self._outcome
        if since is not None and now < self._began + _REPORT_SECONDS:
            return []
        if outcome:
            seconds = now - self._began
            self._tell(Line(ERROR if outcome.failures else INFO, sentence(outcome, seconds, self.reasons)))
            self._tell(Sample(Metric.ROLLOUTS, labels=("failed" if outcome.failures else "ok",)))
            self._tell(Sample(Metric.ROLLOUT, seconds))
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
            self._tell(Line(WARNING if lasting else INFO, verdict.sentence))
            self._told = lasting

    def _note_applied(self, situation: Situation) -> None:
        if self._started_any:
            self._tell(Sample(Metric.CONVERGENCE, situation.now - (self.behind_since or situation.now)))
            for arrival in self._arrivals:
                self._tell(Sample(Metric.ROUTE, situation.now - arrival))
        self.reasons, self._arrivals, self._started_any, self.behind_since = [], [], False, None
