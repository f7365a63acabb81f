"""When a command that changes the fleet gives up."""

from collections.abc import Callable

from orchestrator.commands.opening import has_rival
from orchestrator.control import failures
from orchestrator.control.state.situation import Situation
from orchestrator.observe.snapshot import Role
from orchestrator.runtime.daemon import Daemon

_PATIENCE_SECONDS = 20  # without any progress
_TRIES = 2


async def reaches(daemon: Daemon, goal: Callable[[Situation], bool]) -> bool:
    """Lets the loop run until the goal holds, or until there is no hope that it will."""

    def progress(situation: Situation) -> object:
        return situation.ledger, situation.attempts.proven, situation.attempts.cleared

    while not goal(now := daemon.situation()):
        before = progress(now)
        if _is_hopeless(daemon, now) or not await daemon.until(
            lambda now: goal(now) or _is_hopeless(daemon, now) or progress(now) != before,  # noqa: B023
            _PATIENCE_SECONDS,
        ):
            return False
    return True


def _is_hopeless(daemon: Daemon, situation: Situation) -> bool:
    observed = situation.observed
    if observed.role is Role.STANDBY and has_rival(situation):
        return True
    if situation.attempts.changing_since() is not None:
        return False
    if observed.paused and daemon.progress.waiting_for:
        return True
    failing = any(failure.in_a_row >= _TRIES for failure in failures.failures_in_force(situation))
    return failing or daemon.judge(situation).is_settled
