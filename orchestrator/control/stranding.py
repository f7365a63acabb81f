"""Keeps the queue of a connection that was stopped while it was down, and delivers it once that can be done.

Such a connection is *stranded*. Its sessions lose their subscriptions, so that it can close no loop. Then a relay
*empties* them, under the same client id. What it delivers enters the present routes as if it were published there, and
so reaches every subscriber, some for the second time. Once a probe has crossed, it is removed like any other.
"""

from collections.abc import Iterator

from bridges.connection import Connection
from bridges.topics.trie import FilterTrie
from orchestrator.control.actions import Unsubscribe
from orchestrator.control.attempts import Step
from orchestrator.control.ledger import Entry, Ledger, Phase
from orchestrator.control.markers import Rounds, in_rounds, markers
from orchestrator.control.situation import Situation


def begin_emptying(situation: Situation) -> Ledger:
    """One that is abandoned takes the same form. It is then never started, and a handover deletes its queue."""
    due = (each for each in situation.ledger.having(Phase.STRANDED) if _is_ready_to_empty(each, situation))
    return situation.ledger.updated(Entry(connection.emptying(), Phase.LIVE) for connection in due)


def _is_ready_to_empty(connection: Connection, situation: Situation) -> bool:
    observed, wanted = situation.observed, situation.target
    if not wanted or observed.paused or any(name == connection.name for name, _ in situation.attempts.in_session):
        return False
    if situation.is_abandoned(connection):
        return True
    has_onward_routes = wanted.stranded >= situation.entering(connection) and _has_new_routes(connection, situation)
    return observed.reaches(connection) and has_onward_routes and not any(_subscribed_ends(connection, situation))


def _has_new_routes(connection: Connection, situation: Situation) -> bool:
    """Whether its topics are as planned, so that all who still want them are served another way."""
    topics = FilterTrie(filters := [*connection.filters, *connection.stranded])
    changing = (each for handover in (*situation.difference, *situation.under_way) for each in handover.connections)
    is_whole = bool(situation.target) and not situation.is_held_back(filters)
    return is_whole and not any(topics.overlaps(each.filters) for each in changing)


def _subscribed_ends(connection: Connection, situation: Situation) -> Iterator[str]:
    for end in connection.ends:
        done_at = situation.attempts.unsubscribed.get((connection.name, situation.observed.resolve(end)))
        # A broker that has crashed since has the subscriptions of its last save.
        if connection.leaving(end) and (done_at is None or done_at < situation.observed.broker(end).connected_at):
            yield end


def unsubscribes(situation: Situation) -> Iterator[Unsubscribe]:
    """Until the new routes queue on a broker, the old session is all that keeps what is published there."""
    observed = situation.observed
    for connection in situation.ledger.having(Phase.STRANDED) if not observed.locked_by_another else ():
        for end in _subscribed_ends(connection, situation) if _has_new_routes(connection, situation) else ():
            broker = observed.broker(end)
            is_free = broker.connected and (connection.name, broker.name) not in situation.attempts.in_session
            if not is_free or situation.backs_off(Step.STAGE, broker.name, connection.name):
                continue
            if _new_routes_queue(connection, end, situation):
                rounds = _feeding(connection, end, situation)
                if all(situation.routes.works(feeder) for hops in rounds for feeder, _ in hops):
                    filters = (*connection.leaving(end), *connection.sifted(end))
                    yield Unsubscribe(connection, broker.name, filters, rounds)


def _new_routes_queue(connection: Connection, end: str, situation: Situation) -> bool:
    observed, routes, topics = situation.observed, situation.routes, FilterTrie(connection.leaving(end))
    broker = observed.broker(end)

    def queues(new: Connection, source: str) -> bool:
        if new.routed:
            return routes.is_ordered(new, source) and (routes.works(new) or observed.is_routed_around(new))
        # A bridge's subscriptions on its own broker are not listed.
        has_session = new.name in broker.sessions or (new.queues_on_owner and source == new.owner)
        return routes.works(new) or (observed.is_routed_around(new) and has_session)

    leaving = ((new, source) for new in situation.ledger.having(Phase.LIVE) for source in new.ends)
    return all(
        queues(new, source)
        for new, source in leaving
        if observed.resolve(source) == broker.name and topics.overlaps(new.leaving(source))
    )


def _feeding(connection: Connection, end: str, situation: Situation) -> Rounds:
    """The hops that lead to this end. One that outlasted the outage may hold messages whose way on is the old one."""
    own = connection.carrying(*(connection.leaving(end) if side == end else () for side in connection.ends))
    live = [each for each in situation.ledger.having(Phase.LIVE) if not situation.observed.is_routed_around(each)]
    return in_rounds(marker for marker in markers([own], live) if marker[1] != own)
