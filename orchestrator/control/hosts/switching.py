"""What to do next on each host: stop something, start something, or read it again. One of these runs at a time."""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import islice

from bridges.connection import Connection, Mode
from orchestrator.control.connections.preconditions import FRESH_SECONDS, Change, Verb
from orchestrator.control.evidence.orphans import Kind, Orphan
from orchestrator.control.handover.steps import ready_to_stop
from orchestrator.control.state.actions import HostAction, Inspect, Start, Stop
from orchestrator.control.state.attempts import Key, Step
from orchestrator.control.state.ledger import MAY_FLOW, UNDER_WAY, Phase
from orchestrator.control.state.situation import Situation
from orchestrator.observe.snapshot import Role

_READ_AGAIN_SECONDS = 0.25  # the least time between two readings; it grows while nothing changes
_WHILE_UNREACHABLE_SECONDS, _WHILE_REACHABLE_SECONDS = 5, 30


def due_changes(situation: Situation) -> Iterator[Change]:
    """All that should be stopped or started, whatever the cause. `preconditions.refusal` judges each."""
    observed, ledger, wanted = situation.observed, situation.ledger, situation.target
    for connection in ready_to_stop(situation):
        yield Change(Verb.STOP, observed.resolve(connection.owner), connection)
    # A take-over does not turn back, so an old connection that has ended must be started for it to be flushed.
    taking_over = (
        handover
        for handover in situation.under_way
        if situation.takes_over(handover) and situation.can_turn_back(handover)
    )
    for connection in (*ledger.having(Phase.LIVE), *(old for handover in taking_over for old in handover.old)):
        needs_start = situation.is_missing(connection) or observed.is_clogged(connection)
        if needs_start and not ledger[connection.name].adopted and _is_worth_starting(connection, situation):
            yield Change(Verb.START, observed.resolve(connection.owner), connection)
    # An orphan goes only once the sessions of the planned connections queue in its place.
    for orphan in situation.orphans if wanted and not situation.under_way else ():
        if orphan.kind in (Kind.RELAY, Kind.BRIDGE):
            yield Change(Verb.STOP, orphan.owner, orphan)
    for name, host in observed.hosts.items():
        # The operator has removed bridges and reloaded, but Mosquitto may have skipped some of them.
        if host.reloads_since_edit and host.removals_pending:
            yield Change(Verb.RELOAD, name)


def _is_worth_starting(connection: Connection, situation: Situation) -> bool:
    """One that the plan no longer wants is started only to deliver what its sessions hold."""
    if situation.observed.is_outdated(connection):  # then its failures so far say nothing
        return bool(situation.target) and not _awaits_plugin(connection, situation)
    if situation.backs_off(Step.START, connection.owner, connection.name):
        return False
    if connection.name in situation.attempts.handed_over:
        return True
    if not (wanted := situation.target):
        return False
    if connection.stranded:
        return not situation.is_abandoned(connection)
    return connection.name in wanted.connections or not (wanted.force or situation.is_past_waiting(connection))


def _awaits_plugin(connection: Connection, situation: Situation) -> bool:
    """Whether a plugin has yet to hear of the account that it is to dial with, and would refuse its messages."""
    observed, wanted = situation.observed, situation.target
    if not wanted or not connection.routed:
        return False
    brokers = (broker for broker in map(observed.broker, connection.ends) if broker.connected)
    return any(
        not set(broker.plugin.users).issuperset(wanted.plugins.users.get(broker.name, ()))
        for broker in brokers
        if broker.plugin and not broker.plugin_refuses_us
    )


def next_actions(allowed: Sequence[Change], readings: Mapping[str, float], situation: Situation) -> list[HostAction]:
    """Changes come before readings."""
    slots = max(0, situation.host_slots)
    switches = {action.broker: action for action in islice(_switches(allowed, situation), slots)}
    due = (name for name in sorted(readings, key=readings.__getitem__) if readings[name] <= situation.now)
    to_read = islice((name for name in due if name not in switches), slots - len(switches))
    return [*switches.values(), *(_inspect(name, situation) for name in to_read)]


def _switches(allowed: Sequence[Change], situation: Situation) -> Iterator[Stop | Start]:
    by_host: dict[str, list[Change]] = {}
    for change in allowed:
        if change.broker not in situation.attempts.on_host:
            by_host.setdefault(change.broker, []).append(change)
    files = _files(situation) if by_host else {}
    running = (action for name, action in situation.attempts.on_host.items() if name not in situation.slow_hosts)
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
        is_safe = observed.is_installed(connection) and connection.name not in situation.unsafe
        if connection.mode is not Mode.RELAY and (observed.is_running(connection) or is_safe):
            files.setdefault(observed.resolve(connection.owner), []).append(situation.as_planned(connection))
    return files


