"""What each step of a handover is to do. `steps.py` says when."""

import math

from bridges.connection import Connection, Mode
from orchestrator.control.connections.changes import as_planned, can_turn_back
from orchestrator.control.connections.copying import outstanding_copies
from orchestrator.control.connections.loops import looping
from orchestrator.control.connections.queues import is_past_waiting, is_worth_stranding
from orchestrator.control.dispatch import as_in_force, carrier_of, planned_carriers
from orchestrator.control.evidence.markers import Marker, in_rounds, markers
from orchestrator.control.evidence.presence import may_borrow_id, start_failed_at
from orchestrator.control.handover.waiting import bypassed_by, does_without
from orchestrator.control.state.actions import Check, Finish, Flush, Stage, SyncRetained
from orchestrator.control.state.handover import Handover
from orchestrator.control.state.ledger import MAY_FLOW, Phase
from orchestrator.control.state.situation import Situation
from orchestrator.planning.packing.holding_back import in_the_way
from orchestrator.planning.view import UnmanagedBridge

_MOST_NEEDLESS_SESSIONS = 256


def check(handover: Handover, situation: Situation) -> Check:
    is_required = _is_required(handover, situation)
    is_replayed = all(carrier.replays_retained for carrier in planned_carriers(situation)) and bool(handover.filters)
    is_guarded = situation.guard_retained and is_replayed and not looping(situation)
    return Check(
        handover,
        futures=_futures(handover, situation) if is_required else {},
        flowing=situation.ledger.having(*MAY_FLOW) if is_guarded else None,
        untried=_untried(handover, situation) if is_required else (),
        uncopied=tuple(outstanding_copies(situation)) if is_guarded else (),
    )


def _is_required(handover: Handover, situation: Situation) -> bool:
    """Whether a step that fails is a reason to keep the old route. Where there is none, or no way back, we go on."""
    has_way_back = bool(handover.old) and can_turn_back(handover, situation)
    return has_way_back and not cuts_a_loop(handover, situation) and not situation.forced


def cuts_a_loop(handover: Handover, situation: Situation) -> bool:
    return any(old.name in looping(situation) for old in handover.old)


def _futures(handover: Handover, situation: Situation) -> dict[str, tuple[tuple[Connection, ...], ...]]:
    observed, ledger = situation.observed, situation.ledger
    owners = sorted({observed.resolve(connection.owner) for connection in handover.connections})
    after: dict[str, tuple[Connection, ...]] = {owner: () for owner in owners if observed.broker(owner).connected}
    for connection in ledger.having(Phase.LIVE, Phase.ARRIVING) if after else ():
        if (owner := observed.resolve(connection.owner)) in after and not ledger[connection.name].adopted:
            after[owner] += (as_planned(connection, situation),)
    futures: dict[str, tuple[tuple[Connection, ...], ...]] = {owner: (future,) for owner, future in after.items()}
    for owner in after.keys() & {old.owner for old in handover.old if old.mode is Mode.RELOAD}:
        # Between the stop and the start, its file has neither the old connections nor the new ones.
        futures[owner] += (tuple(other for other in after[owner] if other.name not in handover.names),)
    return futures


def _untried(handover: Handover, situation: Situation) -> tuple[Connection, ...]:
    """A new connection for each link that may not work. If it took an old one's place, its queue would never cross."""
    observed, trying = situation.observed, situation.wanted.trying_logins if situation.wanted else frozenset()
    dialled = {known.ends for known in (*filter(observed.is_up, situation.ledger.having(*MAY_FLOW)), *handover.old)}

    def is_known(new: Connection) -> bool:
        """A link of one-way connections needs both ends to get through."""
        return new.ends in dialled or (new.ends[::-1] in dialled and not new.is_one_way)

    due = (new for new in handover.new if not is_known(new) and new.owner in trying and observed.reaches(new))
    return tuple({new.ends if new.is_one_way else new.link: new for new in due}.values())


def stage(handover: Handover, situation: Situation) -> Stage:
    required = _is_required(handover, situation) or bool(bridges_in_the_way(handover, situation))
    # Without an old route, staging only makes the new one begin sooner, and for hundreds it does the opposite.
    if not handover.old and not required and 2 * len(situation.ledger.having(Phase.ARRIVING)) > _MOST_NEEDLESS_SESSIONS:
        return Stage(handover, (), required)
    ends = ((new, end) for new in handover.new for end in new.ends if not does_without(end, handover, situation))
    return Stage(handover, tuple(end for end in ends if required or may_borrow_id(*end, situation)), required)


def bridges_in_the_way(handover: Handover, situation: Situation) -> list[UnmanagedBridge]:
    """The hand-written bridges that the operator has yet to remove in a take-over."""
    if not situation.wanted or not situation.wanted.take_over or not handover.new:
        return []
    return in_the_way(situation.observed.unmanaged, situation.wanted.connections.values())


def flush(handover: Handover, situation: Situation) -> Flush:
    observed, ledger, required = situation.observed, situation.ledger, _is_required(handover, situation)
    is_guarded = situation.guard_retained and handover.old
    onward = tuple(filter(observed.is_up, ledger.having(Phase.LIVE))) if is_guarded else ()
    if not handover.old or cuts_a_loop(handover, situation):
        return Flush(handover, (), required, frozenset(), onward)
    bypassed = bypassed_by(handover, situation)
    due = [
        (depth, connection, source)
        for depth, connection, source in _markers(handover, situation)
        if (connection.name in handover.names or not observed.involves(bypassed, connection))
        and _can_flush(connection, situation)
        and (required or observed.is_up(connection))
    ]
    # A replay can push messages out of the new connections' queues. The old sessions then keep those meanwhile.
    is_crowded = any(new.name in observed.host(end).crowded for new in handover.new for end in new.ends)
    flushed = {connection.name for _, connection, _ in due if connection.stranded or not is_crowded}
    left = (old for old in handover.old if ledger.phase_of(old.name) is Phase.LEAVING and old.name not in flushed)
    unflushed = frozenset(old.name for old in left if is_worth_stranding(old, situation))
    return Flush(handover, in_rounds(due), required, unflushed, onward)


def _markers(handover: Handover, situation: Situation) -> list[Marker]:
    def to_flush(old: Connection) -> Connection:
        """Both ways, if its filters do not tell all that it holds: earlier topics, answers, or stranded messages."""
        if not old.stranded and not carrier_of(old, situation).reroutes_in_place:
            return old
        return old.carrying(*({*as_in_force(old, situation).leaving(end), old.probe_topic} for end in old.ends))

    # A replacement that is given its topics in place takes over all that is fed, so only the old queue is at stake.
    is_swap = handover.new and all(carrier_of(other, situation).reroutes_in_place for other in handover.connections)
    feeding = () if is_swap else (as_in_force(live, situation) for live in situation.ledger.having(Phase.LIVE))
    return markers(list(map(to_flush, handover.old)), feeding)


def _can_flush(connection: Connection, situation: Situation) -> bool:
    never_ran = start_failed_at(connection, situation) > -math.inf and not situation.observed.is_running(connection)
    return not never_ran and not is_past_waiting(connection, situation)


def sync_retained(handover: Handover, situation: Situation) -> SyncRetained:
    return SyncRetained(handover)


def finish(handover: Handover, situation: Situation) -> Finish:
    return Finish(handover, situation.ledger.having(Phase.LIVE))


def give_up(handover: Handover, situation: Situation) -> Finish:
    return Finish(handover, None)
