"""Garbage collection. A session that nothing uses would queue for ever."""

from collections.abc import Iterator

from orchestrator.control.connections.changes import difference
from orchestrator.control.evidence.presence import may_borrow_id
from orchestrator.control.evidence.unaccounted import orphans_in
from orchestrator.control.state.actions import Clear
from orchestrator.control.state.attempts import Step
from orchestrator.control.state.ledger import Ledger
from orchestrator.control.state.situation import Situation


def clears(situation: Situation) -> Iterator[Clear]:
    observed, orphans = situation.observed, orphans_in(situation)
    may_flow = {orphan.name for orphan in orphans if orphan.may_flow}
    sessions = [
        (connection.name, observed.resolve(end))
        for connection, end in situation.ledger.uncleared()
        if connection.name not in may_flow and may_borrow_id(connection, end, situation)
    ]
    # A leftover session may have been staged by another daemon, so it stays until the plan has shown no use for it.
    if situation.target and not difference(situation) and not observed.paused:
        sessions += [(orphan.name, end) for orphan in orphans if not orphan.may_flow for end in orphan.shown_by]
    for name, broker in dict.fromkeys(sessions):
        is_due = (name, broker) not in situation.attempts.in_session and not situation.backs_off(
            Step.CLEAR, broker, name
        )
        if is_due and observed.broker(broker).connected and not observed.locked_by_another:
            yield Clear(name, broker)


def forget(situation: Situation) -> Ledger:
    """Drops each gone connection once its sessions are cleared. A failed broker that has left is not waited for."""
    observed = situation.observed

    def is_done(name: str, end: str) -> bool:
        has_left = observed.resolve(end) in observed.departed or observed.resolve(end) not in observed.brokers
        is_gone = (has_left and observed.has_failed(end)) or observed.resolve(end) in observed.outages.forgotten
        return is_gone or (name, observed.resolve(end)) in situation.attempts.cleared

    return situation.ledger.cleared(
        [(connection, end) for connection, end in situation.ledger.uncleared() if is_done(connection.name, end)]
    )
