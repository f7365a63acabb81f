"""The subscriptions that a broker gets routes for: quick to grow, and slow to shrink."""

import fnmatch
import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import filterfalse

from bridges.connection import ID_PREFIX
from bridges.topics.filters import split_shared, stays_local
from bridges.topics.trie import merge_overlapping
from orchestrator.fleet.model import Broker, Fleet
from orchestrator.observe.broker.bursts import Bursts
from orchestrator.observe.broker.outermost import Outermost, Scope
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
    scope: Scope = Scope()  # noqa: RUF009 (immutable)

    @classmethod
    def of(cls, fleet: Fleet, broker: Broker) -> "Rules":
        guarded = tuple(merge_overlapping(share.filter for share in fleet.share)) if fleet.guards.retained else ()
        if_unknown = tuple(share.filter for share in fleet.share if broker.send_all_if_unknown and share.allows(broker))
        return cls(
            fleet.linger, fleet.ignore_clients, fleet.limits.filters, guarded, if_unknown, Scope.of(fleet, broker)
        )

    @cached_property
    def ignored(self) -> re.Pattern[str]:
        # Our own bridges are no demand, or routes would keep themselves alive.
        return re.compile("|".join(map(fnmatch.translate, (f"{ID_PREFIX}*", *self.ignore_clients))))


class Demand:
    def __init__(self, rules: Rules, remembered: Iterable[str] = ()) -> None:
        self._rules, self.outermost = rules, Outermost(rules.scope)
        self.overflowed = False
        self._filters: set[str] = set()
        self._missing_since: dict[str, float] = {}
        self._kept: set[str] = set()  # those that nobody wants, and that have stayed for their retained values
        self._compared: object = None
        self._arrivals: list[float] = []
        self._bursts, self._widened, self._fitted = Bursts(), set[str](), set[str]()
        self._admit(sorted(remembered))

    def __len__(self) -> int:
        return len(self._filters)

    @property
    def rules(self) -> Rules:
        return self._rules

    @rules.setter
    def rules(self, rules: Rules) -> None:
        before, self._rules = self._rules, rules
        if rules.scope != before.scope:
            self.outermost = Outermost(rules.scope)
            self._sort_in(sorted(self._filters))

    @property
    def filters(self) -> frozenset[str]:
        return frozenset(self._filters)

    @property
    def fitted(self) -> frozenset[str]:
        """The filters that stand in for more than a plan has room for."""
        return self.outermost.filters & self._fitted

    @property
    def widened(self) -> frozenset[str]:
        """The filters that stand in for a burst of siblings, and that no client has asked for."""
        return frozenset(self._widened)

    @property
    def is_lingering(self) -> bool:
        return bool(self._missing_since)

    @property
    def may_shrink(self) -> bool:
        """Soon. What has stayed for its retained values is likely to stay again."""
        return not self._missing_since.keys() <= self._kept

    def take_arrivals(self) -> list[float]:
        """When each filter came that is new since the last call."""
        arrivals, self._arrivals = self._arrivals, []
        return arrivals

    def add(self, subscriptions: Iterable[Subscription], now: float) -> bool:
        """Whether any of them needs a new route."""
        return self._add(sorted(self._wanted(subscriptions)), now)

    def _add(self, filters: Iterable[str], now: float) -> bool:
        new = self._admit(filters)
        if new and len(self._arrivals) < _MOST_ARRIVALS:
            self._arrivals.append(now)
        return new

    def add_live(self, subscriptions: Collection[Subscription], now: float) -> bool:
        """For those that are made just now. In a burst of siblings, one filter for them all is held too."""
        any_new = False
        for client, subscription in subscriptions:
            if self._rules.ignored.match(client) or _stays_local(subscription):
                continue
            self._widened.discard(subscription)
            self._fitted.discard(subscription)
            if self._add([subscription], now):
                any_new = True
                wider = self._bursts.wider_filters(client, split_shared(subscription)[1], now)
                self._widened.update(set(wider) - self._filters)
                self.hold(wider)
        return any_new

    def hold(self, filters: Iterable[str]) -> bool:
        """Adds filters that no client has asked for. They linger like any other."""
        self._compared = None
        return self._admit(sorted(filters))

    def expired(self, verified: Table, now: float) -> set[str]:
        """What verified tables have lacked for the linger time, and at least twice."""
        earlier = self._missing_since
        if self._compared != (verified, verified.edition, self.rules):
            self._compared = verified, verified.edition, self.rules
            clients = filterfalse(self.rules.ignored.match, verified.clients())
            wanted = set[str]().union(*map(verified.filters_of, clients))
            wanted -= {subscription for subscription in wanted - self._filters if _stays_local(subscription)}
            self.overflowed = len(wanted) > self.rules.most_filters
            missing = self._filters - wanted - ({_EVERYTHING} if self.overflowed else set())
            missing.difference_update(self.outermost.would_not_fit(self._fitted, wanted))
            self._missing_since = {subscription: earlier.get(subscription, now) for subscription in missing}
            self._kept &= missing
            if not self.overflowed:  # there may be room again, or a client may no longer be ignored
                self._admit(sorted(wanted - self._filters))
        linger = self.rules.linger
        return {
            subscription
            for subscription, since in self._missing_since.items()
            if subscription in earlier and now - since >= linger
        }

    def make_room(self, too_many: int) -> None:
        """For when the planner had to widen. Done here it lasts, and each further filter does not take a whole plan."""
        self.outermost.note_too_many(too_many)
        self._widen_to_fit()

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
        self._kept.update(held)
        self._widened -= going
        self._fitted -= going
        self._sort_in(self.outermost.remove(going))
        return self.hold(held) or bool(going)

    def _admit(self, filters: Iterable[str]) -> bool:
        """Whether that bears on the routes."""
        before = self.outermost.edition
        for topic_filter in filters:
            has_room = topic_filter in self._filters or len(self._filters) < self._rules.most_filters
            self.overflowed |= not has_room
            self._missing_since.pop(held := topic_filter if has_room else _EVERYTHING, None)
            if held not in self._filters:
                self._filters.add(held)
                self._sort_in([held])
        return self.outermost.edition != before

    def _sort_in(self, filters: Iterable[str]) -> None:
        for topic_filter in filters:
            self.outermost.add(topic_filter)
            self._widen_to_fit()

    def _widen_to_fit(self) -> None:
        if wider := self.outermost.widen_to_fit():
            self._fitted.update(wider)
            self._filters.update(wider)

    def _wanted(self, subscriptions: Iterable[Subscription]) -> set[str]:
        ignored = self.rules.ignored.match
        filters = {subscription for client, subscription in subscriptions if not ignored(client)}
        return set(filterfalse(_stays_local, filters))


def _stays_local(subscription: str) -> bool:
    return subscription[0] == "$" and stays_local(split_shared(subscription)[1])
