"""Why a fleet has not converged. `verdict.py` gathers these."""

from enum import StrEnum
from typing import NamedTuple


class Kind(StrEnum):
    """Of a reason. They are told in this order."""

    STANDBY = "standby"  # another daemon is at work
    STARTING = "starting"  # there is no plan yet
    FAILED = "failed"  # a step has failed, and is tried again
    WAITING = "waiting"  # for the end of an outage, or for something else that is out of our hands
    CHANGING = "changing"  # the daemon has work in hand
    BLOCKED = "blocked"  # it can do no more, and yet a planned route does not carry its topics
    UNROUTED = "unrouted"  # the plan has no route for something that is wanted


class Reason(NamedTuple):
    kind: Kind
    text: str  # a clause that follows "because"
