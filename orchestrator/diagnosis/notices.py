"""What an operator should know about the brokers and their hosts, apart from the plan."""

from collections.abc import Iterator

from orchestrator.control.ledger import Phase
from orchestrator.control.orphans import Kind
from orchestrator.control.preconditions import describe
from orchestrator.control.situation import Situation
from orchestrator.diagnosis.acl import AccessCheck
from orchestrator.observe.table import TableState
from orchestrator.planning.notice import Notice
from orchestrator.runtime.daemon import Daemon

_ORPHAN_REMEDIES = {
    Kind.RELAY: "It is removed once that is safe. If it stays, stop the Mosquitto whose config has that client id.",
    Kind.BRIDGE: "It is removed once that is safe. If it stays, restart that broker to stop it.",
    Kind.UNKNOWN: "Bring that broker's host within reach, or stop the bridge there.",
}


def broker_notices(daemon: Daemon, situation: Situation) -> Iterator[Notice]:
    yield from AccessCheck(daemon.fleet, situation.observed).notices(situation.ledger.having(Phase.LIVE))
    yield from _of_discovery(daemon)
    yield from _of_hosts(daemon, situation)


def _of_discovery(daemon: Daemon) -> Iterator[Notice]:
    for name, monitor in sorted(daemon.registry.monitors.items()):
        observer = monitor.observer
        if not observer.connected:
            address = daemon.registry.entries[name].address
            problem = f"{name} cannot be reached at {address} ({observer.problem or 'no answer'})."
            yield Notice("unreachable", problem, "Start it, or correct its `address`.")
        elif observer.evidence.lacking:
            problem = f"{name} is not set up for discovery, so its clients' subscriptions get no routes."
            yield Notice("no-discovery", problem, observer.evidence.remedy)
        elif observer.demand.overflowed:
            problem = f"{name} has more filters than `limits.filters`, so it is sent all that is shared."
            yield Notice("too-many-filters", problem, "Raise the limit, or name the client in `ignore_clients`.")
        elif observer.table_state is TableState.INCOMPLETE and observer.audits:
            yield Notice(
                "incomplete-table",
                f"{name} has subscriptions that are older than our connection to it, and cannot be listed.",
                "Set `apply.stdout` so that they can, or name them in `subscribes`. No route is removed meanwhile.",
            )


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
    for orphan in situation.orphans:
        if orphan.may_flow:
            problem = f"Nothing starts that could loop with {describe(orphan)} whose topics are not known."
            yield Notice("orphan", problem, _ORPHAN_REMEDIES[orphan.kind])
    for name, seconds in situation.slow_hosts.items():
        problem = f"The driver of {name} has not answered for {seconds:.0f} s, so changes there wait."
        yield Notice("slow-host", problem, "Look at its host, its agent or the Docker engine.")
