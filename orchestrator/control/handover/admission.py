"""Which of the handovers that the plan calls for may begin. An old route is given up only if all could be done now."""

from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import replace

from bridges.connection import Connection
from bridges.topics.filters import covers
from bridges.topics.trie import FilterTrie
from orchestrator.control.connections.changes import can_turn_back, difference, under_way
from orchestrator.control.connections.loops import unsafe
from orchestrator.control.connections.preconditions import PAUSED, SHORTLY, Change, Verb, queue_at_stake, refusal
from orchestrator.control.connections.queues import is_past_waiting, is_worth_stranding
from orchestrator.control.dispatch import carrier_of, carriers_in
from orchestrator.control.evidence.outages import is_held_back, unstoppable
from orchestrator.control.evidence.presence import ids_in_use
from orchestrator.control.handover.conditions import awaits_reading, has_just_failed
from orchestrator.control.handover.contents import cuts_a_loop
from orchestrator.control.handover.waiting import awaited_in, does_without
from orchestrator.control.state.actions import Stop
from orchestrator.control.state.handover import Handover, State
from orchestrator.control.state.ledger import MAY_FLOW, Ledger, Phase
from orchestrator.control.state.situation import Situation, derived
from orchestrator.observe.snapshot import Observed
from orchestrator.planning.view import Suspects
from orchestrator.words import listing


def begin(situation: Situation) -> Ledger:
    """Enters each handover that can go ahead."""
    ledger, moves = situation.ledger, defaultdict[Phase, list[Connection]](list)
    for handover, obstacle in obstacles(situation):
        if not obstacle:
            for old in handover.old:
                moves[_phase_when_unwanted(old, situation)].append(old)
            for new in handover.new:
                moves[Phase.LIVE if ledger.phase_of(new.name) in MAY_FLOW else Phase.ARRIVING].append(new)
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
    own = (handover for handover in under_way(situation) if connection.name in handover.names)
    is_needed = not all(can_turn_back(handover, situation) for handover in own)
    return Phase.STRANDED if is_needed and is_worth_stranding(connection, situation) else Phase.GONE


@derived
def obstacles(situation: Situation) -> list[tuple[Handover, str | None]]:
    """Each handover that the plan calls for, and why it does not begin now."""
    if not difference(situation):
        return []
    attempts, found = situation.attempts, list[tuple[Handover, str | None]]()
    in_progress = [other for other in {**attempts.handovers, **under_way(situation)} if _is_busy(other, situation)]
    busy = ids_in_use(situation).union(attempts.starting, *(other.names for other in in_progress))
    topics = None
    for handover in (_unconfirmed_first(whole, situation) for whole in difference(situation)):
        if not busy.isdisjoint(handover.names) or awaits_reading(handover, situation):
            found.append((handover, SHORTLY))
            continue
        topics = topics or FilterTrie(topic_filter for other in in_progress for topic_filter in other.filters)
        found.append((handover, SHORTLY if topics.overlaps(handover.filters) else _refusal(handover, situation)))
    return found


def _unconfirmed_first(handover: Handover, situation: Situation) -> Handover:
    """What only a host speaks for is removed on its own, so a host that misreports cannot stall a stopped route."""
    unconfirmed = tuple(old for old in handover.old if not situation.is_confirmed(old))
    return Handover(unconfirmed, ()) if unconfirmed else handover


def _is_busy(handover: Handover, situation: Situation) -> bool:
    """If not, a new plan may alter the handover."""
    attempts = situation.attempts
    if handover not in attempts.handovers:
        return not can_turn_back(handover, situation)
    if handover in attempts.in_a_step or handover not in under_way(situation):
        return True
    if attempts.state_of(handover) is State.FLUSHED:
        owners = {situation.observed.resolve(old.owner) for old in handover.old}
        is_stopping = any(stop.broker in owners for stop in attempts.of_kind(Stop))
        return is_stopping or unstoppable(situation).isdisjoint(handover.old)
    return not (attempts.state_of(handover) is State.STAGED and situation.forced)


def _refusal(handover: Handover, situation: Situation) -> str | None:
    observed = situation.observed
    if cuts_a_loop(handover, situation):
        return observed.locked_by_another
    if observed.paused:
        return PAUSED
    if old := [other for other in handover.old if situation.ledger.phase_of(other.name) is not Phase.ARRIVING]:
        return next(filter(None, _objections(handover, old, situation)), None)
    return observed.locked_by_another


