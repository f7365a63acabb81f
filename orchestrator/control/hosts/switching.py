"""What to stop or start on each host, so that it runs what the ledger allows to flow."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import islice

from bridges.connection import Connection, Mode, names_of
from orchestrator.control.connections.changes import as_planned, can_turn_back, takes_over, under_way
from orchestrator.control.connections.loops import unsafe
from orchestrator.control.connections.preconditions import Change, Verb
from orchestrator.control.connections.queues import is_past_waiting
from orchestrator.control.dispatch import carrier_of
from orchestrator.control.evidence.outages import is_abandoned
from orchestrator.control.evidence.presence import is_missing, is_stopped
from orchestrator.control.evidence.unaccounted import orphans_in
from orchestrator.control.evidence.workload import HOSTS_AT_ONCE, free_hands, slow_hosts
from orchestrator.control.hosts.unloading import unloading
from orchestrator.control.state.actions import Start, Stop
from orchestrator.control.state.attempts import Step
from orchestrator.control.state.handover import State
from orchestrator.control.state.ledger import MAY_FLOW, Phase
from orchestrator.control.state.orphan import Orphan, OrphanKind
from orchestrator.control.state.situation import Situation

_FEW_LINES = 250


def due_changes(situation: Situation) -> Iterator[Change]:
    """All that should be stopped or started, whatever the cause. `preconditions.refusal` judges each."""
    observed, ledger, wanted = situation.observed, situation.ledger, situation.target
    for handover in under_way(situation):
        if situation.attempts.state_of(handover) is State.FLUSHED:
            going = (old for old in handover.old if not is_stopped(old, situation))
            yield from (Change(Verb.STOP, observed.resolve(old.owner), old) for old in going)
    # A take-over does not turn back, so an old connection that has ended must be started for it to be flushed.
    taking_over = (
        other for other in under_way(situation) if takes_over(other, situation) and can_turn_back(other, situation)
    )
    for connection in (*ledger.having(Phase.LIVE), *(old for handover in taking_over for old in handover.old)):
        needs_start = is_missing(connection, situation) or observed.is_clogged(connection)
        if needs_start and not ledger[connection.name].adopted and _is_worth_starting(connection, situation):
            yield Change(Verb.START, observed.resolve(connection.owner), connection)
    # An orphan goes only once the sessions of the planned connections queue in its place.
    for orphan in orphans_in(situation) if wanted and not under_way(situation) else ():
        if orphan.kind in (OrphanKind.RELAY, OrphanKind.BRIDGE):
            yield Change(Verb.STOP, orphan.owner, orphan)
    for name, host in observed.hosts.items():
        # The operator has removed bridges and reloaded, but Mosquitto may have skipped some of them.
        if host.reloads_since_edit and host.removals_pending:
            yield Change(Verb.RELOAD, name)


def _is_worth_starting(connection: Connection, situation: Situation) -> bool:
    """One that the plan no longer wants is started only to deliver what its sessions hold."""
    if situation.observed.is_outdated(connection):  # then its failures so far say nothing
        return bool(situation.target) and carrier_of(connection, situation).may_redial(connection)
    if situation.backs_off(Step.START, connection.owner, connection.name):
        return False
    if connection.name in situation.attempts.handed_over:
        return True
    if not (wanted := situation.target):
        return False
    if connection.stranded:
        return not is_abandoned(connection, situation)
    return connection.name in wanted.connections or not (wanted.force or is_past_waiting(connection, situation))


def switches(allowed: Sequence[Change], situation: Situation) -> list[Stop | Start]:
    return list(islice(_switches(allowed, situation), free_hands(situation)))


def _switches(allowed: Sequence[Change], situation: Situation) -> Iterator[Stop | Start]:
    by_host: dict[str, list[Change]] = {}
    for change in allowed:
        if change.broker not in situation.attempts.on_host:
            by_host.setdefault(change.broker, []).append(change)
    files = _files(situation) if by_host else {}
    running = (action for name, action in situation.attempts.on_host.items() if name not in slow_hosts(situation))
    is_guarding = any(isinstance(action, Start) and action.guarded for action in running)
    for broker, changes in by_host.items():
        stops = [change for change in changes if change.verb is not Verb.START]
        coming = [
            other.subject for other in changes if other.verb is Verb.START and isinstance(other.subject, Connection)
        ]
        if stops and not situation.backs_off(Step.STOP, broker):
            yield _stop(broker, stops, files.get(broker, ()), situation)
        elif coming and not situation.backs_off(Step.START, broker):
            start = _start(broker, coming, files.get(broker, ()), situation)
            # Hosts take turns, or one guard could take another's replay for the newest value.
            if not (start.guarded and is_guarding):
                is_guarding |= bool(start.guarded)
                yield start


def _files(situation: Situation) -> Mapping[str, Sequence[Connection]]:
    """What belongs in each broker's file. One that is there but not loaded stays only if loading it is safe."""
    observed, files = situation.observed, dict[str, list[Connection]]()
    for connection in situation.ledger.having(*MAY_FLOW):
        is_safe = observed.is_installed(connection) and connection.name not in unsafe(situation)
        if connection.mode is not Mode.RELAY and (observed.is_running(connection) or is_safe):
            files.setdefault(observed.resolve(connection.owner), []).append(as_planned(connection, situation))
    return files


