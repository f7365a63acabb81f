"""Which links are watched for what."""

from collections.abc import Collection, Iterator, Sequence
from itertools import product

from bridges.connection import Connection
from orchestrator.control.state.actions import Action, Check
from orchestrator.control.state.attempts import Failure
from orchestrator.control.state.ledger import Ledger, Phase
from orchestrator.control.state.situation import Situation
from orchestrator.control.watch.resting import has_another_way
from orchestrator.fleet.model import Fleet
from orchestrator.observe.round_trips import Pair
from orchestrator.observe.snapshot import Link, Role


def failed_earlier(ledger: Ledger) -> list[Link]:
    """The links on which an earlier run has left only a connection that shows when they are back."""
    canaries = (connection for connection in ledger.having(Phase.LIVE) if not connection.may_queue)
    return [canary.link for canary in canaries if not ledger[canary.name].adopted]


def witnesses(situation: Situation) -> list[Connection]:
    """The connections whose states show what has failed."""
    return list(filter(situation.is_confirmed, situation.ledger.having(Phase.LIVE, Phase.LEAVING)))


def refused(action: Action, failures: Sequence[Failure]) -> list[Link]:
    """The links whose login the action has tried in vain. One that has a connection keeps that, and has not failed."""
    if not isinstance(action, Check):
        return []
    failed, linked = {failure.key.connection for failure in failures}, {old.link for old in action.handover.old}
    return [new.link for new in action.untried if new.name in failed and new.link not in linked]


def due_heartbeats(situation: Situation, fleet: Fleet, resting: Collection[str]) -> list[Connection]:
    """One that we have started and that has never carried a probe is left to the probes.

    That of a site which rests, and has no other way to take, is left to its keepalive.
    """
    observed, attempts = situation.observed, situation.attempts
    if fleet.timers.is_quick or observed.role is not Role.ACTIVE:
        return []
    unproven = attempts.started.keys() - attempts.proven
    up = filter(observed.is_reported_up, situation.ledger.having(Phase.LIVE, Phase.LEAVING))
    spared = {site for site in resting if not has_another_way(site, fleet)}
    return [live.as_configured() for live in up if live.name not in unproven and live.owner not in spared]


def running_connections(situation: Situation) -> list[Connection]:
    """Those that run between two brokers in reach."""
    observed, wanted = situation.observed, situation.ledger.having(Phase.LIVE, Phase.LEAVING)
    return [connection for connection in wanted if observed.reaches(connection) and observed.is_running(connection)]


def due_login_tests(situation: Situation) -> list[Connection]:
    running = running_connections(situation) if situation.observed.role is Role.ACTIVE else []
    return [connection for connection in running if not situation.observed.is_up(connection)]


def round_trip_trials(fleet: Fleet, connected: Collection[str]) -> Iterator[tuple[Pair, tuple[str, str]]]:
    """For each pair of data centers, an agent in one and a broker that it may dial in the other."""
    present = [(name, broker) for name, broker in fleet.brokers.items() if name in connected]
    agents = {broker.datacenter: name for name, broker in present if broker.apply and broker.apply.driver == "agent"}
    targets = {broker.datacenter: name for name, broker in present if broker.inbound}
    for (here, agent), (there, target) in product(agents.items(), targets.items()):
        if here != there and not fleet.weights.given and not fleet.forbids(agent, target):
            yield (min(here, there), max(here, there)), (agent, target)
