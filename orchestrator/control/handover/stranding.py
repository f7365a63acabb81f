"""Keeps the queue of a connection that was stopped while it was down, and delivers it once that can be done.

Such a connection is *stranded*. Its sessions lose their subscriptions, so that it can close no loop. Then a relay
*empties* them, under the same client id. What it delivers enters the present routes as if it were published there, and
so reaches every subscriber, some for the second time. Once a probe has crossed, it is removed like any other.
"""

from collections.abc import Iterator
from dataclasses import replace

from bridges.address import Address
from bridges.connection import GENERATION, Connection
from bridges.topics.trie import FilterTrie
from orchestrator.control.connections.changes import difference, under_way
from orchestrator.control.dispatch import carrier_of
from orchestrator.control.evidence.circles import passed_on
from orchestrator.control.evidence.markers import in_rounds, markers
from orchestrator.control.evidence.outages import entering, is_abandoned, is_held_back
from orchestrator.control.evidence.presence import may_borrow_id, works
from orchestrator.control.evidence.unaccounted import orphans_in
from orchestrator.control.state.actions import Rounds, Unsubscribe
from orchestrator.control.state.attempts import Step
from orchestrator.control.state.ledger import Entry, Ledger, Phase
from orchestrator.control.state.orphan import OrphanKind
from orchestrator.control.state.situation import Situation


def adopt(situation: Situation) -> Ledger:
    """Enters the queues that another daemon has stranded. They get their address from the fleet file."""
    observed, found = situation.observed, []
    if not situation.target or not (settings := situation.target.settings):
        return situation.ledger
    for broker in observed.brokers.values():
        for name, note in broker.stranded.items():
            _, owner, peer, _ = name.split(":")
            if name not in situation.ledger and broker.name in (owner, peer) and settings.network.has(owner, peer):
                connection = Connection(owner, peer, Address("", 0), generation=GENERATION, **note._asdict())
                found.append(Entry(settings.applied_to(connection).named(name), Phase.STRANDED, adopted=True))
    # An emptying relay is in no plan, so it becomes ours as soon as its peer confirms it.
    for connection in situation.ledger.adopted:
        if connection.stranded and situation.is_confirmed(connection) and settings.network.has(*connection.ends):
            ours = settings.applied_to(connection).named(connection.name)
            found.append(replace(situation.ledger[connection.name], connection=ours, adopted=False))
    return situation.ledger.updated(found)


def begin_emptying(situation: Situation) -> Ledger:
    """One that is abandoned takes the same form. It is then never started, and a handover deletes its queue."""
    ledger, observed = situation.ledger, situation.observed
    for connection in ledger.having(Phase.STRANDED) if situation.target and not observed.paused else ():
        peer, abandoned = observed.broker(connection.peer), is_abandoned(connection, situation)
        if any(name == connection.name for name, _ in situation.attempts.in_session):
            continue
        if not situation.is_confirmed(connection):
            # Only a note speaks for it, which is no reason to give its owner the peer's password.
            if abandoned or (peer.connected and peer.audited):
                ledger = ledger.moved([connection], Phase.GONE)
        elif abandoned or _is_ready_to_empty(connection, situation):
            ledger = ledger.updated([Entry(connection.emptying(), Phase.LIVE)])
    return ledger


def _is_ready_to_empty(connection: Connection, situation: Situation) -> bool:
    is_planned_for = situation.target and situation.target.stranded >= entering(connection, situation)
    has_onward_routes = bool(is_planned_for) and _has_new_routes(connection, situation)
    return situation.observed.reaches(connection) and has_onward_routes and not any(_ends_to_do(connection, situation))


def _has_new_routes(connection: Connection, situation: Situation) -> bool:
    """Whether its topics are as planned, so that all who still want them are served another way."""
    topics = FilterTrie(filters := [*connection.filters, *connection.stranded])
    changing = (other for handover in (*difference(situation), *under_way(situation)) for other in handover.connections)
    is_whole = bool(situation.target) and not is_held_back(filters, situation)
    return is_whole and not any(topics.overlaps(other.filters) for other in changing)


def _ends_to_do(connection: Connection, situation: Situation) -> Iterator[str]:
    for end in connection.ends:
        done_at = situation.attempts.unsubscribed.get((connection.name, situation.observed.resolve(end)))
        # A broker that has crashed since has the subscriptions of its last save.
        if done_at is None or done_at < situation.observed.broker(end).connected_at:
            yield end


def unsubscribes(situation: Situation) -> Iterator[Unsubscribe]:
    """Until the new routes queue on a broker, the old session is all that keeps what is published there."""
    observed = situation.observed
    may_flow = {orphan.name for orphan in orphans_in(situation) if orphan.kind in (OrphanKind.BRIDGE, OrphanKind.RELAY)}
    for connection in situation.ledger.having(Phase.STRANDED) if not observed.locked_by_another else ():
        for end in _ends_to_do(connection, situation) if _has_new_routes(connection, situation) else ():
            broker = observed.broker(end)
            is_free = broker.connected and (connection.name, broker.name) not in situation.attempts.in_session
            is_safe = may_borrow_id(connection, end, situation) and connection.name not in may_flow
            if not (is_free and is_safe) or situation.backs_off(Step.STAGE, broker.name, connection.name):
                continue
            if _new_routes_queue(connection, end, situation):
                rounds = _feeding(connection, end, situation)
                if all(works(feeder, situation) for hops in rounds for feeder, _ in hops):
                    filters = (*connection.leaving(end), *connection.sifted(end))
                    yield Unsubscribe(connection, broker.name, filters, rounds)


def _new_routes_queue(connection: Connection, end: str, situation: Situation) -> bool:
    observed, topics = situation.observed, FilterTrie(connection.leaving(end))
    broker = observed.broker(end)

    def queues(new: Connection, source: str) -> bool:
        carrier = carrier_of(new, situation)
        if works(new, situation):
            return carrier.is_queueing(new, source)
        return observed.is_routed_around(new) and carrier.queues_while_failed(new, source)

    leaving = ((new, source) for new in situation.ledger.having(Phase.LIVE) for source in new.ends)
    return all(
        queues(new, source)
        for new, source in leaving
        if observed.resolve(source) == broker.name and topics.overlaps(new.leaving(source))
    )


def _feeding(connection: Connection, end: str, situation: Situation) -> Rounds:
    """The hops that lead to this end. One that outlasted the outage may hold messages whose way on is the old one."""
    own = connection.carrying(*(connection.leaving(end) if side == end else () for side in connection.ends))
    observed, live = situation.observed, situation.ledger.having(Phase.LIVE)

    def is_needed(feeder: Connection, source: str) -> bool:
        """With nobody behind its source, the present routes take what a failed connection holds to everybody."""
        is_dead_end = observed.is_routed_around(feeder) and (observed.has_failed(source) or not passed_on(source, live))
        return feeder != own and not is_dead_end

    return in_rounds(marker for marker in markers([own], live) if is_needed(*marker[1:]))
