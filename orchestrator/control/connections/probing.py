"""A connection counts as working only once a probe has crossed it, since its start and since our own."""

from collections.abc import Iterator
from enum import Enum, auto

from bridges.connection import Connection
from orchestrator.control.evidence.presence import is_missing, works
from orchestrator.control.state.actions import Probe
from orchestrator.control.state.attempts import Key, Step
from orchestrator.control.state.ledger import Phase
from orchestrator.control.state.situation import Situation


class Proof(Enum):
    """How far a live connection is from having been seen to work."""

    ADOPTED = auto()  # only its host speaks for it, so we send nothing through it
    PROVEN = auto()
    STARTING = auto()  # its start or its probe is under way
    NOT_STARTED = auto()
    OUT_OF_REACH = auto()
    BACKING_OFF = auto()
    DUE = auto()


def probes(situation: Situation) -> Iterator[Probe]:
    for connection in situation.ledger.having(Phase.LIVE):
        if proof_of(connection, situation) is Proof.DUE:
            yield Probe(connection)


def proof_of(connection: Connection, situation: Situation) -> Proof:
    observed, attempts, name = situation.observed, situation.attempts, connection.name
    # One that empties a queue reports no state that lasts, so it is probed again whenever it is not seen to be up.
    if works(connection, situation) if connection.stranded else name in attempts.proven:
        return Proof.PROVEN
    if situation.ledger[name].adopted:
        return Proof.ADOPTED
    if name in attempts.probing or name in attempts.starting:
        return Proof.STARTING
    if not observed.reaches(connection) or observed.is_routed_around(connection):
        return Proof.OUT_OF_REACH
    if is_missing(connection, situation) or not (observed.is_running(connection) or name in attempts.started):
        return Proof.NOT_STARTED
    failure = attempts.failures.get(Key(Step.START, connection.owner, name))
    has_come_up = failure and observed.is_up(connection) and observed.broker(connection.owner).changed_at > failure.at
    return (
        Proof.BACKING_OFF if situation.backs_off(Step.START, connection.owner, name) and not has_come_up else Proof.DUE
    )
