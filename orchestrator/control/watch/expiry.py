"""What stops holding as the fleet moves on, outside the ledger."""

from dataclasses import replace

from orchestrator.control.plugin.routes import routes_in
from orchestrator.control.state.attempts import Attempts
from orchestrator.control.state.situation import Situation
from orchestrator.observe.snapshot import Observed, Role


def without_spent_releases(situation: Situation) -> Attempts:
    attempts = situation.attempts
    return replace(attempts, released=routes_in(situation).still_released()) if attempts.released else attempts


def no_longer_forgotten(observed: Observed) -> list[str]:
    """The mark has done its work once the broker has left the fleet file, and is wrong if it has come back."""
    marked = observed.marks.forgotten if observed.role is Role.ACTIVE else ()
    return [name for name in marked if name not in observed.brokers or observed.broker(name).connected]
