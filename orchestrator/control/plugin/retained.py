"""A route that the plugin adds brings no retained values by itself, so the daemon copies them."""

from collections.abc import Iterator

from orchestrator.control.evidence.presence import works
from orchestrator.control.plugin.routes import is_planned, routes_in
from orchestrator.control.state.actions import CopyClocked
from orchestrator.control.state.situation import Situation


def routed_copies(situation: Situation) -> Iterator[CopyClocked]:
    routes, observed, attempts = routes_in(situation), situation.observed, situation.attempts
    if not is_planned(situation) or observed.paused or observed.locked_by_another:
        return
    away = frozenset(routes.senders.keys() - routes.connected)
    for connection, source in (end for end in routes.ends if end[0].leaving(end[1])):
        brokers = [observed.broker(end) for end in connection.ends]
        if not all(end.connected for end in brokers):
            continue
        # At QoS 0 a value can have been lost in any break, and a broker that has restarted can have lost all.
        basis = tuple(number for end in brokers for number in (end.connects, end.reconnects.get(connection.name, 0)))
        done = attempts.copied.get((connection.name, source))
        filters = routes.in_force(connection, source).intersection(connection.leaving(source))
        is_current = isinstance(done, CopyClocked) and done.basis == basis and done.unasked <= away
        due = filters - done.filters if done and is_current else filters
        if due and works(connection, situation) and routes.is_known(connection, connection.other_end(source)):
            yield CopyClocked(connection, source, filters, basis, due=due, senders=routes.senders, unasked=away)
