"""Which brokers and links are to be routed around."""

import asyncio
import math
import time
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from typing import Generic, TypeVar

from bridges.connection import Connection, Mode
from orchestrator.daemon.survey import Survey
from orchestrator.rollout.ledger import Ledger, Phase
from orchestrator.rollout.probes import is_down, is_up
from orchestrator.rollout.state import State

_K = TypeVar("_K", bound=Hashable)
_LOOK_SECONDS = 0.25


class Outages(Generic[_K]):
    """A thing is out once it has failed for its grace time, and back once it has worked for the steady time."""

    def __init__(self, out: Collection[_K] = ()) -> None:
        self.out = frozenset(out)
        self._since: dict[_K, float] = {}

    def update(self, now: float, failing: Mapping[_K, float], working: Collection[_K], steady: float) -> None:
        """What is neither failing nor working cannot be seen, and stays as it is."""
        waits = {key: grace for key, grace in failing.items() if key not in self.out}
        waits |= {key: steady for key in self.out if key in working}
        since = {key: self._since.get(key, now) for key in waits}
        turned = {key for key, wait in waits.items() if now - since[key] >= wait}
        self.out ^= turned
        self._since = {key: moment for key, moment in since.items() if key not in turned}


def is_cut_off(name: str, said: Mapping[str, Sequence[tuple[str, bool | None]]]) -> bool:
    """A broker that only the daemon has lost still does its work, so it takes a peer's word that it does not.

    `said` has, for each lost broker, whether each of its peers sees their bridge up; None where that one is lost too.
    If all are, as inside a data center that is cut off, the word of the nearest that are not counts.
    """
    asked, ring = {name}, {name}
    while ring:
        words = [word for lost in ring for word in said.get(lost, ())]
        if known := [up for _, up in words if up is not None]:
            return not any(known)
        ring = {peer for peer, _ in words} - asked
        asked |= ring
    return not said.get(name)


class Health:
    def __init__(self, survey: Survey, state: State, on_change: Callable[[], None]) -> None:
        self._survey, self._state, self._on_change = survey, state, on_change
        self.brokers: Outages[str] = Outages()
        self.links = Outages([each.link for each in state.ledger.having(Phase.LIVE) if not each.filters])
        self._running: dict[str, bool | None] = {}  # what the driver says of each broker that cannot be reached
        self.in_rollout = False  # then news of bridges lags behind the log, and no detour could be made anyway
        self._all_well: object = None  # what the last look was based on, if it found no fault

    async def run(self) -> None:
        while True:
            before = self.brokers.out, self.links.out, self._running
            await self._look()
            if before != (self.brokers.out, self.links.out, self._running):
                self._on_change()
            await asyncio.sleep(_LOOK_SECONDS)

    @property
    def missing(self) -> frozenset[str]:
        """The brokers that are out, and still cannot be reached."""
        return self.brokers.out.intersection(self._running)

    @property
    def stranded(self) -> frozenset[str]:
        return frozenset(name for name in self.missing if self._running[name] is not False)

    def frozen(self, ledger: Ledger) -> frozenset[Connection]:
        """Only a broker's own answer shows that a reload has taken effect. A relay needs no more than its host."""
        stranded = self.stranded
        beyond_reach = [
            each
            for each in ledger.having(Phase.LIVE)
            if each.owner in stranded and (each.mode is not Mode.RELAY or self._running[each.owner] is None)
        ]
        return frozenset([*beyond_reach, *ledger.having(Phase.STOPPING)])

    def written_off(self, connection: Connection) -> bool:
        """Whether nobody should wait for it."""
        if self.missing.intersection(connection.ends):
            return True
        return connection.link in self.links.out and not is_up(connection, self._survey.hosts)

    async def _look(self) -> None:
        away = [host for host in self._survey.hosts.values() if host.problem]
        basis = self._state.ledger, [(host, host.bridges.news) for host in self._survey.hosts.values()]
        if not away and basis == self._all_well:
            return
        self._running = {host.name: await host.driver.running() if host.driver else None for host in away}
        hosts, settings, now = self._survey.hosts, self._survey.fleet.failover, time.monotonic()
        live = self._state.ledger.having(Phase.LIVE)

        said: dict[str, list[tuple[str, bool | None]]] = {host.name: [] for host in away}
        for each in live:
            for end in said.keys() & each.ends:
                peer = hosts[each.other_end(end)]
                said[end].append((peer.name, bool(peer.bridges.get(each.name)) if peer.connected else None))
        witnessed = len(away) < len(hosts)
        failing = [n for n, runs in self._running.items() if runs is False or (witnessed and is_cut_off(n, said))]
        working = {name for name in self.brokers.out if name not in hosts or hosts[name].connected}
        self.brokers.update(now, dict.fromkeys(failing, settings.broker_after), working, settings.steady)

        graces: dict[tuple[str, str], float] = {}
        doubtful = [each for each in live if not is_up(each, hosts)]
        for each in doubtful:
            if all(hosts[end].connected for end in each.ends) and is_down(each, hosts):
                # A timeout comes after a silence that has been grace enough.
                silent = any(each.name in hosts[end].bridges.timed_out for end in each.ends)
                grace = max(0.0, settings.link_after - 2 * each.tuning.keepalive * silent)
                graces[each.link] = math.inf if self.in_rollout else min(grace, graces.get(each.link, grace))
        self.links.update(now, graces, self.links.out - {each.link for each in doubtful}, settings.steady)
        self._all_well = None if away or doubtful or self.brokers.out or self.links.out else basis
