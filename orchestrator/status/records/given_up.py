"""Counts and reports the queues that are given up. `observe/losses/backlog.py` says why the count is an upper bound."""

import math
from collections import deque
from collections.abc import Collection, Iterable
from typing import NamedTuple

from bridges.connection import Connection
from bridges.topics.trie import FilterTrie
from orchestrator.control.connections.queues import is_past_waiting
from orchestrator.control.evidence.outages import in_outage
from orchestrator.control.state.actions import Action, Stage, StageDetour
from orchestrator.control.state.attempts import Attempts
from orchestrator.control.state.ledger import Ledger, Phase
from orchestrator.control.state.situation import Situation
from orchestrator.observe.losses.backlog import Backlog, Bound
from orchestrator.observe.losses.record import Loss
from orchestrator.observe.snapshot import Link
from orchestrator.runtime.registry import BrokerRegistry
from orchestrator.runtime.report import Counters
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


class _Uncounted(NamedTuple):
    at: float
    links: tuple[Link, ...]
    backlogs: list[Backlog]


class Losses:
    def __init__(self, registry: BrokerRegistry, counters: Counters) -> None:
        self._registry, self._counters = registry, counters
        self.recent: deque[GivenUp] = deque(maxlen=_MOST_KEPT)
        self._backlogs: dict[Link, Backlog] = {}
        self._carried: dict[Link, FilterTrie] = {}
        self._uncounted: list[_Uncounted] = []

    def after_pass(self, situation: Situation) -> float:
        """Returns when to be called again."""
        waiting = [*in_outage(situation), *situation.ledger.stranded]
        links = {connection.link for connection in waiting}
        for link in self._backlogs.keys() - links:
            del self._backlogs[link], self._carried[link]
        for link in sorted(links):
            self._backlog(link, waiting).catch_up()
        self._uncounted = [uncounted for uncounted in self._uncounted if not self._count(uncounted, situation)]
        return situation.now + _LOOK_SECONDS if self._uncounted else math.inf

    def note_action(self, action: Action, attempts: Attempts, now: float) -> None:
        """For one that has just ended. A session that is staged again has queued since the first time."""
        if isinstance(action, StageDetour | Stage) and self._backlogs:
            ends = action.ends if isinstance(action, Stage) else [(action.connection, action.broker)]
            self._note_staging(
                [connection for connection, end in ends if (connection.name, end) not in attempts.staged], now
            )

    def note_ledger(self, before: Situation, after: Ledger) -> None:
        """A connection that is stopped without having been flushed gives up its queue, unless that is stranded."""
        observed = before.observed
        stopping = (
            connection
            for connection in after.having(Phase.STOPPING)
            if before.ledger.phase_of(connection.name) is Phase.LEAVING
        )
        lost = [
            connection
            for connection in stopping
            if connection.may_queue and not observed.is_up(connection) and is_past_waiting(connection, before)
        ]
        if lost := [
            connection
            for connection in lost
            if before.is_confirmed(connection) and connection.tuning.qos and not after[connection.name].unflushed
        ]:
            # What waits for a failed broker may have been meant for those behind it.
            failed = {end for connection in lost for end in connection.ends if observed.has_failed(end)}
            feeding = [connection for connection in in_outage(before) if not failed.isdisjoint(connection.ends)]
            links = sorted({connection.link for connection in (*lost, *feeding)})
            backlogs = [self._backlog(link, [*lost, *in_outage(before)]) for link in links]
            for backlog in backlogs:
                if backlog.staged_at == math.inf:
                    backlog.note_staging(before.now)
            self._counters.given_up_queues.inc(len(lost))
            self._uncounted.append(
                _Uncounted(before.now, tuple(sorted({connection.link for connection in lost})), backlogs)
            )

    def _backlog(self, link: Link, connections: Iterable[Connection]) -> Backlog:
        if link not in self._backlogs:
            own = {connection for connection in connections if connection.link == link}
            ends = {end: monitor.observer.traffic for end in link if (monitor := self._registry.monitor(end))}
            self._backlogs[link] = Backlog(own, ends)
            self._carried[link] = FilterTrie(topic_filter for connection in own for topic_filter in connection.filters)
        return self._backlogs[link]

    def _note_staging(self, connections: Collection[Connection], now: float) -> None:
        for link, backlog in self._backlogs.items():
            if any(self._carried[link].overlaps(connection.filters) for connection in connections):
                backlog.note_staging(now)

    def _count(self, uncounted: _Uncounted, situation: Situation) -> bool:
        """False while a broker in reach has yet to report."""
        for backlog in uncounted.backlogs:
            backlog.catch_up()
        awaited = (situation.observed.broker(end) for backlog in uncounted.backlogs for end in backlog.awaited)
        if any(broker.connected for broker in awaited) and situation.now < uncounted.at + _COUNT_SECONDS:
            return False
        self.recent.append(given_up := GivenUp(uncounted.at, uncounted.links, Backlog.bound(uncounted.backlogs)))
        self._counters.given_up_messages.inc(given_up.bound.messages)
        self._counters.lost.add(given_up.loss)
        return True
