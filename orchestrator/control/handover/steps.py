"""Takes each handover through its steps: check, stage, flush, stop the old connections, start the new ones.

Nothing loops, because connections that share a topic form one handover, and its new ones become live only after all of
its old ones are seen to have stopped. Nothing is lost, because the new sessions queue from before the flush begins.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

from bridges.connection import Connection, Mode
from bridges.topics.trie import FilterTrie
from orchestrator.control.connections.preconditions import SHORTLY, handover_refusal
from orchestrator.control.evidence.markers import Marker, in_rounds, markers
from orchestrator.control.plain.filling import fills
from orchestrator.control.state.actions import Check, Finish, Flush, HandoverStep, Stage, SyncRetained
from orchestrator.control.state.handover import Handover
from orchestrator.control.state.ledger import MAY_FLOW, Ledger, Phase
from orchestrator.control.state.situation import Situation
from orchestrator.observe.snapshot import Role
from orchestrator.planning.packing.holding_back import in_the_way
from orchestrator.planning.view import UnmanagedBridge

START_SECONDS = 5  # a handover does not wait longer than this for a start that is refused
_MOST_NEEDLESS_SESSIONS = 256

# Changes to the ledger.


def begin(situation: Situation) -> Ledger:
    """Enters each handover that the plan calls for and that can go ahead."""
    ledger, moves = situation.ledger, dict[Phase, list[Connection]]()
    for handover, obstacle in obstacles(situation):
        if not obstacle:
            for connection in handover.old:
                moves.setdefault(_phase_when_unwanted(connection, situation), []).append(connection)
            for connection in handover.new:
                stays = ledger.phase_of(connection.name) in MAY_FLOW
                moves.setdefault(Phase.LIVE if stays else Phase.ARRIVING, []).append(connection)
    for phase, connections in moves.items():
        ledger = ledger.moved(connections, phase)
    if situation.target and situation.target.take_over:
        ledger = ledger.updated(replace(entry, takes_over=True) for entry in ledger if entry.phase is Phase.ARRIVING)
    return ledger


def _phase_when_unwanted(connection: Connection, situation: Situation) -> Phase:
    phase = situation.ledger.phase_of(connection.name)
    if phase is not Phase.ARRIVING:
        return Phase.STOPPING if phase is Phase.STOPPING else Phase.LEAVING
    # Once the old route may have stopped, the new sessions hold the only copies.
    is_needed = any(
        connection.name in handover.names and not situation.can_turn_back(handover) for handover in situation.under_way
    )
    return Phase.STRANDED if is_needed and _is_worth_stranding(connection, situation) else Phase.GONE


def obstacles(situation: Situation) -> Iterator[tuple[Handover, str | None]]:
    """Each handover that the plan calls for, and why it does not begin now."""
    attempts = situation.attempts
    if not situation.difference:
        return
    in_progress = [other for other in {**attempts.handovers, **situation.under_way} if _is_busy(other, situation)]
    busy = {name for other in in_progress for name in other.names} | attempts.starting | situation.not_free
    topics = None
    for handover in (_unconfirmed_first(other, situation) for other in situation.difference):
        if not busy.isdisjoint(handover.names) or situation.awaits_reading(handover):
            yield handover, SHORTLY
            continue
        topics = topics or FilterTrie(topic_filter for other in in_progress for topic_filter in other.filters)
        yield handover, SHORTLY if topics.overlaps(handover.filters) else handover_refusal(handover, situation)


def _unconfirmed_first(handover: Handover, situation: Situation) -> Handover:
    """What only a host speaks for is removed on its own, so a host that misreports cannot stall a stopped route."""
    unconfirmed = tuple(connection for connection in handover.old if not situation.is_confirmed(connection))
    return Handover(unconfirmed, ()) if unconfirmed else handover


def _is_busy(handover: Handover, situation: Situation) -> bool:
    """If not, a new plan may alter the handover."""
    attempts = situation.attempts
    if (progress := attempts.handovers.get(handover)) is None:
        return not situation.can_turn_back(handover)
    if handover in attempts.in_a_step or handover not in situation.under_way:
        return True
    if progress.step is Flush:
        stopping = any(
            situation.observed.resolve(connection.owner) in attempts.stopping_on for connection in handover.old
        )
        return stopping or situation.frozen.isdisjoint(handover.old)
    return not (progress.step is Stage and situation.forced)


def advance(situation: Situation) -> Ledger:
    """Records the outcome of each step that decides what may flow."""
    ledger = situation.ledger
    for handover in situation.under_way:
        progress = situation.attempts.handovers.get(handover)
        if progress is None or handover in situation.attempts.in_a_step:
            continue
        if progress.failed and situation.takes_over(handover):
            continue
        if progress.failed:
            # A detour keeps what it has queued since the first sign, for the next try.
            staged = {name for name, _ in situation.attempts.staged}
            cut = situation.observed.outages.links
            detour = [
                connection for connection in handover.new if connection.name in staged and connection.link not in cut
            ]
            ledger = ledger.moved(handover.old, Phase.LIVE).moved(handover.new, Phase.GONE).moved(detour, Phase.DETOUR)
        elif progress.step is Flush:
            ledger = ledger.moved(handover.old, Phase.STOPPING)
            ledger = ledger.updated(replace(ledger[name], unflushed=True) for name in progress.unflushed)
        elif progress.step is SyncRetained:
            stranded = [connection for connection in handover.old if connection.name in situation.stranding]
            ledger = ledger.moved(handover.old, Phase.GONE).moved(stranded, Phase.STRANDED)
            ledger = ledger.moved(handover.new, Phase.LIVE)
    return ledger


# Actions.


def next_steps(situation: Situation) -> Iterator[HandoverStep]:
    attempts = situation.attempts
    for handover in situation.under_way:
        if handover in attempts.in_a_step:
            continue
        if (progress := attempts.handovers.get(handover)) is None:
            # After a restart, a handover that can still turn back waits for the first plan, which may not want it.
            is_due = situation.target or not situation.can_turn_back(handover)
            has_just_failed = situation.takes_over(handover) and situation.has_just_failed(handover)
            is_free = attempts.handed_over.isdisjoint(handover.names) and not situation.awaits_reading(handover)
            if is_due and is_free and not has_just_failed:
                yield _check(handover, situation)
        elif progress.failed:
            continue
        elif progress.step is Check:
            yield _stage(handover, situation)
        elif progress.step is Stage and handover.old and set(_stage(handover, situation).ends) - set(progress.staged):
            # A broker has come back since. What it publishes after the flush would find no new session.
            yield _stage(handover, situation)
        elif progress.step is Stage and _may_flush(handover, situation):
            yield _flush(handover, situation)
        elif progress.step is Flush and all(map(situation.is_stopped, handover.old)):
            yield SyncRetained(handover)


def _may_flush(handover: Handover, situation: Situation) -> bool:
    return not bridges_in_the_way(handover, situation) and _queues(handover, situation)


def _queues(handover: Handover, situation: Situation) -> bool:
    """The session of a routed connection has no filters until its plugin has been told of it."""
    ends = (
        (connection, end)
        for connection in handover.new
        if connection.routed and handover.old
        for end in connection.ends
    )
    return all(situation.routes.is_set(*end) for end in ends if situation.observed.broker(end[1]).connected)


def ready_to_stop(situation: Situation) -> Iterator[Connection]:
    for handover in situation.under_way:
        if (progress := situation.attempts.handovers.get(handover)) and progress.step is Flush and not progress.failed:
            yield from (connection for connection in handover.old if not situation.is_stopped(connection))


def finishes(situation: Situation) -> Iterator[Finish]:
    """Ends each handover that is complete, has failed or been altered, or is no longer ours to carry on."""
    attempts, is_active = situation.attempts, situation.observed.role is Role.ACTIVE
    for handover, progress in attempts.handovers.items():
        if handover in attempts.in_a_step or (is_active and handover in situation.under_way and not progress.failed):
            continue
        if not is_active or progress.step is not SyncRetained:
            yield Finish(handover, None)
            continue
        # A change on many hosts starts them in turns, so the wait counts from its latest start.
        last_start = max(
            [progress.at, *(attempts.started.get(connection.name, progress.at) for connection in handover.new)]
        )
        if not any(_is_expected(connection, progress.at, last_start, situation) for connection in handover.new):
            yield Finish(handover, situation.ledger.having(Phase.LIVE))


def bridges_in_the_way(handover: Handover, situation: Situation) -> list[UnmanagedBridge]:
    """The hand-written bridges that the operator has yet to remove in a take-over."""
    if not situation.wanted or not situation.wanted.take_over or not handover.new:
        return []
    return in_the_way(situation.observed.unmanaged, situation.wanted.connections.values())


def _is_expected(connection: Connection, since: float, last_start: float, situation: Situation) -> bool:
    attempts, observed = situation.attempts, situation.observed
    if connection.name in attempts.proven or observed.is_routed_around(connection) or not observed.reaches(connection):
        return False
    if situation.start_failed_at(connection) >= since:
        return False
    if connection.name in attempts.probing or connection.name in attempts.starting:
        return True
    return situation.now < last_start + START_SECONDS


def _is_required(handover: Handover, situation: Situation) -> bool:
    """Whether a step that fails is a reason to keep the old route. Where there is none, or no way back, we go on."""
    loops = any(connection.name in situation.looping for connection in handover.old)
    return bool(handover.old) and situation.can_turn_back(handover) and not loops and not situation.forced


def _check(handover: Handover, situation: Situation) -> Check:
    observed, ledger = situation.observed, situation.ledger
    owners = {
        observed.resolve(connection.owner) for connection in handover.connections if _is_required(handover, situation)
    }
    futures: dict[str, tuple[Connection, ...]] = {
        name: () for name in sorted(owners) if observed.broker(name).connected
    }
    for connection in ledger.having(Phase.LIVE, Phase.ARRIVING) if futures else ():
        if (owner := observed.resolve(connection.owner)) in futures and not ledger[connection.name].adopted:
            futures[owner] += (situation.as_planned(connection),)
    files: dict[str, tuple[tuple[Connection, ...], ...]] = {owner: (future,) for owner, future in futures.items()}
    for owner in futures.keys() & {connection.owner for connection in handover.old if connection.mode is Mode.RELOAD}:
        # Between the stop and the start, its file has neither the old connections nor the new ones.
        files[owner] += (tuple(connection for connection in futures[owner] if connection.name not in handover.names),)
    has_clocks = (situation.target and situation.target.routed) or not handover.filters
    guarded = situation.guard_retained and not situation.looping and not has_clocks
    untried = _untried(handover, situation) if _is_required(handover, situation) else ()
    return Check(handover, files, ledger.having(*MAY_FLOW) if guarded else None, untried, tuple(fills(situation)))


def _untried(handover: Handover, situation: Situation) -> tuple[Connection, ...]:
    """A new connection for each link that may not work. If it took an old one's place, its queue would never cross."""
    observed, trying = situation.observed, situation.wanted.trying_logins if situation.wanted else frozenset()
    known = {connection.link for connection in situation.ledger.having(*MAY_FLOW) if observed.is_up(connection)}
    known |= {connection.link for connection in handover.old}
    due = (
        connection
        for connection in handover.new
        if connection.link not in known and connection.owner in trying and observed.reaches(connection)
    )
    return tuple({connection.link: connection for connection in due}.values())


