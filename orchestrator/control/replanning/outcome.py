"""From the planner's answer to what the control loop works toward."""

from collections.abc import Mapping
from dataclasses import replace

from bridges.connection import names_of
from orchestrator.control.state.situation import Situation
from orchestrator.control.state.wanted import PluginPolicy, Wanted
from orchestrator.fleet.model import Fleet
from orchestrator.observe.broker.bursts import explained
from orchestrator.observe.broker.demand import Demand
from orchestrator.observe.snapshot import Observed
from orchestrator.planning.packing.settings import LinkSettings
from orchestrator.planning.plan import Plan
from orchestrator.planning.report.advice import advice
from orchestrator.planning.report.capacity import small_windows
from orchestrator.planning.view import View


def with_advice(plan: Plan, fleet: Fleet, view: View, observed: Observed, demands: Mapping[str, Demand]) -> Plan:
    configs = {name: host.config for name, host in observed.hosts.items() if host.config}
    widened = {name: demand.widened for name, demand in demands.items()}
    fitted = {name: demand.fitted for name, demand in demands.items()}
    notices = explained(plan.notices, widened, fitted, fleet.limits.topic_lines)
    return replace(
        plan, notices=(*notices, *advice(configs, view.versions, fleet), *small_windows(plan, view, configs))
    )


def crowded_by(plan: Plan, fleet: Fleet, view: View) -> str | None:
    """The broker whose clients have most of the fleet's filters, if the planner had to widen some."""
    if not any(notice.code == "widened-to-fit" for notice in plan.notices):
        return None
    total = sum(map(len, [*view.learned.values(), *(broker.subscribes for broker in fleet.brokers.values())]))
    return next((name for name, filters in view.learned.items() if len(filters) > total / 2), None)


def wanted_for(plan: Plan, fleet: Fleet, view: View, situation: Situation, *, force: bool) -> Wanted:
    network, links = plan.workings.network, {entry.connection.link for entry in situation.ledger}
    drivers = {name: broker.apply.driver for name, broker in fleet.brokers.items() if broker.apply}
    return Wanted(
        {connection.name: connection for connection in plan.connections},
        names_of(view.frozen),
        held_back=frozenset(notice.channel for notice in plan.notices if notice.code == "frozen" and notice.channel),
        knows=situation.found,
        force=force,
        suspects=view.suspects,
        routed=view.routed,
        second_paths=plan.second_paths,
        relaying=frozenset(name for name, node in network.node.items() if network.can_relay(node)),
        trying_logins=frozenset(name for name, driver in drivers.items() if driver != "docker"),
        barred=frozenset(link for link in links if fleet.forbids(*map(situation.observed.resolve, link))),
        stranded=view.stranded,
        settings=LinkSettings(network, view.limits),
        plugins=PluginPolicy.of(fleet),
    )
