"""From the running daemon to the one frozen value that tells of it."""

import asyncio

from orchestrator.runtime.daemon import Daemon
from orchestrator.status.brokers import BrokerReport
from orchestrator.status.fleet_status import FleetStatus

_READ_SECONDS = 0.5  # a plugin reports every two


def status_of(daemon: Daemon) -> FleetStatus:
    _read_traffic(daemon)
    situation, registry, report = daemon.situation(), daemon.registry, daemon.report
    return FleetStatus(
        daemon.fleet,
        situation,
        daemon.plans.plan,
        daemon.judge(situation),
        brokers={
            name: BrokerReport.of(monitor.observer, monitor.address, daemon.drops.totals[name])
            for name, monitor in sorted(registry.monitors.items())
        },
        twins=tuple(registry.twins),
        deadlines=daemon.failures.deadlines,
        link_causes=daemon.link_causes.found,
        carried=report.traffic.carried(),
        losses=tuple(report.losses),
        given_up=tuple(report.given_up.recent),
        standing=report.progress.standing,
        behind_since=report.progress.behind_since,
        causes=tuple(report.progress.reasons),
        is_throttled=daemon.plans.schedule.throttled,
        has_been_ready=report.progress.has_been_ready,
        refused_fleet=daemon.refused_fleet,
        stuck=daemon.stuck,
    )


async def follow_traffic(daemon: Daemon) -> None:
    """A plugin's counts can start anew at any time, so they are read between two scrapes too."""
    while True:
        _read_traffic(daemon)
        await asyncio.sleep(_READ_SECONDS)


def _read_traffic(daemon: Daemon) -> None:
    observers = {name: monitor.observer for name, monitor in daemon.registry.monitors.items()}
    daemon.report.traffic.read(observers, daemon.store.ledger, daemon.plans.plan, daemon.now())
