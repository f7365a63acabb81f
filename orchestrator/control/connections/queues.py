"""Whether a connection's queue can be kept through its stop, and for how long we wait for it to be delivered."""

from collections.abc import Mapping
from itertools import filterfalse

from bridges.connection import Connection, Mode
from orchestrator.control.connections.loops import looping, unsafe
from orchestrator.control.dispatch import carrier_of
from orchestrator.control.evidence.outages import is_abandoned
from orchestrator.control.evidence.presence import is_missing, is_yet_to_report, start_failed_at, start_failures
from orchestrator.control.state.ledger import Phase
from orchestrator.control.state.situation import Situation, derived
from orchestrator.control.state.wanted import Wanted

_JUST_NOW_SECONDS = 1
_MOST_STARTS = 16  # with the pauses between them, they take over five minutes


def can_strand(connection: Connection, situation: Situation) -> bool:
    """Whether its queue would outlast its stop, and its owner could run the relay that empties it."""
    observed = situation.observed
    if carrier_of(connection, situation).reroutes_in_place:
        return False  # it loses its topics in place of being stopped
    # After lost state, the plan knows nothing of the subscribers behind a peer that has not been seen since.
    if connection.name in situation.ledger and not situation.is_confirmed(connection):
        return False
    # A bridge inside a broker takes its outgoing queue with it. One that is not loaded has only sessions.
    has_own_queue = bool(connection.outgoing) and observed.is_running(connection)
    may_relay = bool(situation.wanted and observed.resolve(connection.owner) in situation.wanted.relaying)
    return connection.queues_on_disk or (connection.mode is Mode.RELOAD and may_relay and not has_own_queue)


def is_worth_stranding(connection: Connection, situation: Situation) -> bool:
    holds_messages = connection.may_queue and connection.tuning.qos > 0
    return holds_messages and can_strand(connection, situation) and not is_abandoned(connection, situation)


def may_lose(connection: Connection, situation: Situation) -> bool:
    """Whether it has failed, and the operator wants it gone around even at the cost of its queue."""
    observed = situation.observed
    if not observed.is_routed_around(connection):
        return False
    is_allowed = observed.involves(observed.outages.at_any_cost, connection) or is_abandoned(connection, situation)
    return is_allowed or (observed.reaches(connection) and _cannot_log_in_again(connection, situation))


def _cannot_log_in_again(connection: Connection, situation: Situation) -> bool:
    """Whether it has an address or a password that is no more, and could not take the new one on its old queue."""
    settings = situation.wanted.settings if situation.wanted else None
    return bool(settings and settings.has_obsolete_login(connection) and not settings.followed_by(connection))


def is_awaited(connection: Connection, situation: Situation) -> bool:
    """Whether it is in an outage whose end we wait for. If its stop would cost its queue, that has no limit."""
    observed = situation.observed
    if connection.name in looping(situation):
        return False
    if not observed.is_routed_around(connection):
        return observed.is_awaited(connection)
    is_made_up = not situation.is_confirmed(connection) and observed.broker(connection.peer).connected
    return connection.may_queue and not (
        can_strand(connection, situation) or may_lose(connection, situation) or is_made_up
    )


def is_past_waiting(connection: Connection, situation: Situation) -> bool:
    """Whether to stop waiting for it to come up and deliver its queue."""
    observed, name = situation.observed, connection.name
    if name in looping(situation):
        return True
    if observed.is_routed_around(connection):
        return not is_awaited(connection, situation)
    if connection.stranded and is_abandoned(connection, situation):
        return not observed.is_up(connection)
    # After lost state, a peer that is down cannot confirm its connections. They are waited for all the same.
    if observed.is_awaited(connection):
        return False
    if not situation.is_confirmed(connection):
        return True
    if not is_missing(connection, situation) or observed.is_running(connection):
        return False
    cannot_start = situation.ledger[name].adopted or name in unsafe(situation) or _will_not_start(connection, situation)
    return cannot_start or not any(observed.broker(end).shows(name) for end in connection.ends)


def _will_not_start(connection: Connection, situation: Situation) -> bool:
    """Whether to stop waiting for a connection that fails to start.

    Its sessions keep queueing, so we wait unless they can be stranded, or it has lost a broker, has been given other
    settings, or has used up its tries. A start that failed a while ago may work now, so only a fresh failure counts.
    """
    if situation.now >= start_failed_at(connection, situation) + _JUST_NOW_SECONDS:
        return False
    linked = {end for planned in (situation.target or Wanted()).connections.values() for end in planned.ends}
    return (
        can_strand(connection, situation)
        or not linked.issuperset(connection.ends)
        or _cannot_log_in_again(connection, situation)
        or any(failure.in_a_row >= _MOST_STARTS for failure in start_failures(connection, situation))
    )


@derived
def lost_by_a_reload(situation: Situation) -> Mapping[str, list[Connection]]:
    """By owner, the bridges whose queue we still want, and which Mosquitto 2.1 would rebuild because they are down.

    We start no bridge that queues in a broker which is reloaded. Earlier releases did, and those are being replaced.
    """
    observed, at_risk = situation.observed, dict[str, list[Connection]]()
    live = situation.ledger.having(Phase.LIVE, Phase.LEAVING)
    for bridge in filterfalse(observed.is_up, (connection for connection in live if connection.queues_on_owner)):
        owner, peer = observed.broker(bridge.owner), observed.broker(bridge.peer)
        is_down = owner.connected and (peer.connected or not owner.bridges.get(bridge.name))
        is_loaded = observed.is_running(bridge) or is_yet_to_report(bridge, situation)
        if is_down and is_loaded and not is_past_waiting(bridge, situation):
            at_risk.setdefault(owner.name, []).append(bridge)
    return at_risk
