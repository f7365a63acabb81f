"""A bridge restores the retained values of a broker that has restarted. A relay has to be asked to.

That is only for a fleet whose retained values are not guarded. Otherwise `filling.py` restores them.
"""

import math

from bridges.connection import Connection
from orchestrator.control.evidence.presence import ids_in_use
from orchestrator.control.state.actions import Refetch
from orchestrator.control.state.attempts import Step
from orchestrator.control.state.ledger import Phase
from orchestrator.control.state.situation import Situation, derived


@derived
def refetches(situation: Situation) -> list[Refetch]:
    observed = situation.observed
    if situation.guard_retained or observed.paused or observed.locked_by_another:
        return []
    return [
        Refetch(relay, observed.resolve(source))
        for relay in situation.ledger.having(Phase.LIVE)
        if relay.queues_on_disk and not relay.routed
        for source in relay.ends
        if _is_due(relay, source, situation) and _is_idle(relay, situation)
    ]


def _is_due(relay: Connection, source: str, situation: Situation) -> bool:
    """Whether the other end has restarted since the relay last brought it the source's values."""
    attempts, broker = situation.attempts, situation.observed.resolve(source)
    fetched_at = max(
        attempts.started.get(relay.name, -math.inf), attempts.refetched.get((relay.name, broker), -math.inf)
    )
    has_restarted = situation.observed.broker(relay.other_end(source)).restarted_at > fetched_at
    return has_restarted and bool(relay.leaving(source)) and not situation.backs_off(Step.STAGE, broker, relay.name)


def _is_idle(relay: Connection, situation: Situation) -> bool:
    is_in_use = relay.name in ids_in_use(situation) or relay.name in situation.attempts.handed_over
    return relay.name in situation.attempts.proven and situation.observed.is_up(relay) and not is_in_use
