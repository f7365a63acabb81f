"""One moment of the fleet, as the operator is told it. `status`, the page, the metrics and `/readyz` read only this."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

from orchestrator.control.state.reasons import Kind
from orchestrator.control.state.situation import Situation
from orchestrator.control.verdict import Verdict
from orchestrator.fleet.model import Fleet
from orchestrator.observe.snapshot import Link
from orchestrator.planning.notice import Notice
from orchestrator.planning.plan import Plan
from orchestrator.status.brokers import BrokerReport, broker_notices
from orchestrator.status.links import link_states
from orchestrator.status.outages import Outage, awaited, queue_fill
from orchestrator.status.plugin.traffic import Carried
from orchestrator.status.records.announcements import Standing
from orchestrator.status.records.given_up import GivenUp
from orchestrator.status.records.loss_list import Listed


@dataclass(frozen=True)
class FleetStatus:
    """Its fields are cheap to gather. What follows from them is worked out once, and only if it is asked for."""

    fleet: Fleet
    situation: Situation
    plan: Plan | None
    verdict: Verdict

    brokers: Mapping[str, BrokerReport]  # with those that have left the fleet file, but still have connections
    twins: tuple[tuple[str, str], ...]  # entries of the fleet file that are one broker
    deadlines: Mapping[str | Link, float]  # when each suspect will count as failed
    link_causes: Mapping[Link, tuple[str, str]]  # why a link is down, and the remedy
    carried: Carried
    losses: tuple[Listed, ...]  # the latest first
    given_up: tuple[GivenUp, ...]

    standing: Standing
    behind_since: float | None  # since when the brokers have differed from the plan
    causes: tuple[str, ...]  # of that difference
    is_throttled: bool
    has_been_ready: bool
    refused_fleet: str | None  # the mistakes in the fleet file, while an earlier one stays in force
    stuck: str | None

    @property
    def state(self) -> str:
        is_paused = self.situation.observed.paused and not self.verdict.of(Kind.STANDBY, Kind.STARTING)
        return "paused" if is_paused else self.verdict.state

    @property
    def is_ready(self) -> bool:
        """Whether this daemon has been seen to do its job. An outage among the brokers does not count against it."""
        return (self.has_been_ready or not self.verdict.is_at_work) and not self.verdict.of(Kind.STANDBY, Kind.FAILED)

    @property
    def plan_notices(self) -> tuple[Notice, ...]:
        return self.plan.notices if self.plan else ()

    @cached_property
    def broker_notices(self) -> tuple[Notice, ...]:
        return tuple(broker_notices(self.fleet, self.situation, self.brokers, self.twins))

    @cached_property
    def links(self) -> Mapping[Link, bool]:
        """Whether each is up."""
        return link_states(self.plan, self.situation)

    @cached_property
    def outages(self) -> tuple[Outage, ...]:
        return tuple(awaited(self.situation, self.deadlines, is_quick=self.fleet.timers.is_quick))

    @cached_property
    def queue_fill(self) -> Mapping[Link, float]:
        return queue_fill(self.situation, self.brokers)
