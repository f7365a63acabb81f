"""What the records have to tell. `runtime/report.py` turns it into the log and into Prometheus' counters."""

from collections.abc import Callable
from enum import Enum
from typing import NamedTuple

PREFIX = "bridgewright"  # of every metric


class Line(NamedTuple):
    level: int  # as in `logging`
    text: str


class Metric(Enum):
    """Each has its name, its meaning and its labels. One in seconds is a histogram, and any other is a counter."""

    SOLVE = "solve_duration_seconds", "Time to make a plan."
    ROUTE = (
        "subscription_to_route_seconds",
        "Time from seeing a subscription that needs a new connection until its route is confirmed.",
    )
    ROLLOUT = "rollout_duration_seconds", "Time to carry out a change."
    CONVERGENCE = (
        "convergence_duration_seconds",
        "Time from a plan that needs new connections until they are all in place.",
    )
    FAILURES = "apply_failures_total", "Steps that failed.", "broker", "step"
    ROLLOUTS = "rollouts_total", "Changes carried out or tried.", "result"
    GIVEN_UP_QUEUES = "given_up_queues_total", "Connections stopped with their queue undelivered."
    GIVEN_UP = "given_up_messages_total", "An upper bound on the messages in those queues that no detour carried."
    LOSSES = "losses_total", "How often a loss of messages was seen or suspected. `status` lists each."


class Sample(NamedTuple):
    metric: Metric
    value: float = 1  # a duration, or the growth of a count
    labels: tuple[str, ...] = ()


Tell = Callable[[Line | Sample], None]