def _stage(handover: Handover, situation: Situation) -> Stage:
    observed = situation.observed
    required = _is_required(handover, situation) or bool(bridges_in_the_way(handover, situation))
    ends = [
        (connection, end)
        for connection in handover.new
        for end in connection.ends
        # Until a host has been read, its broker may have loaded a bridge with this client id. That would crash it.
        if not situation.does_without(end, handover) and (required or end == connection.peer or observed.is_read(end))
    ]
    # Without an old route, staging only makes the new one begin sooner, and for hundreds it does the opposite.
    needless = not handover.old and not required and _sessions_to_come(situation) > _MOST_NEEDLESS_SESSIONS
    return Stage(handover, () if needless else tuple(ends), required)


def _sessions_to_come(situation: Situation) -> int:
    return 2 * len(situation.ledger.having(Phase.ARRIVING))


def _flush(handover: Handover, situation: Situation) -> Flush:
    observed = situation.observed
    required = _is_required(handover, situation)
    loops = any(connection.name in situation.looping for connection in handover.old)
    order = _markers(handover, situation) if handover.old and not loops else []
    bypassed = situation.bypassed_by(handover)
    order = [
        marker for marker in order if marker[1].name in handover.names or not observed.involves(bypassed, marker[1])
    ]
    due = [
        (depth, connection, source)
        for depth, connection, source in order
        if _can_flush(connection, situation) and (required or observed.is_up(connection))
    ]
    # A replay can push messages out of the new connections' queues. The old sessions then keep those meanwhile.
    is_crowded = any(new.name in observed.host(end).crowded for new in handover.new for end in new.ends)
    flushed = {connection.name for _, connection, _ in due if connection.stranded or not is_crowded}
    leaving = (
        connection
        for connection in handover.old
        if situation.ledger.phase_of(connection.name) is Phase.LEAVING and not loops
    )
    unflushed = (
        connection
        for connection in leaving
        if connection.name not in flushed and _is_worth_stranding(connection, situation)
    )
    onward = tuple(
        connection
        for connection in situation.ledger.having(Phase.LIVE)
        if observed.is_up(connection) and situation.guard_retained
    )
    return Flush(handover, in_rounds(due), required, frozenset(connection.name for connection in unflushed), onward)


def _is_worth_stranding(connection: Connection, situation: Situation) -> bool:
    holds_messages = connection.may_queue and connection.tuning.qos > 0
    return holds_messages and situation.can_strand(connection) and not situation.is_abandoned(connection)


def _markers(handover: Handover, situation: Situation) -> list[Marker]:
    def both_ways(connection: Connection) -> Connection:
        """For one whose filters do not tell all that it holds: answers to requests, or stranded messages."""
        return connection.carrying(*({*connection.leaving(end), connection.probe_topic} for end in connection.ends))

    in_force = situation.routes.as_in_force
    old = [both_ways(in_force(other)) if other.routed or other.stranded else other for other in handover.old]
    # Its replacement takes over what a routed connection is fed, so only its own queue is at stake.
    is_swap = all(other.routed for other in handover.connections) and bool(handover.new)
    return markers(old, () if is_swap else map(in_force, situation.ledger.having(Phase.LIVE)))


def _can_flush(connection: Connection, situation: Situation) -> bool:
    never_ran = situation.start_failed_at(connection) > -math.inf and not situation.observed.is_running(connection)
    return not never_ran and not situation.is_past_waiting(connection)
