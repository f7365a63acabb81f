"""Which brokers and links have failed for long enough to be routed around."""

import math
from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Generic, TypeVar

from bridges.connection import Connection
from orchestrator.fleet.model import Failover
from orchestrator.observe.snapshot import Link, Observed, Outages

_K = TypeVar("_K", bound=Hashable)
Reports = Mapping[str, Sequence[tuple[str, bool | None]]]


class Hysteresis(Generic[_K]):
    """A thing is out once it has failed for its grace time, and back once it has worked for the steady time."""

    def __init__(self, out: Collection[_K] = ()) -> None:
        self.out = frozenset(out)
        self.next_change = math.inf  # if all stays as it is
        self._since: dict[_K, float] = {}

    def update(self, now: float, failing: Mapping[_K, float], working: Collection[_K], steady: float) -> None:
        """`failing` gives each thing's grace time. What is neither failing nor working stays as it is."""
        waits = {key: grace for key, grace in failing.items() if key not in self.out}
        waits |= {key: steady for key in self.out if key in working}
        due = {key: self._since.get(key, now) + wait for key, wait in waits.items()}
        self.out ^= {key for key, moment in due.items() if moment <= now}
        self._since = {key: self._since.get(key, now) for key, moment in due.items() if moment > now}
        self.next_change = min((due[key] for key in self._since), default=math.inf)


def is_cut_off(name: str, reports: Reports) -> bool:
    """Whether to route around a broker that we cannot reach.

    The fault may be on our side, so the answer is yes only if no neighbour in our reach reports its bridge to that
    broker as up. `reports` has, for each broker out of reach, what each of its neighbours reports; None for one that is
    out of reach too. If all are, as in a data center that is cut off, their neighbours are asked in turn.
    """
    asked, ring = {name}, {name}
    while ring:
        heard = [report for lost in ring for report in reports.get(lost, ())]
        if known := [up for _, up in heard if up is not None]:
            return not any(known)
        ring = {peer for peer, _ in heard} - asked
        asked |= ring
    return not reports.get(name)


class FailureDetector:
    def __init__(self, failed_links: Collection[Link] = ()) -> None:
        self._brokers: Hysteresis[str] = Hysteresis()
        self._links = Hysteresis(failed_links)

    @property
    def next_change(self) -> float:
        return min(self._brokers.next_change, self._links.next_change)

    def update(
        self, observed: Observed, live: Sequence[Connection], starting: Collection[str], settings: Failover, now: float
    ) -> Outages:
        """`starting` names the connections that have not yet had their time to connect."""
        unreachable = [name for name, broker in observed.brokers.items() if broker.problem]
        dead = {name for name in unreachable if observed.is_read(name) and observed.host(name).running is False}
        reports = _reports_on(unreachable, live, observed)
        # If we reach no broker at all, it is far likelier that we are cut off than that they are.
        reaches_any = len(unreachable) < len(observed.brokers)
        failing = [name for name in unreachable if name in dead or (reaches_any and is_cut_off(name, reports))]
        working = [name for name in self._brokers.out if observed.broker(name).connected or name not in observed.hosts]
        self._brokers.update(now, dict.fromkeys(failing, settings.broker_after), working, settings.steady)

        not_up = [each for each in live if not observed.is_up(each)]
        graces: dict[Link, float] = {}
        for each in not_up:
            if observed.reaches(each) and observed.is_running(each):
                grace = math.inf if each.name in starting else _grace(each, observed, settings)
                graces[each.link] = min(grace, graces.get(each.link, grace))
        self._links.update(now, graces, self._links.out - {each.link for each in not_up}, settings.steady)

        failed = self._brokers.out.intersection(unreachable)
        return Outages(self._brokers.out, failed, failed - dead, self._links.out)


def _reports_on(unreachable: Sequence[str], live: Sequence[Connection], observed: Observed) -> Reports:
    reports: dict[str, list[tuple[str, bool | None]]] = {name: [] for name in unreachable}
    for each in live if reports else ():
        for end in each.ends:
            if (name := observed.resolve(end)) in reports:
                peer = observed.broker(each.other_end(end))
                reports[name].append((peer.name, peer.bridges.get(each.name, False) if peer.connected else None))
    return reports


def _grace(connection: Connection, observed: Observed, settings: Failover) -> float:
    """A keepalive timeout is reported only after a long silence, and that counts toward the grace time."""
    if any(connection.name in observed.broker(end).timed_out for end in connection.ends):
        return max(0.0, settings.link_after - 2 * connection.tuning.keepalive)
    return settings.link_after
