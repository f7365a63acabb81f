"""The subscriptions that a broker gets routes for: quick to grow, and slow to shrink."""

import fnmatch
import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from functools import cached_property

from bridges.connection import ID_PREFIX
from bridges.topics.filters import split_shared, stays_local
from bridges.topics.trie import merge_overlapping
from orchestrator.fleet.model import Broker, Fleet
from orchestrator.observe.broker.bursts import Bursts
from orchestrator.observe.broker.table import Subscription, Table

_EVERYTHING = "#"
_MOST_ARRIVALS = 1_000


@dataclass(frozen=True)
class Rules:
    linger: float
    ignore_clients: tuple[str, ...] = ()
    most_filters: int = 250_000
    guarded: tuple[str, ...] = ()  # the shared filters under which retained copies keep a route
    if_unknown: tuple[str, ...] = ()  # what the broker is sent while its subscriptions cannot be listed

    @classmethod
    def of(cls, fleet: Fleet, broker: Broker) -> "Rules":
        guarded = tuple(merge_overlapping(share.filter for share in fleet.share)) if fleet.guards.retained else ()
        if_unknown = tuple(share.filter for share in fleet.share if broker.send_all_if_unknown and share.allows(broker))
        return cls(fleet.linger, fleet.ignore_clients, fleet.limits.filters, guarded, if_unknown)

    @cached_property
    def ignored(self) -> re.Pattern[str]:
        # Our own bridges are no demand, or routes would keep themselves alive.
        return re.compile("|".join(map(fnmatch.translate, (f"{ID_PREFIX}*", *self.ignore_clients))))


class Demand:
    def __init__(self, rules: Rules, remembered: Iterable[str] = ()) -> None:
        self.rules = rules
        self.overflowed = False
        self._filters = set(remembered)
        self._missing_since: dict[str, float] = {}
        self._frozen: frozenset[str] | None = None
        self._compared: object = None
        self._arrivals: list[float] = []
        self._bursts, self._widened = Bursts(), set[str]()

    def __len__(self) -> int:
        return len(self._filters)

    @property
    def filters(self) -> frozenset[str]:
        if self._frozen is None:
            self._frozen = frozenset(self._filters)
        return self._frozen

    @property
    def widened(self) -> frozenset[str]:
        """The filters that stand in for a burst of siblings, and that no client has asked for."""
        return frozenset(self._widened)

    @property
    def is_lingering(self) -> bool:
        return bool(self._missing_since)

    def take_arrivals(self) -> list[float]:
        """When each filter came that is new since the last call."""
        arrivals, self._arrivals = self._arrivals, []
        return arrivals

    def add(self, subscriptions: Iterable[Subscription], now: float) -> bool:
        """Whether any of them is new."""
        new = self._admit(self._wanted(subscriptions))
        if new and len(self._arrivals) < _MOST_ARRIVALS:
            self._arrivals.append(now)
        return new

    def add_live(self, subscriptions: Collection[Subscription], now: float) -> bool:
        """For those that are made just now. In a burst of siblings, one filter for them all is held too."""
        for client, subscription in subscriptions:
            if not self._wanted([(client, subscription)]):
                continue
            self._widened.discard(subscription)
            if subscription not in self._filters:
                wider = self._bursts.wider_filters(client, split_shared(subscription)[1], now)
                self._widened.update(set(wider) - self._filters)
                self.hold(wider)
        return self.add(subscriptions, now)

    def hold(self, filters: Iterable[str]) -> bool:
        """Adds filters that no client has asked for. They linger like any other."""
        self._compared = None
        return self._admit(filters)

    def expired(self, verified: Table, now: float) -> set[str]:
        """What verified tables have lacked for the linger time, and at least twice."""
        earlier = self._missing_since
        if self._compared != (verified, verified.edition, self.rules):
            self._compared = verified, verified.edition, self.rules
            wanted = self._wanted(verified)
            self.overflowed = len(wanted) > self.rules.most_filters
            missing = self._filters - wanted - ({_EVERYTHING} if self.overflowed else set())
            self._missing_since = {subscription: earlier.get(subscription, now) for subscription in missing}
            if not self.overflowed:  # there may be room again, or a client may no longer be ignored
                self._admit(wanted - self._filters)
        linger = self.rules.linger
        return {
            subscription
            for subscription, since in self._missing_since.items()
            if subscription in earlier and now - since >= linger
        }

    def missing_for(self, topic_filter: str, now: float) -> float:
        return now - self._missing_since.get(topic_filter, now)

    def doubt(self) -> None:
        """Whatever seemed to be missing may be wanted after all, so its linger time starts anew."""
        self._missing_since, self._compared = {}, None

    def release(self, expired: Collection[str], held: Collection[str]) -> bool:
        """Swaps those that are still not wanted for what must be held instead. Whether that changed anything."""
        going = {
            subscription for subscription in expired if self._missing_since.pop(subscription, None) is not None
        }.difference(held)
        self._filters -= going
        self._widened -= going
        self._frozen = None if going else self._frozen
        return self.hold(held) or bool(going)

    def _admit(self, filters: Iterable[str]) -> bool:
        before = len(self._filters)
        for topic_filter in filters:
            if topic_filter in self._filters or len(self._filters) < self.rules.most_filters:
                self._filters.add(topic_filter)
                self._missing_since.pop(topic_filter, None)
            else:
                self.overflowed = True
                self._filters.add(_EVERYTHING)
                self._missing_since.pop(_EVERYTHING, None)
        self._frozen = self._frozen if len(self._filters) == before else None
        return len(self._filters) > before

    def _wanted(self, subscriptions: Iterable[Subscription]) -> set[str]:
        ignored = self.rules.ignored.match
        filters = {subscription for client, subscription in subscriptions if not ignored(client)}
        return {
            topic_filter
            for topic_filter in filters
            if topic_filter[0] != "$" or not stays_local(split_shared(topic_filter)[1])
        }
