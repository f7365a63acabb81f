"""Which links there are to show, and whether each is up."""

from orchestrator.control.connections.changes import difference
from orchestrator.control.handover.waiting import awaited_in
from orchestrator.control.state.ledger import Phase
from orchestrator.control.state.situation import Situation
from orchestrator.observe.snapshot import Link, Observed
from orchestrator.planning.plan import Plan
from orchestrator.status.plugin.routes import beside_the_trees


def link_states(plan: Plan | None, situation: Situation) -> dict[Link, bool]:
    """Whether each link is up. While a detour is only staged, what it would replace is given in its place."""
    observed, links = situation.observed, plan.links if plan else ()
    staged = set(situation.ledger.having(Phase.DETOUR))
    planned = (connection for link in links for connection in link.connections if connection not in staged)
    replaced = (old for handover in difference(situation) if awaited_in(handover, situation) for old in handover.old)
    states = dict.fromkeys(sorted(observed.outages.links.difference(link.brokers for link in links)), False)
    for connection in (*planned, *replaced, *beside_the_trees(plan, situation)):
        states[connection.link] = states.get(connection.link, True) and observed.is_up(connection)
    return states


def disconnected_channels(plan: Plan, observed: Observed) -> set[str]:
    down = (link for link in plan.links if not all(map(observed.is_up, link.connections)))
    return {notice.channel for notice in plan.notices if notice.severs}.union(*(link.channels for link in down))
