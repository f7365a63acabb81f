"""Whether a connection runs, has stopped or works, as far as its brokers and its host show."""

import math
from collections.abc import Iterator
from itertools import filterfalse

from bridges.connection import Connection, Mode
from orchestrator.control.evidence.unaccounted import RECONNECT_SECONDS
from orchestrator.control.state.attempts import Failure, Key, Step
from orchestrator.control.state.ledger import Phase
from orchestrator.control.state.situation import Situation, derived


def is_missing(connection: Connection, situation: Situation) -> bool:
    """Whether it is seen not to run as the ledger has it, or would not survive its owner's next reload."""
    observed = situation.observed
    if observed.is_outdated(connection):
        return True
    if connection.mode is Mode.RELAY:
        return not observed.is_running(connection)
    if observed.is_installed(connection) is False:
        return True
    is_overdue = situation.now >= _report_due(connection, situation)
    return is_overdue and connection.name not in situation.attempts.probing and not observed.is_running(connection)


def is_in_place(connection: Connection, situation: Situation) -> bool:
    """Whether nothing that can be seen speaks against its running. It may still be down."""
    return situation.observed.is_running(connection) and not is_missing(connection, situation)


def is_stopped(connection: Connection, situation: Situation) -> bool:
    """Whether nothing can flow through it. A bridge that has left its file may still be loaded."""
    observed, name = situation.observed, connection.name
    if name in (host := observed.host(connection.owner)).stopped:
        return name in situation.ledger.stranding or name not in host.kept
    # A relay that has ended by itself has left its queue on disk, which only a stop deletes.
    if connection.queues_on_disk or not observed.is_read(connection.owner) or observed.is_installed(connection):
        return False
    has_reported = observed.broker(connection.owner).connected and situation.now >= _report_due(connection, situation)
    return has_reported and not observed.is_running(connection) and name not in situation.attempts.starting


def is_yet_to_report(connection: Connection, situation: Situation) -> bool:
    """Whether it may have been loaded unseen, for 2.1 reports a bridge only when it first dials."""
    observed = situation.observed
    is_silent = bool(observed.is_installed(connection)) and not observed.is_running(connection)
    return is_silent and situation.now < _report_due(connection, situation)


def _report_due(connection: Connection, situation: Situation) -> float:
    """By when its owner will have reported a bridge that it has loaded."""
    started = situation.attempts.started.get(connection.name, -math.inf)
    return max(started, situation.observed.loaded_at(connection.owner)) + RECONNECT_SECONDS


def works(connection: Connection, situation: Situation) -> bool:
    """Whether it is up and a probe has crossed it. We never probe an adopted one, so that need only be up."""
    ledger, name = situation.ledger, connection.name
    if ledger.phase_of(name) not in (Phase.LIVE, Phase.LEAVING):
        return False
    return situation.observed.is_up(connection) and (name in situation.attempts.proven or ledger[name].adopted)


def start_failures(connection: Connection, situation: Situation) -> Iterator[Failure]:
    """Of its start and of its first probe, unless those have since worked."""
    owner, failures = situation.observed.resolve(connection.owner), situation.attempts.failures
    keys = Key(Step.START, owner), Key(Step.START, connection.owner, connection.name)
    return (failures[key] for key in keys if key in failures)


def start_failed_at(connection: Connection, situation: Situation) -> float:
    return max((failure.at for failure in start_failures(connection, situation)), default=-math.inf)


@derived
def connecting(situation: Situation) -> frozenset[str]:
    """The connections that we have just started or interrupted, or are probing for the first time."""
    attempts = situation.attempts
    failed = {key.connection for key in attempts.failures if key.step is Step.START}
    recent = {name for name, moment in attempts.started.items() if situation.now < moment + RECONNECT_SECONDS}
    new = (attempts.starting | attempts.probing | recent) - failed - attempts.proven
    return new.union(name for name, _ in attempts.in_session)


@derived
def not_up(situation: Situation) -> list[Connection]:
    """The connections that should be up by now, and are not."""
    down = filterfalse(situation.observed.is_up, situation.ledger.having(Phase.LIVE, Phase.LEAVING))
    return [connection for connection in down if connection.name not in connecting(situation)]


@derived
def ids_in_use(situation: Situation) -> frozenset[str]:
    """The client ids that cannot be staged now. An old session has queued ever since, and must not be resumed."""
    observed = situation.observed
    old = (connection.name for connection, end in situation.ledger.uncleared() if observed.broker(end).connected)
    return frozenset(old).union(name for name, _ in situation.attempts.in_session)


def may_borrow_id(connection: Connection, end: str, situation: Situation) -> bool:
    """Whether we may connect to this end under the connection's client id.

    Until its owner's host has been read, the owner may have a bridge with that id loaded, and would crash.
    """
    return end == connection.peer or situation.observed.is_read(end)
