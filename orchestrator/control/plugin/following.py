"""The ledger's filters for routed connections: those of the plan, and those that a failed link's queue may hold."""

from collections.abc import Iterator
from dataclasses import replace

from bridges.connection import Connection
from orchestrator.control.evidence.presence import works
from orchestrator.control.plugin.routes import routes_in
from orchestrator.control.state.ledger import Ledger
from orchestrator.control.state.situation import Situation


def follow_plan(situation: Situation) -> Ledger:
    """Gives the routed connections the plan's filters. All change at once, so the ledger always has trees."""
    if situation.observed.paused or situation.observed.locked_by_another:
        return situation.ledger
    return situation.ledger.rerouted(not_as_planned(situation))


def not_as_planned(situation: Situation) -> Iterator[Connection]:
    if not (wanted := situation.target) or not wanted.routed:
        return
    for connection in routes_in(situation).links:
        if wanted.connections.get(connection.name) is connection:
            continue
        sources = () if connection.name in routes_in(situation).spare else connection.sources
        planned = {end: wanted.by_hop.get((end, connection.other_end(end))) for end in sources}
        filters = [hop.leaving(end) if (hop := planned.get(end)) else () for end in connection.ends]
        if filters != [connection.outgoing, connection.incoming]:
            yield connection.carrying(*filters)


def note_held(situation: Situation) -> Ledger:
    """Records the routes of each link in an outage, which its queue needs long after the link has lost them."""
    routes, ledger, changed = routes_in(situation), situation.ledger, []
    for connection in routes.links:
        entry = ledger[connection.name]
        if situation.observed.is_in_outage(connection):
            held = {(end, route) for end in connection.ends for route in routes.for_table(connection, end)}
            changed.append(replace(entry, held=entry.held | held))
        elif entry.held and works(connection, situation) and routes.are_all_known and not routes.with_old_routes:
            changed.append(replace(entry, held=frozenset()))
    return ledger.updated(changed)
