"""When to carry out the copies of retained values that the carriers ask for."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import filterfalse

from orchestrator.control.dispatch import as_in_force, carrier_of, carriers_in
from orchestrator.control.state.actions import CopyRetained
from orchestrator.control.state.attempts import Step
from orchestrator.control.state.ledger import MAY_FLOW
from orchestrator.control.state.situation import Situation, derived

# A copy logs in to two brokers. While subscriptions come in a row, one copy serves all that came in this time.
COPY_PAUSE_SECONDS = 0.25


@derived
def outstanding_copies(situation: Situation) -> list[CopyRetained]:
    return [copy for carrier in carriers_in(situation) for copy in carrier.copies()]


def due_copies(situation: Situation) -> Iterator[CopyRetained]:
    if not (copies := outstanding_copies(situation)):
        return
    working = filterfalse(situation.observed.is_routed_around, situation.ledger.having(*MAY_FLOW))
    onward = tuple(as_in_force(connection, situation) for connection in working)
    pending, attempts = frozenset((copy.connection, copy.source) for copy in copies), situation.attempts
    for copy in copies:
        end = copy.connection.name, copy.source
        has_paused = situation.now >= attempts.copied_at.get(end, -math.inf) + COPY_PAUSE_SECONDS
        is_due = has_paused and not situation.backs_off(Step.COPY, copy.source, copy.connection.name)
        if is_due and end not in attempts.copying and carrier_of(copy.connection, situation).may_copy(copy):
            yield replace(copy, onward=onward, pending=pending)
