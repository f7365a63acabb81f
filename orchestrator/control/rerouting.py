"""A route change with the plugin: add the new route, flush the old one, and only then remove it.

Both carry each message meanwhile, and the plugins drop the second copy. So a detour around a failed link is taken at
once. The old route cannot be flushed then, and stays to deliver that link's queue, until the link counts as failed.
"""

import math
from collections.abc import Iterator

from bridges.connection import Connection
from bridges.topics.trie import FilterTrie, merge_overlapping
from orchestrator.control.actions import CopyRetained, Release
from orchestrator.control.attempts import Step
from orchestrator.control.handovers import Handover
from orchestrator.control.ledger import Ledger, Phase
from orchestrator.control.markers import End, flushing_rounds
from orchestrator.control.situation import Situation

# A copy logs in to two brokers. While subscriptions come in a row, one copy serves all that came in this time.
COPY_PAUSE_SECONDS = 0.25


def follow_plan(situation: Situation) -> Ledger:
    """Gives the routed connections the plan's filters. All change at once, so the ledger always has trees."""
    if situation.observed.paused or situation.observed.locked_by_another:
        return situation.ledger
    return situation.ledger.rerouted(_not_as_planned(situation))


def _not_as_planned(situation: Situation) -> Iterator[Connection]:
    if not (wanted := situation.target) or not wanted.routed:
        return
    for each in situation.routes.links:
        planned = wanted.by_link.get(each.link)
        filters = [planned.leaving(end) if planned else () for end in each.ends]
        if filters != [each.outgoing, each.incoming]:
            yield each.carrying(*filters)


def is_behind_plan(situation: Situation) -> bool:
    return any(_not_as_planned(situation))


def is_rerouting(situation: Situation) -> bool:
    return is_behind_plan(situation) or (_may_release(situation) and any(situation.routes.with_old_routes()))


def _may_release(situation: Situation) -> bool:
    return bool(situation.target and situation.target.routed) and not situation.observed.paused


def releases(situation: Situation) -> Iterator[Release]:
    """One at a time. Each relies on the planned routes, which another, for a later plan, could remove."""
    routes, observed = situation.routes, situation.observed
    if not _may_release(situation) or situation.attempts.is_releasing or observed.locked_by_another:
        return
    if not (old := {end: routes.old(*end) for end in routes.with_old_routes()}):
        return
    # What a broker out of reach has queued could need any of them, unless we know its routes.
    if any(not observed.broker(end).plugin and not observed.has_failed(end) for _, end in routes.ends):
        return
    carried = {end: routes.to_order(*end) for end in routes.ends if not observed.is_routed_around(end[0])}
    every = FilterTrie(set().union(*carried.values(), *_planned(situation).values()))
    going, rounds = dict[End, frozenset[str]](), list[dict[End, None]]()
    for hull, filters in merge_overlapping(set().union(*old.values())).items():
        related, last = set(every.overlapping(hull)), [end for end in old if not old[end].isdisjoint(filters)]
        own = flushing_rounds([end for end in carried if not related.isdisjoint(carried[end])], last)
        if is_in_place(related, situation) and all(_can_flush(each, situation) for ends in own for each, _ in ends):
            going |= {end: old[end].intersection(filters).union(going.get(end, ())) for end in last}
            rounds += ({} for _ in own[len(rounds) :])
            for together, ends in zip(rounds, own, strict=False):
                together.update(dict.fromkeys(ends))
    if going and not any(situation.backs_off(Step.DRAIN, end) for _, end in going):
        yield Release(going, tuple(map(tuple, rounds)))


def _can_flush(connection: Connection, situation: Situation) -> bool:
    return situation.routes.works(connection) and connection.name not in situation.attempts.handed_over


def _planned(situation: Situation) -> dict[End, frozenset[str]]:
    wanted = situation.target.by_link.values() if situation.target else ()
    return {(each, end): situation.routes.planned(each, end) for each in wanted for end in each.ends}


def is_in_place(filters: set[str], situation: Situation) -> bool:
    """Whether the plan's routes for these of its filters are in force and work, but for those that have failed."""
    routes, observed = situation.routes, situation.observed
    return all(
        (routes.is_in_force(each, end, planned & filters) or observed.has_failed(end))
        and (routes.works(each) or observed.is_routed_around(each))
        for (each, end), planned in _planned(situation).items()
        if not filters.isdisjoint(planned)
    )


def is_still_needed(handover: Handover, situation: Situation) -> bool:
    """For connections that go with nothing in their place but routes on other links."""
    if not situation.target or not situation.target.routed or handover.new:
        return False
    # A plain connection that could loop, or that only its host reports, must stop before the new routes can start.
    # If it waited for them in turn, neither would ever happen.
    plain = [each for each in handover.old if not each.routed]
    if any(each.name in situation.unsafe or not situation.is_confirmed(each) for each in plain):
        return False
    routes, observed = situation.routes, situation.observed
    flowing = (each for each in handover.old if situation.ledger.phase_of(each.name) is not Phase.ARRIVING)
    if any(routes.in_force(each, end) for each in flowing for end in each.ends if not observed.has_failed(end)):
        return True
    going = FilterTrie(handover.filters)
    planned = set().union(*_planned(situation).values()) if handover.filters else ()
    return not is_in_place({each for each in planned if going.overlaps([each])}, situation)


def due_copies(situation: Situation) -> Iterator[CopyRetained]:
    for each in copies(situation):
        last_at = situation.attempts.copied_at.get((each.connection.name, each.source), -math.inf)
        if situation.now >= last_at + COPY_PAUSE_SECONDS:
            yield each


def copies(situation: Situation) -> Iterator[CopyRetained]:
    """A plain bridge replays retained values as it connects. A route that the plugin adds brings none by itself."""
    routes, observed, attempts = situation.routes, situation.observed, situation.attempts
    if not _may_release(situation) or observed.locked_by_another:
        return
    for each, source in routes.ends:
        brokers = [observed.broker(end) for end in each.ends]
        # At QoS 0 a value can have been lost in any break, and a broker that has restarted can have lost all.
        basis = tuple(number for end in brokers for number in (end.connects, end.reconnects.get(each.name, 0)))
        done = attempts.copied.get((each.name, source))
        filters = routes.in_force(each, source).intersection(each.leaving(source))
        due = filters - done.filters if done and done.basis == basis else filters
        if due and (each.name, source) not in attempts.copying and routes.works(each):
            is_ready = routes.is_known(each, each.other_end(source))
            if is_ready and not situation.backs_off(Step.COPY, source, each.name):
                yield CopyRetained(each, source, due, filters, basis, routes.senders)