def _stop(broker: str, changes: Sequence[Change], file: Sequence[Connection], situation: Situation) -> Stop:
    going = tuple(change.subject for change in changes if isinstance(change.subject, Connection))
    orphans = tuple(change.subject for change in changes if isinstance(change.subject, Orphan))
    names, host = names_of(going), situation.observed.host(broker)
    flush_first = tuple(orphan for orphan in orphans_in(situation) if orphan.up and orphans)
    stranding = situation.ledger.stranding & names
    unknown = names.union(orphan.name for orphan in orphans).difference(host.installed or (), stranding)
    keep = [connection for connection in file if connection.name not in names]
    how = unloading(broker, going, orphans, keep, situation) if any(change.reloads for change in changes) else None
    return Stop(broker, going, orphans, flush_first, unknown, how, stranding)


def _start(broker: str, coming: Sequence[Connection], file: Sequence[Connection], situation: Situation) -> Start:
    observed, names = situation.observed, names_of(coming)
    replaying = (new for new in coming if new.filters and carrier_of(new, situation).replays_retained)
    guarded = tuple(filter(observed.is_up, replaying)) if situation.guard_retained else ()
    keep = tuple(connection for connection in file if connection.name not in names)
    flowing = situation.ledger.having(*MAY_FLOW) if guarded else ()
    clogged = names.intersection(name for name, _ in observed.broker(broker).too_large)
    return Start(broker, tuple(coming), keep, _may_connect_now(coming, keep, situation), guarded, flowing, clogged)


def _may_connect_now(coming: Sequence[Connection], keep: Sequence[Connection], situation: Situation) -> bool:
    """The bridge is woken by a probe, which has to queue in the session that a handover has staged for it.

    It also takes a second reload, which a long file makes slow, and which holds up the hosts that wait their turn.
    """
    observed, attempts = situation.observed, situation.attempts
    will_answer = all(
        (new.filters or new.routed) and observed.reaches(new) and not observed.is_in_outage(new) for new in coming
    )
    are_staged = all(new.name in attempts.handed_over and not observed.is_installed(new) for new in coming)
    added = [connection for connection in coming if connection.mode is not Mode.RELAY]
    is_harmless = all(new.mode is Mode.RELOAD and new.probe_qos and not new.queues_on_owner for new in added)
    lines = sum(len(connection.fence or connection.filters) for connection in (*keep, *added))
    is_quick = lines <= _FEW_LINES and len(attempts.handovers) <= HOSTS_AT_ONCE
    return will_answer and are_staged and is_harmless and is_quick
