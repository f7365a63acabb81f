"""Which brokers and links are suspect, and which have failed for long enough to be routed around.

The first sign of failure makes a suspect, for which a detour is staged. Only a failure that lasts has it taken.
"""

import math
from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Generic, TypeVar

from bridges.connection import Connection
from orchestrator.fleet.tuning import Timers
from orchestrator.observe.snapshot import Link, Observed, Outages
from orchestrator.planning.view import Suspects

_CALM_SECONDS = 2  # so that a link which flaps is one suspect, and not many
_RETURN_SECONDS = 5  # from a host's first answer until we have connected to its broker, if that is back too
_KEEPALIVES_TO_NOTICE = 2.5  # by then a broker's neighbours have noticed if it is silent
_K = TypeVar("_K", bound=Hashable)
Reports = Mapping[str, Sequence[tuple[str, bool | None]]]


class Hysteresis(Generic[_K]):
    """A thing is out once it has failed for its grace time, and back once it has worked for the steady time."""

    def __init__(self, out: Collection[_K] = ()) -> None:
        self.out = frozenset(out)
        self.due: dict[_K, float] = {}  # when each thing goes out or comes back, if all stays as it is
        self._since: dict[_K, float] = {}

    def update(self, now: float, failing: Mapping[_K, float], working: Collection[_K], steady: float) -> None:
        """`failing` gives each thing's grace time. What is neither failing nor working stays as it is."""
        if not (failing or self.out or self.due):
            return
        waits = {key: grace for key, grace in failing.items() if key not in self.out}
        waits |= {key: steady for key in self.out if key in working}
        due = {key: self._since.get(key, now) + wait for key, wait in waits.items()}
        self.out ^= {key for key, moment in due.items() if moment <= now}
        self._since = {key: self._since.get(key, now) for key, moment in due.items() if moment > now}
        self.due = {key: due[key] for key in self._since}

    def postpone(self, seconds: float) -> None:
        self._since = {key: moment + seconds for key, moment in self._since.items()}
        self.due = {key: moment + seconds for key, moment in self.due.items()}

    def put_out(self, keys: Collection[_K]) -> None:
        self.out = self.out.union(keys)
        self._since = {key: moment for key, moment in self._since.items() if key not in keys}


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
        self._brokers, self._suspect_brokers = Hysteresis[str](), Hysteresis[str]()
        self._links, self._suspect_links = Hysteresis(failed_links), Hysteresis[Link]()
        self._mute_hosts, self._at_any_cost = Hysteresis[str](), Suspects()
        self._every = self._brokers, self._links, self._suspect_brokers, self._suspect_links, self._mute_hosts

    @property
    def next_change(self) -> float:
        return min((moment for hysteresis in self._every for moment in hysteresis.due.values()), default=math.inf)

    @property
    def deadlines(self) -> Mapping[str | Link, float]:
        """When each broker and link that is known to be failing will count as failed."""
        return dict([*self._brokers.due.items(), *self._links.due.items()])

    def note_stall(self, seconds: float) -> None:
        """We have seen nothing in that time, so it counts toward no wait."""
        for hysteresis in self._every:
            hysteresis.postpone(seconds)

    def stop_waiting(self, suspects: Suspects) -> None:
        """On the operator's word, which also gives up the queues that cannot be kept."""
        self._brokers.put_out(suspects.brokers)
        self._links.put_out(suspects.links)
        before = self._at_any_cost
        self._at_any_cost = Suspects(before.brokers | suspects.brokers, before.links | suspects.links)

    def note_refused(self, links: Collection[Link]) -> None:
        """For links that were tried before a route was moved to them, and did not let a bridge log in."""
        self._links.put_out(links)

    def update(
        self, observed: Observed, live: Sequence[Connection], starting: Collection[str], timers: Timers, now: float
    ) -> Outages:
        """`starting` names the connections that have not yet had their time to connect."""
        # A relay that only empties a queue says nothing against a link that has other connections.
        in_use = {connection.link for connection in live if not connection.stranded}
        live = [connection for connection in live if not connection.stranded or connection.link not in in_use]
        unreachable = [name for name, broker in observed.brokers.items() if broker.problem]
        dead = {name for name in unreachable if observed.is_read(name) and observed.host(name).running is False}
        reports = _reports_on(unreachable, live, observed)
        # If we reach no broker at all, it is far likelier that we are cut off than that they are.
        reaches_any = any(broker.connected for broker in observed.brokers.values())
        failing = [name for name in unreachable if name in dead or (reaches_any and is_cut_off(name, reports))]
        ordered = self._at_any_cost
        given_up = dead | observed.marks.forgotten | ordered.brokers
        heard_of = {name for name in reports.keys() - given_up if any(up for _, up in reports[name])}
        working = [name for name in self._brokers.out if observed.broker(name).connected or name not in observed.hosts]
        graces = {name: 0 if name in observed.marks.forgotten else timers.broker_after for name in failing}
        self._brokers.update(now, graces, heard_of.union(working), timers.steady)

        not_up = [connection for connection in live if not observed.is_up(connection)]
        link_graces: dict[Link, float] = {}
        for connection in not_up:
            if observed.reaches(connection) and observed.is_running(connection):
                grace = math.inf if connection.name in starting else _grace(connection, observed, timers)
                link_graces[connection.link] = min(grace, link_graces.get(connection.link, grace))
        self._links.update(
            now, link_graces, self._links.out - {connection.link for connection in not_up}, timers.steady
        )

        if reaches_any or dead:
            noticing = _KEEPALIVES_TO_NOTICE * timers.keepalive
            in_doubt = [name for name in unreachable if now < observed.brokers[name].changed_at + noticing]
            _note_signs(self._suspect_brokers, {*failing, *in_doubt}, now)
            _note_signs(self._suspect_links, {link for link, grace in link_graces.items() if grace < math.inf}, now)

        failed = self._brokers.out.intersection(unreachable) - heard_of - (self._returning(observed, now) - given_up)
        forgotten = failed & observed.marks.forgotten
        suspects = Suspects(self._suspect_brokers.out - self._brokers.out, self._suspect_links.out - self._links.out)
        out = Suspects(self._brokers.out, self._links.out)
        self._at_any_cost = Suspects(ordered.brokers & out.brokers, ordered.links & out.links)
        at_any_cost = out if timers.is_quick else self._at_any_cost
        return Outages(out.brokers, failed, failed - dead - forgotten, out.links, suspects, forgotten, at_any_cost)

    def _returning(self, observed: Observed, now: float) -> set[str]:
        """The failed brokers whose host has just answered again. A detour could now begin, and would be needless."""
        read = {name for name in self._brokers.out if observed.is_read(name)}
        mute = {name for name in self._brokers.out - read if observed.host(name).read_for == observed.basis(name)}
        self._mute_hosts.update(now, dict.fromkeys(mute, 0), self._mute_hosts.out - mute, _RETURN_SECONDS)
        return read & self._mute_hosts.out


def _note_signs(suspects: Hysteresis[_K], signs: set[_K], now: float) -> None:
    suspects.update(now, dict.fromkeys(signs, 0), suspects.out - signs, _CALM_SECONDS)


def _reports_on(unreachable: Sequence[str], live: Sequence[Connection], observed: Observed) -> Reports:
    reports: dict[str, list[tuple[str, bool | None]]] = {name: [] for name in unreachable}
    for connection in live if reports else ():
        for end in connection.ends:
            if (name := observed.resolve(end)) in reports:
                peer = observed.broker(connection.other_end(end))
                reports[name].append((peer.name, peer.bridges.get(connection.name, False) if peer.connected else None))
    return reports


def _grace(connection: Connection, observed: Observed, timers: Timers) -> float:
    """A quick failover has no heartbeats. It learns of a silence from a keepalive timeout, and counts that silence."""
    if timers.is_quick and any(connection.name in observed.broker(end).timed_out for end in connection.ends):
        return max(0.0, timers.link_after - 2 * connection.tuning.keepalive)
    return timers.link_after
