"""What the daemon tells of its work, in its log, its counters and its readiness."""

import logging
import time
from collections.abc import Iterable
from itertools import islice

from orchestrator.daemon.metrics import Metrics
from orchestrator.daemon.obstacles import PAUSED
from orchestrator.daemon.sentences import sentence
from orchestrator.planning.notice import Notice
from orchestrator.planning.plan import Plan
from orchestrator.rollout.applier import Outcome
from orchestrator.words import listing

log = logging.getLogger(__name__)
_MOST_KEPT = 1_000
_NOTICES_A_PLAN = 20
_THROTTLE_NOTICE_SECONDS = 60


class Progress:
    def __init__(self, metrics: Metrics) -> None:
        self._metrics = metrics
        self.trouble: str | None = "starting"  # why the brokers that can be reached are not as planned
        self.reasons: list[str] = []
        self.waiting_for: list[str] = []
        self.behind_since: float | None = None  # since when the brokers have differed from the plan
        self._arrivals: list[float] = []
        self._notices: set[Notice] = set()
        self._paused = self._started_any = False
        self._throttle_told = float("-inf")

    def expect(self, arrivals: Iterable[float]) -> None:
        self._arrivals += islice(arrivals, _MOST_KEPT - len(self._arrivals))

    def planned(self, plan: Plan, causes: Iterable[str]) -> None:
        new = sorted(set(plan.notices) - self._notices)
        for notice in new[:_NOTICES_A_PLAN]:
            log.warning("%s %s", notice.message, notice.remedy)
        if new[_NOTICES_A_PLAN:]:
            log.warning("There are %d more warnings; `bridgewright plan` lists them.", len(new) - _NOTICES_A_PLAN)
        self._notices = set(plan.notices)
        self.reasons = list(dict.fromkeys([*self.reasons, *causes]))[-_MOST_KEPT:]
        self.behind_since = self.behind_since or time.monotonic()

    def waits_for(self, obstacles: Iterable[str]) -> None:
        before, self.waiting_for = self.waiting_for, sorted(set(obstacles))
        if self.waiting_for not in ([], [PAUSED], before):
            log.warning("Some routes stay as they are for now, because %s.", listing(self.waiting_for))

    def note_pause(self, paused: bool) -> None:
        if paused != self._paused:
            log.info("Changes are paused; the routes stay as they are." if paused else "Changes are resumed.")
        self._paused = paused

    def throttled(self) -> None:
        if time.monotonic() > self._throttle_told + _THROTTLE_NOTICE_SECONDS:
            self._throttle_told = time.monotonic()
            log.warning("Subscriptions change faster than limits.changes_per_minute, so routes follow in batches.")

    def could_not_go_on(self, cause: str) -> None:
        if cause != self.trouble:
            log.error("Nothing more is changed for now, because %s.", cause)
        self.trouble = cause
        self._metrics.failed("", "save")

    def report(self, outcome: Outcome, seconds: float) -> None:
        if not (outcome.started or outcome.stopped or outcome.failures):
            return
        log.log(logging.ERROR if outcome.failures else logging.INFO, "%s", sentence(outcome, seconds, self.reasons))
        self._metrics.rolled_out(seconds, failed=bool(outcome.failures))
        self._started_any |= bool(outcome.started)
        self.reasons = []
        for failure in outcome.failures:
            self._metrics.failed(failure.broker, failure.action)
            self.trouble = f"on {failure.broker}, {failure.text}"

    def applied(self, all_up: bool) -> None:
        now = time.monotonic()
        if self._started_any:
            self._metrics.routed([now - arrival for arrival in self._arrivals], now - (self.behind_since or now))
        self.reasons, self._arrivals, self.waiting_for, self._started_any = [], [], [], False
        self.behind_since = None
        if all_up:
            self.trouble = None
