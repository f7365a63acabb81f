"""Totals of what the plugins count.

A plugin's counts start anew with its broker, with each connection and with each filter. So only their growth is added
here, from when this daemon first hears them, and a total never falls.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from operator import add
from typing import NamedTuple, TypeVar

from bridges.connection import NAME
from bridges.plugin.routing_table import RoutingTable
from bridges.plugin.status import Counts, Status, Tally
from bridges.topics.filters import covers
from bridges.topics.trie import FilterTrie
from orchestrator.control.state.ledger import Ledger
from orchestrator.observe.broker.observer import BrokerObserver
from orchestrator.observe.losses.record import Loss
from orchestrator.planning.plan import Plan
from orchestrator.status.records.loss_list import LossList

Hop = tuple[str, str]  # source and target
_K = TypeVar("_K")
_MOST_FORMER = 10_000
_REFUSED_REMEDY = "See whether the bridges log in there with the account of the fleet file, or a client poses as one."
_RATE_SECONDS = 20  # over about which a rate is averaged


class Total(NamedTuple):
    tally: Tally = Tally()
    last_rate: float = 0
    at: float = -math.inf

    def plus(self, growth: Sequence[int], now: float) -> "Total":
        return Total(Tally(*map(add, self.tally, growth)), self.rate(now) + growth[0] / _RATE_SECONDS, now)

    def rate(self, now: float) -> float:
        """In messages a second."""
        return self.last_rate * math.exp((self.at - now) / _RATE_SECONDS)


class Carried(NamedTuple):
    hops: Mapping[Hop, Total]
    channels: Mapping[str, Total]
    counts: Mapping[str, Counts]  # by broker, as is the next
    spared_at: Mapping[str, float]  # when two clients last seemed to share an id

    def busiest_channels(self, most: int, now: float) -> list[tuple[str, Total]]:
        return sorted(self.channels.items(), key=lambda pair: (-pair[1].rate(now), pair[0]))[:most]


@dataclass
class _Reading:
    """What one plugin said last."""

    restarts: int
    status: Status
    table: RoutingTable | None = None
    channels: dict[str, Tally] = field(default_factory=dict)
    # A filter is reported only when something arrives, so its first report can hold what came before our time.
    unheard: set[str] = field(default_factory=set)


class TrafficMeter:
    def __init__(self, losses: LossList) -> None:
        self._losses = losses
        self._hops, self._former_hops = dict[Hop, Total](), dict[Hop, Total]()
        self._channels, self._former_channels = dict[str, Total](), dict[str, Total]()
        self._counts: dict[str, Counts] = {}
        self._spared_at: dict[str, float] = {}
        self._readings: dict[str, _Reading] = {}
        self._plan: Plan | None = None
        self._ledger, self._names = Ledger(), FilterTrie()

    def carried(self) -> Carried:
        return Carried(dict(self._hops), dict(self._channels), dict(self._counts), dict(self._spared_at))

    def read(self, brokers: Mapping[str, BrokerObserver], ledger: Ledger, plan: Plan | None, now: float) -> None:
        if ledger is not self._ledger:
            routed = (entry.connection for entry in ledger if entry.connection.routed)
            hops = {(end, connection.other_end(end)) for connection in routed for end in connection.ends}
            self._ledger, self._hops = ledger, _totals_for(sorted(hops), self._hops, self._former_hops)
        if plan and plan is not self._plan:
            names = [route.channel for route in plan.routes] if self._hops else []
            self._channels = _totals_for(names, self._channels, self._former_channels)
            self._plan, self._names = plan if self._hops else None, FilterTrie(names)
        self._readings = {name: reading for name, reading in self._readings.items() if name in brokers}
        for broker in brokers.values():
            # Only once it is connected is it known whether the broker has restarted.
            if broker.connected and (status := broker.plugin.status):
                self._take(broker, status, now)

    def _take(self, broker: BrokerObserver, status: Status, now: float) -> None:
        table, last = broker.plugin.routing_table, self._readings.get(broker.name)
        if last is None:
            has_counted = any(tally.messages for tally in status.received.values())
            last = _Reading(broker.restarts, status, unheard=set(table.counted if table and has_counted else ()))
        elif broker.restarts > last.restarts or _has_fallen(status.counts, last.status.counts):
            last = _Reading(broker.restarts, status._replace(counts=Counts(), received={}))
        elif status is last.status and table is last.table:
            return
        self._take_counts(broker.name, Counts(*_growth(status.counts, last.status.counts)), now)
        for name, tally in status.received.items():
            if ends := NAME.fullmatch(name):
                hop = ends["peer"] if ends["owner"] == broker.name else ends["owner"], broker.name
                if hop in self._hops:
                    self._hops[hop] = self._hops[hop].plus(_growth(tally, last.status.received.get(name, Tally())), now)
        self._take_channels(broker.plugin.channels, last, now)
        if table and table is not last.table:
            last.channels = {counted: last.channels[counted] for counted in table.counted if counted in last.channels}
            last.unheard.intersection_update(table.counted)
        last.restarts, last.status, last.table = broker.restarts, status, table
        self._readings[broker.name] = last

    def _take_counts(self, broker: str, growth: Counts, now: float) -> None:
        self._counts[broker] = Counts(*map(add, self._counts.get(broker, Counts()), growth))
        if growth.refused:
            what = f"The plugin on {broker} has refused messages, as malformed or from the wrong account"
            self._losses.add(Loss("refused", broker, what, _REFUSED_REMEDY, growth.refused, is_exact=False), now)
        if growth.spared:
            self._spared_at[broker] = now

    def _take_channels(self, tallies: Mapping[str, Tally], last: _Reading, now: float) -> None:
        for topic_filter, tally in tallies.items() - last.channels.items():
            channel = min(self._names.overlapping(topic_filter), default=None)
            if channel and covers(channel, topic_filter) and topic_filter not in last.unheard:
                growth = _growth(tally, last.channels.get(topic_filter, Tally()))
                self._channels[channel] = self._channels[channel].plus(growth, now)
            last.channels[topic_filter] = tally
            last.unheard.discard(topic_filter)


def _totals_for(keys: Iterable[_K], present: dict[_K, Total], former: dict[_K, Total]) -> dict[_K, Total]:
    """A link or channel that leaves the plan may be back before the next scrape, so its total is kept in `former`."""
    totals = {key: present.get(key) or former.pop(key, None) or Total() for key in keys}
    former.update((key, total) for key, total in present.items() if key not in totals and total.tally.messages)
    for key in list(former)[:-_MOST_FORMER]:
        del former[key]
    return totals


def _has_fallen(counts: Sequence[int], before: Sequence[int]) -> bool:
    return any(now < then for now, then in zip(counts, before, strict=True))


def _growth(counts: Sequence[int], before: Sequence[int]) -> Sequence[int]:
    """Counts that have fallen have started anew."""
    return counts if _has_fallen(counts, before) else [now - then for now, then in zip(counts, before, strict=True)]