def _objections(handover: Handover, old: list[Connection], situation: Situation) -> Iterator[str | None]:
    """`old` are those of its old connections that have run."""
    observed, forced = situation.observed, situation.forced
    if awaited := awaited_in(handover, situation):
        yield queue_at_stake(awaited, situation)
    if not forced and _would_sever(handover, situation):
        # If none is frozen any more, the next plan will hold nothing back.
        owners = listing(sorted({connection.owner for connection in unstoppable(situation)}))
        yield f"the bridges of {owners} cannot be stopped" if owners else SHORTLY
    if not forced and _is_still_needed(handover, situation):
        yield SHORTLY
    away = {observed.resolve(end) for end in handover.ends if not observed.broker(end).connected}
    if needed := sorted(end for end in away if not does_without(end, handover, situation)):
        yield f"{listing(needed)} cannot be reached"
    down = [
        other for other in old if other.may_queue and not (observed.is_up(other) or is_past_waiting(other, situation))
    ]
    if not forced and (down or _gains_nothing(handover, observed)):
        yield queue_at_stake(down or old, situation)
    if has_just_failed(handover, situation) or _outage_is_over(old, situation):
        yield SHORTLY
    # A connection to a broker that is away does not hold up the detour around it. It starts when the broker is back.
    starts = (new for new in handover.new if not any(does_without(end, handover, situation) for end in new.ends))
    stops = (going for going in old if going.name not in observed.host(going.owner).stopped)
    for verb, connections in (Verb.STOP, stops), (Verb.START, starts):
        for connection in connections:
            yield refusal(Change(verb, observed.resolve(connection.owner), connection, ahead=True), situation)


def _is_still_needed(handover: Handover, situation: Situation) -> bool:
    """Whether it removes connections with nothing in their place, before routes on other links have taken over."""
    # One that could loop, or that only its host reports, must stop before the new routes can start. If it waited for
    # them in turn, neither would ever happen.
    fixed = (old.name for old in handover.old if not carrier_of(old, situation).reroutes_in_place)
    if handover.new or any(name in unsafe(situation) for name in fixed):
        return False
    is_confirmed = all(map(situation.is_confirmed, handover.old))
    return is_confirmed and any(carrier.still_needs(handover) for carrier in carriers_in(situation))


def _would_sever(handover: Handover, situation: Situation) -> bool:
    """Whether it removes a route whose replacement the plan holds back. Nothing would queue for that meanwhile."""
    if not is_held_back(handover.filters, situation) or not all(map(situation.is_confirmed, handover.old)):
        return False
    after = [
        *(other for other in situation.ledger.having(*MAY_FLOW) if other.name not in handover.names),
        *handover.new,
    ]
    hops = ((old, end, topic_filter) for old in handover.old for end in old.ends for topic_filter in old.leaving(end))
    return any(old.other_end(end) not in _reached(end, topic_filter, after) for old, end, topic_filter in hops)


def _reached(source: str, topic_filter: str, connections: Collection[Connection]) -> list[str]:
    reached = [source]
    for broker in reached:
        own = (connection for connection in connections if broker in connection.ends)
        carrying = (other for other in own if any(covers(wider, topic_filter) for wider in other.leaving(broker)))
        reached += {connection.other_end(broker) for connection in carrying}.difference(reached)
    return reached


def _outage_is_over(old: list[Connection], situation: Situation) -> bool:
    """Then the plan's detour is not to be taken, and the next plan will not have it."""
    observed, suspects = situation.observed, situation.target.suspects if situation.target else Suspects()
    return any(observed.involves(suspects, connection) and not observed.is_in_outage(connection) for connection in old)


def _gains_nothing(handover: Handover, observed: Observed) -> bool:
    """It only gives failed connections more to carry. That would strand their queues, and nothing would flow."""

    def is_widened(old: Connection) -> bool:
        as_old = ((new, replace(new, outgoing=old.outgoing, incoming=old.incoming)) for new in handover.new)
        alike = [new for new, narrowed in as_old if (narrowed.ends, narrowed.digest) == (old.ends, old.digest)]
        return bool(old.filters) and all(
            any(covers(wider, topic_filter) for new in alike for wider in new.leaving(end))
            for end in old.ends
            for topic_filter in old.leaving(end)
        )

    is_dialling = all(map(observed.is_running, handover.old))  # or else the link could never be seen to be back
    is_cut = is_dialling and all(map(observed.is_routed_around, handover.connections))
    return is_cut and all(map(is_widened, handover.old))
