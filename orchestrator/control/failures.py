"""What the verdict rests on: which connections do not work, and which failures still matter."""

from collections.abc import Iterator

from bridges.connection import Connection
from orchestrator.control.connections.changes import difference
from orchestrator.control.dispatch import carriers_in
from orchestrator.control.evidence.presence import is_missing
from orchestrator.control.evidence.unaccounted import orphans_in
from orchestrator.control.state.attempts import Failure, Key, Step, keys_of
from orchestrator.control.state.ledger import UNDER_WAY, Phase
from orchestrator.control.state.situation import Situation


def matches_plan(situation: Situation) -> bool:
    """Whether the ledger has all that the plan wants, and nothing else."""
    if not situation.target or difference(situation) or situation.ledger.having(*UNDER_WAY):
        return False
    return not any(carrier.is_rerouting() for carrier in carriers_in(situation))


def not_working(situation: Situation) -> list[Connection]:
    """The live connections that are not up at both ends, or that no probe has crossed.

    As we connect to a broker, we hear of its bridges first. Only later do we know whether it lacks retained values.
    """
    observed, proven = situation.observed, situation.attempts.proven
    return [
        connection
        for connection in situation.ledger.having(Phase.LIVE)
        if not (observed.is_up(connection) and all(observed.broker(end).connected for end in connection.ends))
        or connection.name not in proven
        or is_missing(connection, situation)
    ]


def failures_in_force(situation: Situation) -> Iterator[Failure]:
    """The failures that still keep the fleet from its plan, the latest first."""
    for failure in sorted(situation.attempts.failures.values(), key=lambda failure: -failure.at):
        if failure.text and situation.observed.broker(failure.key.broker).connected and _is_due(failure.key, situation):
            yield failure


def _is_due(key: Key, situation: Situation) -> bool:
    """Whether the step that has failed is still to be done."""
    observed, ledger, (step, broker, name) = situation.observed, situation.ledger, key
    match step:
        case Step.START if name:
            return ledger.phase_of(name) is Phase.LIVE and _is_needed_now(ledger[name].connection, situation)
        case Step.START:
            own = (live for live in ledger.having(Phase.LIVE) if observed.resolve(live.owner) == broker)
            return any(is_missing(live, situation) for live in own)
        case Step.STAGE | Step.COPY if name:
            # Such a step may cease to be due, and then no success ends its failure.
            is_tried = situation.backs_off(*key) or any(key in keys_of(action) for action in situation.attempts.running)
            return is_tried and name in ledger and observed.reaches(ledger[name].connection)
        case Step.CLEAR:
            return ledger.phase_of(name) is Phase.GONE or any(orphan.name == name for orphan in orphans_in(situation))
        case Step.TABLE:
            return any(carrier.has_work_on(broker) for carrier in carriers_in(situation))
        case Step.READ:
            return True
    return not matches_plan(situation) or any(orphan.owner == broker for orphan in orphans_in(situation))


def _is_needed_now(connection: Connection, situation: Situation) -> bool:
    """One that only watches a failed link for its return holds nothing up."""
    observed = situation.observed
    return observed.reaches(connection) and bool(connection.filters or not observed.is_routed_around(connection))
