"""A route change with the plugin: add the new route, flush the old one, and only then remove it.

Both carry each message meanwhile, and the plugins drop the second copy. So a detour around a failed link is taken at
once. That link's queue cannot take the new routes when it returns, for a broker on them may have seen a message and
would drop it. So the old routes that the link feeds stay until it has been flushed, however long that takes.
"""

import math
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

from bridges.connection import Connection
from bridges.topics.trie import FilterTrie, merge_overlapping
from orchestrator.control.evidence.markers import End, flushing_rounds
from orchestrator.control.plain.filling import fills
from orchestrator.control.state.actions import CopyRetained, Release, Repair
from orchestrator.control.state.attempts import Step
from orchestrator.control.state.handover import Handover
from orchestrator.control.state.ledger import MAY_FLOW, Ledger, Phase
from orchestrator.control.state.situation import Situation

# A copy logs in to two brokers. While subscriptions come in a row, one copy serves all that came in this time.
COPY_PAUSE_SECONDS = 0.25


def note_held(situation: Situation) -> Ledger:
    """Records the routes of each link in an outage, which its queue needs long after the link has lost them."""
    routes, ledger, changed = situation.routes, situation.ledger, []
    for connection in routes.links:
        entry = ledger[connection.name]
        if situation.observed.is_in_outage(connection):
            held = {
                (end, topic_filter) for end in connection.ends for topic_filter in routes.for_table(connection, end)
            }
            changed.append(replace(entry, held=entry.held | held))
        elif entry.held and routes.works(connection) and routes.are_all_known and not any(routes.with_old_routes()):
            changed.append(replace(entry, held=frozenset()))
    return ledger.updated(changed)


def follow_plan(situation: Situation) -> Ledger:
    """Gives the routed connections the plan's filters. All change at once, so the ledger always has trees."""
    if situation.observed.paused or situation.observed.locked_by_another:
        return situation.ledger
    return situation.ledger.rerouted(_not_as_planned(situation))


def _not_as_planned(situation: Situation) -> Iterator[Connection]:
    if not (wanted := situation.target) or not wanted.routed:
        return
    for connection in situation.routes.links:
        planned = wanted.by_link.get(connection.link)
        filters = [planned.leaving(end) if planned else () for end in connection.ends]
        if filters != [connection.outgoing, connection.incoming]:
            yield connection.carrying(*filters)


def is_behind_plan(situation: Situation) -> bool:
    return any(_not_as_planned(situation))


def is_rerouting(situation: Situation) -> bool:
    """The old routes that stay for a failed link's queue do not count."""
    flushes = _flushes(situation) if _may_release(situation) else ()
    return is_behind_plan(situation) or any(not flush.waits_for_outage(situation) for flush in flushes)


def _may_release(situation: Situation) -> bool:
    return bool(situation.target and situation.target.routed) and not situation.observed.paused


class _Flush(NamedTuple):
    """What it takes for some old routes to go."""

    going: Mapping[End, frozenset[str]]
    related: set[str]  # all filters, old or planned, that overlap them
    rounds: list[list[End]]

    def waits_for_outage(self, situation: Situation) -> bool:
        observed = situation.observed
        planned = (hop[0] for hop, filters in _planned(situation).items() if not self.related.isdisjoint(filters))
        needed = [
            *(connection for hops in self.rounds for connection, _ in hops),
            *(connection for connection in planned if observed.reaches(connection)),
        ]
        return any(map(observed.is_routed_around, needed))


def releases(situation: Situation) -> Iterator[Release]:
    """One at a time. Each relies on the planned routes, which another, for a later plan, could remove."""
    routes, observed = situation.routes, situation.observed
    if not _may_release(situation) or situation.attempts.is_releasing or observed.locked_by_another:
        return
    # What a broker out of reach has queued could need any of them, unless we know its routes.
    if any(not observed.broker(end).plugin and not observed.has_failed(end) for _, end in routes.ends):
        return
    going, rounds = dict[End, frozenset[str]](), list[dict[End, None]]()
    for flush in _flushes(situation):
        can_flush = all(_can_flush(connection, situation) for hops in flush.rounds for connection, _ in hops)
        if can_flush and is_in_place(flush.related, situation):
            going |= {end: filters.union(going.get(end, ())) for end, filters in flush.going.items()}
            rounds += ({} for _ in flush.rounds[len(rounds) :])
            for together, hops in zip(rounds, flush.rounds, strict=False):
                together.update(dict.fromkeys(hops))
    if going and not any(situation.backs_off(Step.FLUSH, end) for _, end in going):
        yield Release(going, tuple(map(tuple, rounds)))


def _flushes(situation: Situation) -> Iterator[_Flush]:
    routes, observed = situation.routes, situation.observed
    if not (old := {end: routes.old(*end) for end in routes.with_old_routes()}):
        return
    lost = {
        connection
        for connection in routes.links
        if observed.is_routed_around(connection) and situation.is_abandoned(connection)
    }
    carried = {end: routes.may_hold(*end) for end in routes.ends if end[0] not in lost}
    every = FilterTrie(set().union(*carried.values(), *_planned(situation).values()))
    for hull, filters in merge_overlapping(set().union(*old.values())).items():
        related = set(every.overlapping(hull))
        hops = [end for end in carried if not related.isdisjoint(carried[end])]
        hops = [end for end in hops if not _follows_the_plan(end, hops, related, situation)]
        going = {end: old[end].intersection(filters) for end in old if not old[end].isdisjoint(filters)}
        failed = [end for end in going if observed.is_routed_around(end[0])]
        if working := {end: going[end] for end in going if end not in failed}:
            yield _Flush(working, related, flushing_rounds(hops, working))
        # A failed link keeps its queue without its routes. Nothing that its own ends hold up has to cross it.
        for end in failed:
            feeding = [
                (connection, source)
                for connection, source in hops
                if source not in end[0].ends or not observed.is_routed_around(connection)
            ]
            rounds = ([hop for hop in hops if hop != end] for hops in flushing_rounds([*feeding, end], [end]))
            yield _Flush({end: going[end]}, related, [hops for hops in rounds if hops])


