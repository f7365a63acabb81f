"""Which queues are given up, and what they held. `observe/losses/backlog.py` says why that is an upper bound."""

import math
from collections import deque
from collections.abc import Callable, Iterable
from typing import NamedTuple

from bridges.connection import Connection
from orchestrator.control.connections.queues import is_past_waiting
from orchestrator.control.evidence.outages import in_outage
from orchestrator.control.state.ledger import Ledger, Phase
from orchestrator.control.state.situation import Situation
from orchestrator.observe.broker.traffic import Traffic
from orchestrator.observe.losses.backlog import Backlog, Bound
from orchestrator.observe.losses.record import Loss
from orchestrator.observe.snapshot import Link
from orchestrator.status.records.events import Metric, Sample, Tell
from orchestrator.status.records.loss_list import LossList
from orchestrator.words import listing

_COUNT_SECONDS = 25  # for two ticks of Mosquitto's default sys_interval
_LOOK_SECONDS = 1
_MOST_KEPT = 20


class GivenUp(NamedTuple):
    at: float
    links: tuple[Link, ...]
    bound: Bound

    @property
    def loss(self) -> Loss:
        messages, uncounted = self.bound
        links = listing(map("/".join, self.links))
        unseen = f", with any that {listing(uncounted)} held and did not report" if uncounted else ""
        remedy = "To lose nothing, bring a broker back and let its queues empty before you remove it."
        return Loss("given-up", links, f"The queues of {links} were given up{unseen}", remedy, messages, is_exact=False)


def given_up_by(after: Ledger, before: Situation) -> list[Connection]:
    """The connections that this ledger stops with a queue which was neither flushed nor stranded."""
    return [
        connection
        for connection in after.having(Phase.STOPPING)
        if before.ledger.phase_of(connection.name) is Phase.LEAVING and not after[connection.name].unflushed
        if connection.may_queue and connection.tuning.qos and before.is_confirmed(connection)
        if not before.observed.is_up(connection) and is_past_waiting(connection, before)
    ]


class _Uncounted(NamedTuple):
    at: float
    links: tuple[Link, ...]
    backlogs: list[Backlog]


class GivenUpQueues:
    def __init__(self, traffic_of: Callable[[str], Traffic | None], losses: LossList, tell: Tell) -> None:
        self._traffic_of, self._losses, self._tell = traffic_of, losses, tell
        self.recent: deque[GivenUp] = deque(maxlen=_MOST_KEPT)
        self._backlogs: dict[Link, Backlog] = {}
        self._staged: set[tuple[str, str]] = set()  # by connection and broker
        self._uncounted: list[_Uncounted] = []

    def after_pass(self, situation: Situation) -> float:
        """Returns when to be called again."""
        self._note_stagings(situation)
        waiting = [*in_outage(situation), *situation.ledger.stranded]
        self._backlogs = {link: self._backlog(link, waiting) for link in {connection.link for connection in waiting}}
        for backlog in self._backlogs.values():
            backlog.catch_up()
        self._uncounted = [uncounted for uncounted in self._uncounted if not self._count(uncounted, situation)]
        return situation.now + _LOOK_SECONDS if self._uncounted else math.inf

    def note_ledger(self, before: Situation, after: Ledger) -> None:
        if not (lost := given_up_by(after, before)):
            return
        # What waits for a failed broker may have been meant for those behind it.
        failed = {end for connection in lost for end in connection.ends if before.observed.has_failed(end)}
        queues = [*lost, *in_outage(before)]
        links = {queue.link for queue in queues if queue in lost or not failed.isdisjoint(queue.ends)}
        backlogs = [self._backlog(link, queues) for link in links]
        for backlog in backlogs:
            if backlog.staged_at == math.inf:
                backlog.note_staging(before.now)
        self._tell(Sample(Metric.GIVEN_UP_QUEUES, len(lost)))
        self._uncounted.append(_Uncounted(before.now, tuple(sorted({queue.link for queue in lost})), backlogs))

    def _backlog(self, link: Link, connections: Iterable[Connection]) -> Backlog:
        if link not in self._backlogs:
            own = {connection for connection in connections if connection.link == link}
            self._backlogs[link] = Backlog(own, {end: traffic for end in link if (traffic := self._traffic_of(end))})
        return self._backlogs[link]

    def _note_stagings(self, situation: Situation) -> None:
        """Only the first time counts. A session that is staged again has queued since then."""
        attempts, ledger, before = situation.attempts, situation.ledger, self._staged
        in_handovers = (end for progress in attempts.handovers.values() for end in progress.staged)
        self._staged = {*attempts.staged, *((connection.name, broker) for connection, broker in in_handovers)}
        new = [ledger[name].connection for name, _ in self._staged - before if name in ledger]
        for backlog in self._backlogs.values():
            if any(backlog.carried.overlaps(connection.filters) for connection in new):
                backlog.note_staging(situation.now)

    def _count(self, uncounted: _Uncounted, situation: Situation) -> bool:
        """False while a broker in reach has yet to report."""
        for backlog in uncounted.backlogs:
            backlog.catch_up()
        awaited = (situation.observed.broker(end) for backlog in uncounted.backlogs for end in backlog.awaited)
        if any(broker.connected for broker in awaited) and situation.now < uncounted.at + _COUNT_SECONDS:
            return False
        self.recent.append(given_up := GivenUp(uncounted.at, uncounted.links, Backlog.bound(uncounted.backlogs)))
        self._tell(Sample(Metric.GIVEN_UP, given_up.bound.messages))
        self._losses.add(given_up.loss, situation.now)
        return True
