"""What an operator should know about the brokers and their hosts, apart from the plan."""

from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from bridges.address import Address
from bridges.mqtt.causes import CLOSES, remedy_for
from orchestrator.control.connections.preconditions import describe
from orchestrator.control.dispatch import carrier_of
from orchestrator.control.evidence.presence import is_in_place
from orchestrator.control.evidence.unaccounted import orphans_in
from orchestrator.control.evidence.workload import slow_hosts
from orchestrator.control.state.ledger import Phase
from orchestrator.control.state.orphan import OrphanKind
from orchestrator.control.state.situation import Situation
from orchestrator.fleet.model import Fleet
from orchestrator.observe.access import AccessCheck
from orchestrator.observe.broker.observer import BrokerObserver
from orchestrator.observe.broker.table import TableState
from orchestrator.observe.setup import HOW_TO_LIST
from orchestrator.observe.snapshot import Observed, Role
from orchestrator.planning.notice import Notice

_ORPHAN_REMEDIES = {
    OrphanKind.RELAY: (
        "It is removed once that is safe. If it stays, stop the Mosquitto whose config has that client id."
    ),
    OrphanKind.BRIDGE: "It is removed once that is safe. If it stays, restart that broker to stop it.",
    OrphanKind.UNKNOWN: "Bring that broker's host within reach, or stop the bridge there.",
}


class BrokerReport(NamedTuple):
    """What is told of a broker besides its `BrokerState`. No decision rests on it."""

    address: Address
    discovery_remedy: str | None  # None if it logs and counts all that discovery needs
    filters: int  # learned, whether or not they need a route of their own
    has_too_many_filters: bool
    gets_all_if_unknown: bool
    dropped: int  # messages, by it and its relays, since the daemon started
    queued: int  # messages, for all of its sessions together
    queued_in_relays: Mapping[str, int]  # by connection
    is_plugin_unsaved: bool
    clock_lead: float | None  # as in `PluginReports`; None while it is out of reach

    @classmethod
    def of(cls, observer: BrokerObserver, address: Address, dropped: int) -> "BrokerReport":
        plugin, tick = observer.plugin, observer.traffic.latest
        return cls(
            address,
            discovery_remedy=observer.discovery.evidence.remedy if observer.discovery.evidence.lacking else None,
            filters=len(observer.demand),
            has_too_many_filters=observer.demand.overflowed,
            gets_all_if_unknown=bool(observer.demand.rules.if_unknown),
            dropped=dropped,
            queued=(tick.queued or 0) if tick else 0,
            queued_in_relays=observer.traffic.queued_in_relays,
            is_plugin_unsaved=bool(plugin.status and not plugin.status.is_saving),
            clock_lead=plugin.clock_lead if observer.connected else None,
        )


def broker_notices(
    fleet: Fleet, situation: Situation, reports: Mapping[str, BrokerReport], twins: Iterable[tuple[str, str]]
) -> Iterator[Notice]:
    yield from AccessCheck(fleet, situation.observed).notices(situation.ledger.having(Phase.LIVE))
    yield from _of_discovery(situation.observed, reports)
    yield from _of_hosts(situation, twins)
    yield from _of_links_down(situation)
    for name in fleet.awaited:
        problem = f"The fleet file has an entry for {name}, which has not joined."
        yield Notice("not-joined", problem, "Run `bridgewright join` on its host, or remove the entry.")


def _of_links_down(situation: Situation) -> Iterator[Notice]:
    """A command that only looks does not wait for a link to fail, so its plan has no detour."""
    observed = situation.observed
    for connection in situation.ledger.having(Phase.LIVE) if observed.role is Role.READ_ONLY else ():
        is_down = observed.reaches(connection) and is_in_place(connection, situation) and not observed.is_up(connection)
        if is_down and carrier_of(connection, situation).reroutes_in_place:
            problem = f"The link {'/'.join(connection.link)} is down, and this plan is for when it is back."
            yield Notice("link-down", problem, "A running daemon takes a detour meanwhile; see `bridgewright status`.")


def _of_discovery(observed: Observed, reports: Mapping[str, BrokerReport]) -> Iterator[Notice]:
    for name, report in reports.items():
        broker = observed.broker(name)
        risk = (
            "it is sent all that is shared" if report.gets_all_if_unknown else "some of its subscribers may get nothing"
        )
        if broker.is_redialled:
            continue
        if not broker.connected:
            cause = why_unreachable(observed, name)
            yield Notice("unreachable", f"{name} cannot be reached at {report.address} ({cause}).", remedy_for(cause))
        elif report.discovery_remedy:
            yield Notice("no-discovery", f"{name} is not set up for discovery, so {risk}.", report.discovery_remedy)
        elif report.has_too_many_filters:
            problem = f"{name} has more filters than `limits.filters`, so it is sent all that is shared."
            yield Notice("too-many-filters", problem, "Raise the limit, or name the client in `ignore_clients`.")
        elif broker.table is TableState.INCOMPLETE and broker.audited:
            problem = f"{name} has subscriptions that are older than our connection to it, and have not been listed"
            yield Notice("incomplete-table", f"{problem}, so {risk}.", f"{HOW_TO_LIST.capitalize()}.")


def why_unreachable(observed: Observed, name: str) -> str:
    """A proxy before a stopped broker accepts a connection and closes it, so the broker's host has the last word."""
    problem = observed.broker(name).problem or "it gives no answer"
    is_stopped = observed.host(name).running is False
    return "its process is not running" if is_stopped and problem.startswith(CLOSES) else problem


def _of_hosts(situation: Situation, twins: Iterable[tuple[str, str]]) -> Iterator[Notice]:
    for name, host in sorted(situation.observed.hosts.items()):
        if host.config_problem:
            yield Notice(
                "unreadable-config",
                f"The config of {name} cannot be read: {host.config_problem}. It may hold a bridge that would loop.",
                "Let this user read it. Until then the broker gets no new connection.",
            )
    for one, other in twins:
        yield Notice("listed-twice", f"{one} and {other} are one broker.", "Remove one of the two entries.")
    for orphan in orphans_in(situation):
        if orphan.may_flow:
            problem = f"Nothing starts that could loop with {describe(orphan)} whose topics are not known."
            yield Notice("orphan", problem, _ORPHAN_REMEDIES[orphan.kind])
    for name, seconds in slow_hosts(situation).items():
        problem = f"The driver of {name} has not answered for {seconds:.0f} s, so changes there wait."
        yield Notice("slow-host", problem, "Look at its host, its agent or the Docker engine.")
