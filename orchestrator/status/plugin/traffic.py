"""Totals of what the plugins count.

A plugin's counts start anew with its broker, with each connection and with each filter. So only their growth is added
here, from when this daemon first hears them, and a total never falls.
"""

import asyncio
import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

from bridges.connection import NAME
from bridges.plugin.routing_table import RoutingTable
from bridges.plugin.status import Counts, Status, Tally
from bridges.topics.filters import covers
from bridges.topics.trie import FilterTrie
from orchestrator.observe.broker.observer import BrokerObserver
from orchestrator.observe.losses.record import Loss
from orchestrator.planning.plan import Plan
from orchestrator.runtime.daemon import Daemon

Hop = tuple[str, str]  # source and target
_K = TypeVar("_K")
_MOST_FORMER = 10_000
_READ_SECONDS = 0.5  # a plugin reports every two
_REFUSED_REMEDY = "See whether the bridges log in there with the account of the fleet file, or a client poses as one."
_RATE_SECONDS = 20  # over about which a rate is averaged


@dataclass
class Total:
    tally: Tally = Tally()  # noqa: RUF009 (immutable)
    _rate: float = 0
    _at: float = -math.inf

    def add(self, growth: Sequence[int], now: float) -> None:
        self.tally = Tally(*map(sum, zip(self.tally, growth, strict=True)))
        self._rate, self._at = self.rate(now) + growth[0] / _RATE_SECONDS, now

    def rate(self, now: float) -> float:
        """In messages a second."""
        return self._rate * math.exp((self._at - now) / _RATE_SECONDS)


@dataclass
class _Reading:
    """What one plugin said last."""

    restarts: int
    status: Status
    order: RoutingTable | None = None
    channels: dict[str, Tally] = field(default_factory=dict)
    # A filter is reported only when something arrives, so its first report can hold what came before our time.
    unheard: set[str] = field(default_factory=set)


class TrafficMeter:
    def __init__(self, daemon: Daemon) -> None:
        self._daemon = daemon
        self.hops: dict[Hop, Total] = {}
        self.counts: dict[str, Counter[str]] = defaultdict(Counter)  # by broker, and then by the fields of `Counts`
        self.spared_at: dict[str, float] = {}
        self._channels: dict[str, Total] = {}
        self._former_hops: dict[Hop, Total] = {}
        self._former_channels: dict[str, Total] = {}
        self._readings: dict[str, _Reading] = {}
        self._plan: Plan | None = None
        self._names = FilterTrie()

    async def run(self) -> None:
        while True:
            self.read()
            await asyncio.sleep(_READ_SECONDS)

    def read(self) -> None:
        monitors = self._daemon.registry.monitors
        routed = (entry.connection for entry in self._daemon.store.ledger if entry.connection.routed)
        hops = {(end, connection.other_end(end)) for connection in routed for end in connection.ends}
        self.hops = _totals_for(sorted(hops), self.hops, self._former_hops)
        if (plan := self._daemon.plans.plan) and plan is not self._plan:
            names = [route.channel for route in plan.routes] if hops else []
            self._channels = _totals_for(names, self._channels, self._former_channels)
            self._plan, self._names = plan if hops else None, FilterTrie(names)
        self._readings = {name: reading for name, reading in self._readings.items() if name in monitors}
        for monitor in monitors.values():
            # Only once it is connected is it known whether the broker has restarted.
            if monitor.connected and (status := monitor.observer.plugin.status):
                self._take(monitor.observer, status)

    def busiest_channels(self, most: int) -> list[tuple[str, Total]]:
        now = self._daemon.now()
        return sorted(self._channels.items(), key=lambda pair: (-pair[1].rate(now), pair[0]))[:most]

    def _take(self, broker: BrokerObserver, status: Status) -> None:
        now, order, last = self._daemon.now(), broker.plugin.routing_table, self._readings.get(broker.name)
        if last is None:
            has_counted = any(other.messages for other in status.received.values())
            unheard = set(order.counted if order and has_counted else ())
            last = _Reading(broker.restarts, status, unheard=unheard)
        elif broker.restarts > last.restarts or _has_fallen(status.counts, last.status.counts):
            last = _Reading(broker.restarts, status._replace(counts=Counts(), received={}))
        elif status is last.status and order is last.order:
            return
        growth = dict(zip(Counts._fields, _growth(status.counts, last.status.counts), strict=True))
        self.counts[broker.name].update(growth)
        if refused := growth["refused"]:
            what = f"The plugin on {broker.name} has refused messages, as malformed or from the wrong account"
            loss = Loss("refused", broker.name, what, _REFUSED_REMEDY, refused, is_exact=False)
            self._daemon.progress.counters.lost.add(loss)
        if growth["spared"]:
            self.spared_at[broker.name] = now
        for name, tally in status.received.items():
            if ends := NAME.fullmatch(name):
                hop = ends["peer"] if ends["owner"] == broker.name else ends["owner"], broker.name
                if hop in self.hops:
                    self.hops[hop].add(_growth(tally, last.status.received.get(name, Tally())), now)
        self._take_channels(broker.plugin.channels, last, now)
        if order and order is not last.order:
            last.channels = {
                topic_filter: last.channels[topic_filter]
                for topic_filter in order.counted
                if topic_filter in last.channels
            }
            last.unheard.intersection_update(order.counted)
        last.restarts, last.status, last.order = broker.restarts, status, order
        self._readings[broker.name] = last

    def _take_channels(self, tallies: Mapping[str, Tally], last: _Reading, now: float) -> None:
        for topic_filter, tally in tallies.items() - last.channels.items():
            channel = next(self._names.overlapping(topic_filter), None)
            if channel and covers(channel, topic_filter) and topic_filter not in last.unheard:
                self._channels[channel].add(_growth(tally, last.channels.get(topic_filter, Tally())), now)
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
