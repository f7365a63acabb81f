"""What the verdict rests on: which connections do not work, and which failures still matter."""

from collections.abc import Iterator

from bridges.connection import Connection
from orchestrator.control.connections.changes import difference
from orchestrator.control.dispatch import carriers_in
from orchestrator.control.evidence.presence import is_missing
from orchestrator.control.evidence.unaccounted import orphans_in
from orchestrator.control.state.attempts import Failure, Step, keys_of
from orchestrator.control.state.ledger import UNDER_WAY, Phase
from orchestrator.control.state.situation import Situation


def matches_plan(situation: Situation) -> bool:
    """Whether the ledger has all that the plan wants, and nothing else."""
    if not situation.target or difference(situation) or situation.ledger.having(*UNDER_WAY):
        return False
    return not any(carrier.is_rerouting() for carrier in carriers_in(situation))


def not_working(situation: Situation) -> list[Connection]:
    """The live connections that are not up at both ends, or that no probe has crossed."""
    observed, proven = situation.observed, situation.attempts.proven
    return [
        connection
        for connection in situation.ledger.having(Phase.LIVE)
        if not observed.is_up(connection) or connection.name not in proven or is_missing(connection, situation)
    ]


def failures_in_force(situation: Situation) -> Iterator[Failure]:
    """The failures that still keep the fleet from its plan, the latest first."""
    observed, ledger, attempts = situation.observed, situation.ledger, situation.attempts
    if not situation.attempts.failures:
        return
    not_started = {
        observed.resolve(connection.owner)
        for connection in ledger.having(Phase.LIVE)
        if is_missing(connection, situation)
    }
    for failure in sorted(situation.attempts.failures.values(), key=lambda other: -other.at):
        step, broker, name = failure.key
        if step is Step.START and name:
            holds = ledger.phase_of(name) is Phase.LIVE and _is_needed_now(ledger[name].connection, situation)
        elif step in (Step.STAGE, Step.COPY) and name:
            # Such a step may cease to be due, and then no success ends its failure.
            is_tried = situation.backs_off(*failure.key) or any(failure.key in keys_of(a) for a in attempts.running)
            holds = is_tried and name in ledger and observed.reaches(ledger[name].connection)
        elif step is Step.START:
            holds = broker in not_started
        elif step is Step.CLEAR:
            holds = ledger.phase_of(name) is Phase.GONE or any(orphan.name == name for orphan in orphans_in(situation))
        elif step is Step.TABLE:
            holds = any(carrier.has_work_on(broker) for carrier in carriers_in(situation))
        elif step is Step.READ:
            holds = True
        else:
            holds = not matches_plan(situation) or any(orphan.owner == broker for orphan in orphans_in(situation))
        if holds and failure.text and observed.broker(broker).connected:
            yield failure


def _is_needed_now(connection: Connection, situation: Situation) -> bool:
    """One that only watches a failed link for its return holds nothing up."""
    observed = situation.observed
    return observed.reaches(connection) and bool(connection.filters or not observed.is_routed_around(connection))
