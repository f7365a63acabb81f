"""What one broker's clients want: its table of subscriptions, how far that can be trusted, and the demand."""

import logging
from collections.abc import Callable, Iterable

from bridges.connection import NAME
from bridges.mosquitto import loglines
from bridges.mosquitto.dump import Dump
from orchestrator.observe.broker.demand import Demand
from orchestrator.observe.broker.table import Counts, Table, TableState
from orchestrator.observe.setup import Evidence

log = logging.getLogger(__name__)
SUBSCRIPTION_COUNTS = _PLAIN, _SHARED = "$SYS/broker/subscriptions/count", "$SYS/broker/shared_subscriptions/count"
_ENTRIES_A_FILTER = 4  # a table may have this many times the limit on filters


class Discovery:
    def __init__(self, broker: str, demand: Demand, on_change: Callable[[], None]) -> None:
        self._broker, self.demand, self._on_change = broker, demand, on_change
        self.table, self.state, self.evidence = Table(), TableState.INCOMPLETE, Evidence()
        self.counts: dict[str, int] = {}  # by topic
        self.ticks = self.audits = 0  # on the present connection
        self.is_dumping = self._tick_open = False
        self.expired: set[str] = set()  # filters whose linger time is over
        self.our_sessions: set[str] = set()
        self.is_plan_coming = False  # so one more filter is no reason to wake the loop
        self._is_unlistable = False  # a dump was due, and has not made the table whole
        self._mismatches = self._audited_edition = 0

    @property
    def has_both_counts(self) -> bool:
        return len(self.counts) == len(SUBSCRIPTION_COUNTS)

    @property
    def needs_audit(self) -> bool:
        """If not, the next tick may as well end this one, which spares a round trip."""
        return self.state is not TableState.VERIFIED or not self.is_audited or self.demand.is_lingering

    @property
    def is_audited(self) -> bool:
        return self._audited_edition == self.table.edition

    @property
    def has_open_questions(self) -> bool:
        """Those that the next ticks are to settle."""
        return self.state is not TableState.VERIFIED or bool(self._mismatches) or self.demand.may_shrink

    @property
    def is_too_large_to_dump(self) -> bool:
        return self.counts.get(_PLAIN, 0) > self._most_entries

    def hold(self, filters: Iterable[str]) -> bool:
        """Adds to the demand. Returns whether any of the filters is new."""
        if is_new := self.demand.hold(filters):
            self._on_change()
        return is_new

    def foresee_unsubscribing(self, filters: int) -> Callable[[], bool]:
        """For when we end so many subscriptions. Returns a test of whether that is all that has happened since."""
        table, edition, before = self.table, self.table.edition + filters, dict(self.counts)
        after = before | {_PLAIN: before[_PLAIN] - filters}
        return lambda: self.table is table and table.edition == edition and self.counts in (before, after)

    def on_connecting(self) -> None:
        self.counts, self.ticks, self.audits, self._tick_open = {}, 0, 0, False

    def on_disconnected(self) -> None:
        self.state, self._mismatches, self._is_unlistable, self.is_dumping = TableState.INCOMPLETE, 0, False, False
        self.table.lose_track()

    def on_event(self, event: loglines.Event, now: float) -> None:
        subscriptions = self.table.apply(event)
        ours = {client for client, _ in subscriptions if NAME.fullmatch(client)} - self.our_sessions
        self.our_sessions |= ours
        if (self.demand.add_live(subscriptions, now) and not self.is_plan_coming) or ours:
            self._on_change()
        if len(self.table) > self._most_entries:
            log.warning("%s has more subscriptions than limits.filters allows for; its routes stay.", self._broker)
            self.table = Table()

    def on_dumping(self) -> None:
        self.is_dumping = True
        self.table.expect_dump()

    def on_dump(self, dump: Dump | None, now: float) -> None:
        self._tick_open = self.is_dumping = False
        self.table.adopt(dump, any_shared=self.counts.get(_SHARED) != 0)
        if dump:
            self.demand.add(self.table, now)
            self.our_sessions.update(filter(NAME.fullmatch, self.table.clients()))
            self._on_change()
        else:
            self.on_unlistable()

    def on_unlistable(self) -> None:
        """No dump can be had, or one did not help. Unless the log alone explains the counts, the broker gets all."""
        self._is_unlistable = True
        if self.evidence.lacking:
            self.hold(self.demand.rules.if_unknown)

    def begin_tick(self) -> None:
        self._tick_open, self.ticks = True, self.ticks + 1

    def end_tick(self) -> bool:
        """Whether the table is now as it was when the broker counted, so that the two can be compared."""
        was_open, self._tick_open = self._tick_open, False
        return was_open and self.has_both_counts

    def audit(self, unlogged: int, now: float) -> None:
        """`unlogged` is how many of the counted subscriptions no log line shows."""
        counts = Counts(self.counts[_PLAIN] - unlogged, self.counts[_SHARED])
        verdict = TableState.INCOMPLETE if self.evidence.lacking else self.table.audit(counts)
        before = self.state, self.demand.is_lingering, self.demand.outermost.filters
        self.audits, self._audited_edition = self.audits + 1, self.table.edition
        self._accept(verdict)
        if verdict is TableState.VERIFIED:
            self.expired, self._is_unlistable = self.demand.expired(self.table, now), False
        elif self.state is TableState.INCOMPLETE:
            self.demand.doubt()
            if self._is_unlistable:
                self.demand.hold(self.demand.rules.if_unknown)
        if self.audits == 1 or before != (self.state, self.demand.is_lingering, self.demand.outermost.filters):
            self._on_change()

    def _accept(self, verdict: TableState) -> None:
        self._mismatches = 0 if verdict is TableState.VERIFIED else self._mismatches + 1
        # One tick can fall between a bridge's start and its subscribing, so a single mismatch is passed over.
        if self.state is TableState.VERIFIED and self._mismatches == 1:
            return
        # Uncertainty comes and goes with MQTT 5 clients, so it is left to the metrics.
        if (verdict is TableState.INCOMPLETE) != (self.state is TableState.INCOMPLETE and self.audits > 1):
            log.info("The subscription table of %s is %s.", self._broker, verdict)
        self.state = verdict

    @property
    def _most_entries(self) -> int:
        return _ENTRIES_A_FILTER * self.demand.rules.most_filters + 10_000
