"""What an operator should know about the brokers and their hosts, apart from the plan."""

from collections.abc import Iterator

from bridges.mqtt.causes import CLOSES, remedy_for
from orchestrator.control.connections.preconditions import describe
from orchestrator.control.evidence.presence import is_in_place
from orchestrator.control.evidence.unaccounted import orphans_in
from orchestrator.control.evidence.workload import slow_hosts
from orchestrator.control.state.ledger import Phase
from orchestrator.control.state.orphan import OrphanKind
from orchestrator.control.state.situation import Situation
from orchestrator.observe.access import AccessCheck
from orchestrator.observe.broker.observer import BrokerObserver
from orchestrator.observe.broker.table import TableState
from orchestrator.observe.setup import HOW_TO_LIST
from orchestrator.observe.snapshot import Role
from orchestrator.planning.notice import Notice
from orchestrator.runtime.daemon import Daemon

_ORPHAN_REMEDIES = {
    OrphanKind.RELAY: (
        "It is removed once that is safe. If it stays, stop the Mosquitto whose config has that client id."
    ),
    OrphanKind.BRIDGE: "It is removed once that is safe. If it stays, restart that broker to stop it.",
    OrphanKind.UNKNOWN: "Bring that broker's host within reach, or stop the bridge there.",
}


def broker_notices(daemon: Daemon, situation: Situation) -> Iterator[Notice]:
    yield from AccessCheck(daemon.fleet, situation.observed).notices(situation.ledger.having(Phase.LIVE))
    yield from _of_discovery(daemon)
    yield from _of_hosts(daemon, situation)
    yield from _of_links_down(situation)
    for name in daemon.fleet.awaited:
        problem = f"The fleet file has an entry for {name}, which has not joined."
        yield Notice("not-joined", problem, "Run `bridgewright join` on its host, or remove the entry.")


def _of_links_down(situation: Situation) -> Iterator[Notice]:
    """A command that only looks does not wait for a link to fail, so its plan has no detour."""
    observed = situation.observed
    for connection in situation.ledger.having(Phase.LIVE) if observed.role is Role.READ_ONLY else ():
        if (
            connection.routed
            and observed.reaches(connection)
            and is_in_place(connection, situation)
            and not observed.is_up(connection)
        ):
            problem = f"The link {'/'.join(connection.link)} is down, and this plan is for when it is back."
            yield Notice("link-down", problem, "A running daemon takes a detour meanwhile; see `bridgewright status`.")


def _of_discovery(daemon: Daemon) -> Iterator[Notice]:
    for name, monitor in sorted(daemon.registry.monitors.items()):
        observer = monitor.observer
        if not observer.connected:
            address = daemon.registry.entries[name].address
            cause = why_unreachable(daemon, name)
            yield Notice("unreachable", f"{name} cannot be reached at {address} ({cause}).", remedy_for(cause))
        elif observer.evidence.lacking:
            problem = f"{name} is not set up for discovery, so {_meanwhile(observer)}."
            yield Notice("no-discovery", problem, observer.evidence.remedy)
        elif observer.demand.overflowed:
            problem = f"{name} has more filters than `limits.filters`, so it is sent all that is shared."
            yield Notice("too-many-filters", problem, "Raise the limit, or name the client in `ignore_clients`.")
        elif observer.table_state is TableState.INCOMPLETE and observer.audits:
            yield Notice(
                "incomplete-table",
                f"{name} has subscriptions that are older than our connection to it, and have not been listed, "
                f"so {_meanwhile(observer)}.",
                f"{HOW_TO_LIST.capitalize()}.",
            )


def why_unreachable(daemon: Daemon, name: str) -> str:
    """A proxy before a stopped broker accepts a connection and closes it, so the broker's host has the last word."""
    problem = daemon.registry.monitors[name].observer.problem or "it gives no answer"
    is_stopped = daemon.registry.hosts[name].running is False
    return "its process is not running" if is_stopped and problem.startswith(CLOSES) else problem


def _meanwhile(observer: BrokerObserver) -> str:
    if observer.demand.rules.if_unknown:
        return "it is sent all that is shared"
    return "some of its subscribers may get nothing"


def _of_hosts(daemon: Daemon, situation: Situation) -> Iterator[Notice]:
    for name, host in sorted(situation.observed.hosts.items()):
        if host.config_problem:
            yield Notice(
                "unreadable-config",
                f"The config of {name} cannot be read: {host.config_problem}. It may hold a bridge that would loop.",
                "Let this user read it. Until then the broker gets no new connection.",
            )
    for one, other in daemon.registry.twins:
        yield Notice("listed-twice", f"{one} and {other} are one broker.", "Remove one of the two entries.")
    for orphan in orphans_in(situation):
        if orphan.may_flow:
            problem = f"Nothing starts that could loop with {describe(orphan)} whose topics are not known."
            yield Notice("orphan", problem, _ORPHAN_REMEDIES[orphan.kind])
    for name, seconds in slow_hosts(situation).items():
        problem = f"The driver of {name} has not answered for {seconds:.0f} s, so changes there wait."
        yield Notice("slow-host", problem, "Look at its host, its agent or the Docker engine.")