def _stop(broker: str, changes: Sequence[Change], file: Sequence[Connection], situation: Situation) -> Stop:
    going = tuple(change.subject for change in changes if isinstance(change.subject, Connection))
    orphans = tuple(change.subject for change in changes if isinstance(change.subject, Orphan))
    flush_first = tuple(orphan for orphan in situation.orphans if orphan.up and orphans)
    names = {connection.name for connection in going}
    # Each bridge that a reload removes can make it skip another, so all that are not in the file count.
    loaded = {orphan.name for orphan in situation.orphans if orphan.kind is Kind.BRIDGE and orphan.owner == broker}
    loaded |= {connection.name for connection in going if connection.mode is not Mode.RELAY}
    removals = len(loaded) + situation.observed.host(broker).removals_pending
    keep = tuple(connection for connection in file if connection.name not in names)
    reloads = any(change.reloads for change in changes)
    return Stop(broker, going, orphans, flush_first, keep, removals if reloads else 0, situation.stranding & names)


def _start(broker: str, coming: Sequence[Connection], file: Sequence[Connection], situation: Situation) -> Start:
    observed, names = situation.observed, {connection.name for connection in coming}
    answer = all(
        connection.filters and observed.reaches(connection) and not observed.is_in_outage(connection)
        for connection in coming
    )
    plain = (connection for connection in coming if connection.as_configured().filters and situation.guard_retained)
    guarded = tuple(filter(observed.is_up, plain))
    flowing = situation.ledger.having(*MAY_FLOW) if guarded else ()
    return Start(
        broker,
        tuple(coming),
        tuple(connection for connection in file if connection.name not in names),
        answer,
        guarded,
        flowing,
    )


def readings_due(changes: Sequence[Change], situation: Situation) -> Mapping[str, float]:
    """When each host that is not busy is to be read again."""
    observed, attempts = situation.observed, situation.attempts
    if observed.role is Role.STARTING:
        return {}
    in_doubt = {observed.resolve(connection.owner) for connection in situation.down}
    in_doubt |= {orphan.owner for orphan in situation.orphans if orphan.may_flow}
    in_doubt |= {observed.resolve(connection.owner) for connection in situation.ledger.adopted}
    to_reload = {change.broker for change in changes if change.reloads}
    # Reading while a handover stages and flushes keeps that time out of the gap between its stop and its start.
    for connection in situation.ledger.having(*UNDER_WAY):
        if connection.mode is not Mode.RELAY:
            to_reload.add(observed.resolve(connection.owner))
    return {
        name: _reading_due(name, name in in_doubt, name in to_reload, situation)
        if observed.host(name).read_for == observed.basis(name)
        else -math.inf
        for name, broker in observed.brokers.items()
        if broker.has_answered and name not in attempts.on_host
    }


def _reading_due(name: str, in_doubt: bool, to_reload: bool, situation: Situation) -> float:
    broker, host = situation.observed.brokers[name], situation.observed.hosts[name]
    if broker.connected and not host.answered:
        return max(situation.retry_at(Key(Step.READ, name)), host.read_at + _READ_AGAIN_SECONDS)
    earlier = host.config_read_for
    may_be_edited = earlier and (earlier.reloads, earlier.unmanaged) != (broker.reloads, broker.unmanaged)
    due = host.read_at + FRESH_SECONDS if to_reload else math.inf
    if not broker.connected or host.locked_by_another:
        longest = _WHILE_UNREACHABLE_SECONDS
    elif host.config_problem or host.still_loaded:
        longest = FRESH_SECONDS
    elif in_doubt or may_be_edited:
        longest = _WHILE_REACHABLE_SECONDS
    else:
        return due
    return min(due, host.read_at + min(max(host.read_at - broker.changed_at, _READ_AGAIN_SECONDS), longest))


def _inspect(broker: str, situation: Situation) -> Inspect:
    observed = situation.observed
    is_active = observed.role is Role.ACTIVE
    one_way = (
        connection for connection in situation.down if connection.mode is Mode.RELOAD and not connection.outgoing
    )
    wake = tuple(connection for connection in one_way if is_active and connection.owner == broker)
    return Inspect(broker, lock=is_active, wake=wake)
