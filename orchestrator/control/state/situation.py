"""All that a decision rests on. What follows from it is worked out by functions, beside the rules that need them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, wraps
from typing import Any, TypeVar

from bridges.connection import Connection
from orchestrator.control.state.attempts import Attempts, Key, Step
from orchestrator.control.state.ledger import Ledger
from orchestrator.control.state.wanted import Wanted
from orchestrator.observe.snapshot import Observed

_T = TypeVar("_T")


@dataclass(frozen=True)
class Situation:
    wanted: Wanted | None  # None until there is a plan
    observed: Observed
    ledger: Ledger
    attempts: Attempts
    now: float
    guard_retained: bool = True
    _derived: dict[object, Any] = field(default_factory=dict, init=False, compare=False, repr=False)

    @cached_property
    def target(self) -> Wanted | None:
        """The plan, unless it is older than what we know.

        It would remove a connection that we have found since, or give a new one the name of a stranded queue.
        """
        wanted = self.wanted
        if not wanted or any(connection.name in wanted.connections for connection in self.ledger.stranded):
            return None
        return wanted if wanted.knows >= self.found else None

    @cached_property
    def found(self) -> frozenset[str]:
        """The adopted connections that their peers confirm."""
        return frozenset(connection.name for connection in self.ledger.adopted if self.is_confirmed(connection))

    @property
    def forced(self) -> bool:
        return bool(self.wanted and self.wanted.force)

    def is_confirmed(self, connection: Connection) -> bool:
        """Whether more than its owner's host speaks for it. An agent could have made it up."""
        return not self.ledger[connection.name].adopted or self.observed.broker(connection.peer).shows(connection.name)

    def retry_at(self, key: Key) -> float:
        """When a step that has failed is due again. That is at once if its broker has come back since."""
        failure = self.attempts.failures.get(key)
        if failure is None or self.observed.broker(key.broker).connected_at > failure.at:
            return -math.inf
        return failure.retry_at

    def backs_off(self, step: Step, broker: str, connection: str = "") -> bool:
        return bool(self.attempts.failures) and self.now < self.retry_at(Key(step, broker, connection))


_latest: dict[type, Any] = {}


def reused(value: _T) -> _T:
    """The last value of its type, if that is equal, and so has worked out its cached properties already.

    In a large fleet, most passes differ from the one before in nothing that such a value rests on.
    """
    if _latest.get(type(value)) != value:
        _latest[type(value)] = value
    same: _T = _latest[type(value)]
    return same


def derived(function: Callable[[Situation], _T]) -> Callable[[Situation], _T]:
    """Has the function worked out once for each situation."""

    @wraps(function)
    def once(situation: Situation) -> _T:
        if function not in situation._derived:
            situation._derived[function] = function(situation)
        result: _T = situation._derived[function]
        return result

    return once
