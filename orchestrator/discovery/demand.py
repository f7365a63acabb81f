"""The subscriptions that a broker gets routes for: quick to grow, and slow to shrink."""

from collections.abc import Iterable

from bridges.connection import ID_PREFIX
from bridges.filters import split_shared, stays_local
from orchestrator.discovery.table import Subscription


class Demand:
    def __init__(self, linger: float, remembered: Iterable[str] = ()) -> None:
        self.linger = linger
        self._missing_since: dict[str, float | None] = dict.fromkeys(remembered)
        self._frozen: frozenset[str] | None = None
        self._arrivals: list[float] = []

    def __len__(self) -> int:
        return len(self._missing_since)

    def take_arrivals(self) -> list[float]:
        """When each filter came that is new since the last call."""
        arrivals, self._arrivals = self._arrivals, []
        return arrivals

    @property
    def filters(self) -> frozenset[str]:
        if self._frozen is None:
            self._frozen = frozenset(self._missing_since)
        return self._frozen

    def add(self, subscriptions: Iterable[Subscription], now: float) -> bool:
        """Whether any of them is new."""
        before = len(self._missing_since)
        for topic_filter in self._wanted(subscriptions):
            if topic_filter not in self._missing_since:
                self._frozen = None
                self._arrivals.append(now)
            self._missing_since[topic_filter] = None
        return len(self._missing_since) > before

    def narrow(self, verified: Iterable[Subscription], now: float) -> bool:
        """Drops what verified tables have lacked for the linger time, and at least twice. Whether any went."""
        before = len(self._missing_since)
        for topic_filter in self._missing_since.keys() - self._wanted(verified):
            if (since := self._missing_since[topic_filter]) is None:
                self._missing_since[topic_filter] = now
            elif now - since >= self.linger:
                del self._missing_since[topic_filter]
                self._frozen = None
        return len(self._missing_since) < before

    def _wanted(self, subscriptions: Iterable[Subscription]) -> set[str]:
        # Our own bridges are no demand, or routes would keep themselves alive.
        filters = {each for client, each in subscriptions if not client.startswith(ID_PREFIX)}
        return {each for each in filters if not stays_local(split_shared(each)[1])}
