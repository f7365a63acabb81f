"""What the records have to tell. `runtime/report.py` turns it into the log and into Prometheus' counters."""

from collections.abc import Callable
from enum import StrEnum
from typing import NamedTuple

PREFIX = "bridgewright"  # of every metric


class Line(NamedTuple):
    level: int  # as in `logging`
    text: str


class Metric(StrEnum):
    SOLVE = "solve_duration_seconds"
    ROUTE = "subscription_to_route_seconds"
    ROLLOUT = "rollout_duration_seconds"
    CONVERGENCE = "convergence_duration_seconds"
    FAILURES = "apply_failures_total"
    ROLLOUTS = "rollouts_total"
    GIVEN_UP_QUEUES = "given_up_queues_total"
    GIVEN_UP_MESSAGES = "given_up_messages_total"
    LOSSES = "losses_total"


class Sample(NamedTuple):
    metric: Metric
    value: float = 1  # a duration, or the growth of a count
    labels: tuple[str, ...] = ()


Tell = Callable[[Line | Sample], None]
