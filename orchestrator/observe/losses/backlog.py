"""How many messages a failed link holds, going by the brokers' and relays' own counts.

No broker says what one session holds. But such a message was already queued at some moment before the failure, or
else an end of the link received it between then and the staging of the detour. The sum of those is an upper bound.
"""

import math
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

from bridges.connection import Connection
from bridges.topics.trie import FilterTrie
from orchestrator.observe.broker.traffic import Tick, Traffic

_RELAY_TICK_SECONDS = 2


class Bound(NamedTuple):
    messages: int
    uncounted: tuple[str, ...]  # brokers that may have held more, unseen


class Backlog:
    """Of one link, from the first sign of its failure."""

    def __init__(self, connections: Collection[Connection], ends: Mapping[str, Traffic]) -> None:
        self._ends = ends
        self.carried = FilterTrie(topic_filter for connection in connections for topic_filter in connection.filters)
        # One moment serves both ends, so that no message is missed for crossing between their two counts.
        known_until = min((traffic.ticks[-1].at for traffic in ends.values() if traffic.ticks), default=math.inf)
        self._before = {
            name: _tick_before(traffic, known_until - _RELAY_TICK_SECONDS) for name, traffic in ends.items()
        }
        self._in_relays = sum(
            max((traffic.lately_queued_in_relay(connection.name) for traffic in ends.values()), default=0)
            for connection in connections
        )
        self._after: dict[str, Tick] = {}
        self.staged_at = math.inf  # what is published after this is in the detour's queue as well

    def note_staging(self, now: float) -> None:
        self.staged_at, self._after = now, {}

    def catch_up(self) -> None:
        """Takes each end's first count after the staging, before later ones displace it."""
        for name, traffic in self._ends.items():
            if name not in self._after and (tick := next((t for t in traffic.ticks if t.at >= self.staged_at), None)):
                self._after[name] = tick

    @property
    def awaited(self) -> set[str]:
        """The ends that have not reported since the staging."""
        return self._ends.keys() - self._after.keys()

    def _on(self, name: str) -> int:
        before, after = self._before[name], self._after.get(name) or self._ends[name].latest
        return (before.queued or 0) + after.received - before.received if before and after else 0

    def _is_whole(self, name: str) -> bool:
        before = self._before[name]
        return name in self._after and before is not None and before.queued is not None

    @staticmethod
    def bound(backlogs: Iterable["Backlog"]) -> Bound:
        """A broker that ends several of the links is counted once."""
        by_end, in_relays, uncounted = dict[str, int](), 0, set[str]()
        for backlog in backlogs:
            in_relays += backlog._in_relays
            for name in backlog._ends:
                by_end[name] = max(by_end.get(name, 0), backlog._on(name))
            uncounted.update(name for name in backlog._ends if not backlog._is_whole(name))
        return Bound(in_relays + sum(by_end.values()), tuple(sorted(uncounted)))


def _tick_before(traffic: Traffic, moment: float) -> Tick | None:
    earlier = [tick for tick in traffic.ticks if tick.at <= moment]
    return earlier[-1] if earlier else traffic.ticks[0] if traffic.ticks else traffic.latest