def _follows_the_plan(hop: End, hops: Iterable[End], related: set[str], situation: Situation) -> bool:
    """Whether it has failed, and holds only its source's own messages. The planned routes then take those on."""
    connection, source = hop
    if not situation.observed.is_routed_around(connection) or related.isdisjoint(connection.leaving(source)):
        return False
    return not any(other.link != connection.link and other.other_end(start) == source for other, start in hops)


def _can_flush(connection: Connection, situation: Situation) -> bool:
    return situation.routes.works(connection) and connection.name not in situation.attempts.handed_over


def _planned(situation: Situation) -> dict[End, frozenset[str]]:
    wanted = situation.target.by_link.values() if situation.target else ()
    return {
        (connection, end): situation.routes.planned(connection, end) for connection in wanted for end in connection.ends
    }


def is_in_place(filters: set[str], situation: Situation) -> bool:
    """Whether the plan's routes for these of its filters are in force and work, but for those of failed brokers.

    A link that is cut may never have worked, so the old route queues until one of the two does.
    """
    routes, observed = situation.routes, situation.observed
    return all(
        (routes.is_in_force(connection, end, planned & filters) or observed.has_failed(end))
        and (routes.works(connection) or any(map(observed.has_failed, connection.ends)))
        for (connection, end), planned in _planned(situation).items()
        if not filters.isdisjoint(planned)
    )


def is_still_needed(handover: Handover, situation: Situation) -> bool:
    """For connections that go with nothing in their place but routes on other links."""
    if not situation.target or not situation.target.routed or handover.new:
        return False
    # A plain connection that could loop, or any that only its host reports, must stop before the new routes can start.
    # If it waited for them in turn, neither would ever happen.
    plain = [connection for connection in handover.old if not connection.routed]
    if any(connection.name in situation.unsafe for connection in plain) or not all(
        map(situation.is_confirmed, handover.old)
    ):
        return False
    routes, observed = situation.routes, situation.observed
    flowing = (
        connection for connection in handover.old if situation.ledger.phase_of(connection.name) is not Phase.ARRIVING
    )
    if any(
        routes.in_force(connection, end)
        for connection in flowing
        for end in connection.ends
        if not observed.has_failed(end)
    ):
        return True
    going = FilterTrie(handover.filters)
    planned = set().union(*_planned(situation).values()) if handover.filters else ()
    return not is_in_place({topic_filter for topic_filter in planned if going.overlaps([topic_filter])}, situation)


def due_copies(situation: Situation, refetching: Collection[str]) -> Iterator[CopyRetained]:
    """A replay comes first, be it of a handover or a refetch."""
    observed, attempts, routes = situation.observed, situation.attempts, situation.routes
    if not (every := [*_routed_copies(situation), *fills(situation)]):
        return
    replaying = attempts.handed_over.union(refetching, situation.not_free)
    onward = tuple(
        routes.as_in_force(other)
        for other in situation.ledger.having(*MAY_FLOW)
        if not observed.is_routed_around(other)
    )
    pending = frozenset((copy.connection, copy.source) for copy in every)
    for copy in every:
        connection, end = copy.connection, (copy.connection.name, copy.source)
        is_ready = connection.routed or (
            connection.name not in replaying and (copy.repair is Repair.GONE or routes.works(connection))
        )
        has_paused = situation.now >= attempts.copied_at.get(end, -math.inf) + COPY_PAUSE_SECONDS
        is_due = has_paused and not situation.backs_off(Step.COPY, copy.source, connection.name)
        if is_ready and is_due and end not in attempts.copying:
            yield replace(copy, onward=onward, pending=pending)


def copies(situation: Situation) -> Iterator[CopyRetained]:
    """Those that have yet to succeed before each broker holds the retained values that it is sent."""
    yield from _routed_copies(situation)
    yield from (copy for copy in fills(situation) if copy.repair is not Repair.GONE)


def _routed_copies(situation: Situation) -> Iterator[CopyRetained]:
    """A plain bridge replays retained values as it connects. A route that the plugin adds brings none by itself."""
    routes, observed, attempts = situation.routes, situation.observed, situation.attempts
    if not _may_release(situation) or observed.locked_by_another:
        return
    for connection, source in routes.ends:
        brokers = [observed.broker(end) for end in connection.ends]
        # At QoS 0 a value can have been lost in any break, and a broker that has restarted can have lost all.
        basis = tuple(number for end in brokers for number in (end.connects, end.reconnects.get(connection.name, 0)))
        done = attempts.copied.get((connection.name, source))
        filters = routes.in_force(connection, source).intersection(connection.leaving(source))
        due = filters - done.filters if done and done.basis == basis else filters
        if due and routes.works(connection) and routes.is_known(connection, connection.other_end(source)):
            yield CopyRetained(connection, source, due, filters, basis, routes.senders)
