"""A route change with the plugin: add the new route, flush the old one, and only then remove it.

Both carry each message meanwhile, and the plugins drop the second copy. So a detour around a failed link is taken at
once. That link's queue cannot take the new routes when it returns, for a broker on them may have seen a message and
would drop it. So the old routes that the link feeds stay until it has been flushed, however long that takes.
"""

from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from bridges.connection import Connection
from bridges.topics.trie import FilterTrie, merge_overlapping
from orchestrator.control.evidence.markers import flushing_rounds
from orchestrator.control.evidence.outages import is_abandoned
from orchestrator.control.evidence.presence import works
from orchestrator.control.plugin.routes import is_planned, routes_in
from orchestrator.control.state.actions import End, Release
from orchestrator.control.state.attempts import Step
from orchestrator.control.state.handover import Handover
from orchestrator.control.state.ledger import Phase
from orchestrator.control.state.situation import Situation, derived


def has_routes_to_release(situation: Situation) -> bool:
    """The old routes that stay for a failed link's queue do not count."""
    return _may_release(situation) and not all(flush.waits_for_outage(situation) for flush in _flushes(situation))


def _may_release(situation: Situation) -> bool:
    return is_planned(situation) and not situation.observed.paused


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
    routes, observed = routes_in(situation), situation.observed
    if not _may_release(situation) or situation.attempts.of_kind(Release) or observed.locked_by_another:
        return
    # What a broker out of reach has queued could need any of them, unless we know its routes.
    if any(not observed.broker(end).plugin and not observed.has_failed(end) for _, end in routes.ends):
        return
    going, rounds = dict[End, frozenset[str]](), list[dict[End, None]]()
    for flush in _flushes(situation):
        can_flush = all(_can_flush(connection, situation) for hops in flush.rounds for connection, _ in hops)
        if can_flush and are_in_place(flush.related, situation):
            going |= {end: filters.union(going.get(end, ())) for end, filters in flush.going.items()}
            rounds += ({} for _ in flush.rounds[len(rounds) :])
            for together, hops in zip(rounds, flush.rounds, strict=False):
                together.update(dict.fromkeys(hops))
    if going and not any(situation.backs_off(Step.FLUSH, end) for _, end in going):
        yield Release(going, tuple(map(tuple, rounds)))


def _flushes(situation: Situation) -> Iterator[_Flush]:
    routes, observed = routes_in(situation), situation.observed
    if not (old := {end: routes.old(*end) for end in routes.with_old_routes}):
        return
    lost = {
        connection
        for connection in routes.links
        if observed.is_routed_around(connection) and is_abandoned(connection, situation)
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
    return works(connection, situation) and connection.name not in situation.attempts.handed_over


@derived
def _planned(situation: Situation) -> dict[End, frozenset[str]]:
    wanted = situation.target.by_hop.items() if situation.target else ()
    return {(connection, end): routes_in(situation).planned(connection, end) for (end, _), connection in wanted}


def are_in_place(filters: set[str], situation: Situation) -> bool:
    """Whether the plan's routes for these of its filters are in force and work, but for those of failed brokers.

    A link that is cut may never have worked, so the old route queues until one of the two does.
    """
    routes, observed = routes_in(situation), situation.observed
    return all(
        (routes.is_in_force(connection, end, planned & filters) or observed.has_failed(end))
        and (works(connection, situation) or any(map(observed.has_failed, connection.ends)))
        for (connection, end), planned in _planned(situation).items()
        if not filters.isdisjoint(planned)
    )


def is_still_needed(handover: Handover, situation: Situation) -> bool:
    """Whether its old connections still have routes, or the routes that are to take their topics are not in place."""
    routes, observed = routes_in(situation), situation.observed
    flowing = (old for old in handover.old if situation.ledger.phase_of(old.name) is not Phase.ARRIVING)
    if any(routes.in_force(old, end) for old in flowing for end in old.ends if not observed.has_failed(end)):
        return True
    going = FilterTrie(handover.filters)
    planned = set().union(*_planned(situation).values()) if handover.filters else ()
    return not are_in_place({topic_filter for topic_filter in planned if going.overlaps([topic_filter])}, situation)
