"""The routes that the plugins have in force, where they differ from the plan's."""

from collections.abc import Iterable, Iterator

from bridges.connection import Connection
from bridges.topics.trie import FilterTrie
from orchestrator.control.evidence.presence import works
from orchestrator.control.plugin.routes import routes_in
from orchestrator.control.state.situation import Situation
from orchestrator.planning.plan import Plan
from orchestrator.views.summary import second_path_links


def is_routing(situation: Situation) -> bool:
    """Whether the plugin routes the fleet. A daemon that stands by has no plan, but hears the routing tables."""
    if situation.wanted:
        return situation.wanted.routed
    return any(broker.plugin and broker.plugin.links for broker in situation.observed.brokers.values())


def beside_the_trees(plan: Plan | None, situation: Situation) -> Iterator[Connection]:
    """The connections that count though they may be in no tree: second paths, and those that are waited for."""
    second = second_path_links(plan) if plan else ()
    for connection in routes_in(situation).links:
        if connection.link in second or situation.observed.is_awaited(connection):
            yield connection


def as_reported(connections: Iterable[Connection], situation: Situation) -> dict[Connection, Connection]:
    """Those that the plugin routes, each with the filters in force. One that cannot be asked has those on record."""
    routes, observed = routes_in(situation), situation.observed

    def leaving(connection: Connection, end: str) -> Iterable[str]:
        return routes.in_force(connection, end) if observed.broker(end).plugin else connection.leaving(end)

    return {own: own.carrying(*(leaving(own, end) for end in own.ends)) for own in connections if own.routed}


def detours_around(failing: Iterable[Connection], situation: Situation) -> dict[str, bool]:
    """The old routes of these connections that the plan now leads another way, and whether that way works yet."""
    routes, planned = routes_in(situation), situation.target.by_hop.values() if situation.target else ()
    ends = [(connection, end) for connection in failing if connection.routed for end in connection.ends]
    if not (old := set().union(*(routes.may_hold(*end) - routes.planned(*end) for end in ends))):
        return {}
    wanted, found = FilterTrie(old), dict[str, bool]()
    for connection in (other for other in planned if not situation.observed.is_in_outage(other)):
        for end in connection.ends:
            for new in connection.leaving(end):
                is_in_force = works(connection, situation) and new in routes.in_force(connection, end)
                for topic_filter in wanted.overlapping(new):
                    found[topic_filter] = is_in_force and found.get(topic_filter, True)
    return found
