"""When the planner is asked again, and when it may tidy."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace

from bridges.connection import Connection
from orchestrator.control.connections.changes import difference, under_way
from orchestrator.control.plugin.routes import is_planned
from orchestrator.control.replanning import pacing
from orchestrator.control.replanning.activity import may_be_busy
from orchestrator.control.replanning.inputs import in_use
from orchestrator.control.replanning.pacing import Debounce, TokenBucket
from orchestrator.control.state.ledger import Ledger, Phase
from orchestrator.control.state.situation import Situation
from orchestrator.fleet.model import Fleet
from orchestrator.planning.packing.packer import COMPACT_FROM
from orchestrator.planning.topics.budget import most_lines
from orchestrator.planning.view import Tidying, View

_GATHER_SECONDS = 0.005  # a client's subscriptions come in a burst
_BATCH_SECONDS = 1.5  # subscriptions that come during a change wait for it, and then share one connection
_LULL_SECONDS, _BURST_SECONDS = 0.1, 0.7  # if more keep coming after that change, they wait for a lull, up to a limit
_FLOOD = 200  # so many at once wait for a lull too, for more are likely to follow
_COMPARE_SECONDS = 1  # of quiet, after which an amended plan is made whole, to bring its comparison up to date
_CROWDED, _CROWDED_SECONDS = 8, 10  # a link with so many connections is compacted so often, quiet or not


def _crowded(situation: Situation, least: int = COMPACT_FROM) -> list[Connection]:
    """The connections of the links that have so many."""
    by_link = defaultdict(list)
    for connection in situation.ledger.having(Phase.LIVE):
        by_link[connection.link].append(connection)
    return [connection for on_link in by_link.values() if len(on_link) >= least for connection in on_link]


def _busy(situation: Situation) -> frozenset[str]:
    return frozenset(connection.name for connection in _crowded(situation) if may_be_busy(connection, situation))


class _NewInterest:
    """Changes of subscriptions that are not planned yet."""

    def __init__(self, now: float, *, is_flood: bool) -> None:
        self._first = self._last = now
        self._learned: object = None
        self._has_waited = is_flood

    def due(self, learned: Mapping[str, frozenset[str]], situation: Situation) -> float:
        if learned != self._learned:
            self._learned, self._last = learned, situation.now
        # A change of the plugin's routes costs so little that the first does not wait for more.
        if is_planned(situation) and not self._has_waited:
            return self._first
        if not is_planned(situation) and situation.attempts.changing_since() is not None:
            self._has_waited = True
            return self._first + _BATCH_SECONDS
        if self._has_waited:
            return min(self._last + _LULL_SECONDS, self._first + _BURST_SECONDS)
        return self._first + _GATHER_SECONDS


class Schedule:
    def __init__(self) -> None:
        self.planned: tuple[Fleet, View] | None = None  # what the latest plan is for
        self.throttled = False
        self.is_gathering = False  # new subscriptions will be planned at `wake_at`, with any that come before
        self.wake_at = math.inf
        self._spared: frozenset[str] = frozenset()  # the busy connections that the last compacting passed over
        self._compacted_at, self._has_come_back = -math.inf, False
        self._tokens = TokenBucket(pacing.ROLLOUT_BURST_SECONDS)
        self._effort = TokenBucket(
            pacing.EFFORT_BURST_SECONDS
        )  # which spares the daemon, as the other does the brokers
        self._quiet, self._amended = Debounce(), Debounce()
        self._interest: _NewInterest | None = None
        self._was_for_interest = False  # the latest plan

    def note_rollout(self, fleet: Fleet, changed: Sequence[Connection], situation: Situation) -> None:
        owners = {connection.owner for connection in changed}
        lines = most_lines(live for live in situation.ledger.having(Phase.LIVE) if live.owner in owners)
        self._tokens.spend(situation.now, pacing.rollout_seconds(lines, fleet.limits.changes_per_minute))
        self._quiet.note_change(situation.now)

    def note_ledger(self, before: Ledger, after: Ledger, now: float) -> None:
        """A change of the plugin's routes is no rollout, but ends the quiet too."""
        if rerouted := [live for live in set(before.having(Phase.LIVE)) ^ set(after.having(Phase.LIVE)) if live.routed]:
            self._quiet.note_change(now)
            self._effort.spend(now, pacing.rerouting_seconds(max(len(live.filters) for live in rerouted)))

    def note_plan(self, began: float, now: float, *, is_amended: bool, owes_comparison: bool) -> None:
        if self._was_for_interest and not is_amended:
            self._effort.spend(began, pacing.replanning_seconds(now - began))
        if owes_comparison:
            self._amended.note_change(now)
        else:
            self._amended.reset()

    def next_request(self, fleet: Fleet, view: View, situation: Situation) -> View | None:
        """What to plan for now, if anything. If not, `wake_at` says when there may be."""
        now, before = situation.now, self.planned[1] if self.planned else None
        self.throttled, self.is_gathering, self.wake_at, tidying = False, False, math.inf, None
        if before is None or not situation.target or self.planned != (fleet, replace(view, learned=before.learned)):
            self._quiet.note_change(now)
            if before and (before.failed - view.failed or before.cut - view.cut or before.drained - view.drained):
                self._has_come_back = True
            tidying = self._homecoming(situation)
        elif view.learned != before.learned:
            growth = sum(map(len, view.learned.values())) - sum(map(len, before.learned.values()))
            self._interest = self._interest or _NewInterest(now, is_flood=growth >= _FLOOD)
            gathered = self._interest.due(view.learned, situation)
            self.throttled = now < self._tokens.empty_until
            if now < (due := max(gathered, self._tokens.empty_until, self._effort.empty_until)):
                self.wake_at, self.is_gathering = due, True
                return None
        elif now >= (compare_at := self._amended.due(_COMPARE_SECONDS)):
            tidying = Tidying(margin=1)  # which moves nothing
        elif not (tidying := self._tidying(fleet, situation)):
            self.wake_at = min(self.wake_at, compare_at)
            return None
        self.planned, self._was_for_interest, self._interest = (fleet, view), bool(self._interest), None
        return replace(view, live=in_use(situation), busy=_busy(situation), tidying=tidying)

    def _homecoming(self, situation: Situation) -> Tidying | None:
        """What has come back gets its place back, once no suspect would distort the overlay.

        Its stranded queues are emptied first, or the handover would multiply the copies that they bring.
        """
        observed = situation.observed
        is_emptying = any(
            observed.reaches(old) and not observed.is_routed_around(old) for old in situation.ledger.stranded
        )
        if not self._has_come_back or any(observed.outages.suspects) or is_emptying:
            return None
        self._has_come_back = bool(under_way(situation))  # that change may yet undo this one
        return Tidying(margin=0)

    def _tidying(self, fleet: Fleet, situation: Situation) -> Tidying | None:
        if situation.observed.paused or difference(situation) or situation.attempts.changing_since() is not None:
            return None
        if tidying := self._homecoming(situation):
            return tidying
        if self._spared and not self._spared <= _busy(situation):
            self._spared = frozenset()
            self._quiet.note_change(situation.now)
        now, quiet_at = situation.now, self._quiet.due(fleet.tidy.after)
        is_crowded = quiet_at < math.inf and bool(_crowded(situation, _CROWDED))
        if now < (due := min(quiet_at, self._compacted_at + _CROWDED_SECONDS if is_crowded else math.inf)):
            self.wake_at = due
            return None
        self._compacted_at, self._spared = now, _busy(situation)
        if now < quiet_at:
            return Tidying(margin=1, compact=True)
        self._quiet.reset()
        # An overlay that is the lightest without a suspect would not be once the suspect is back.
        margin = 1 if any(situation.observed.outages.suspects) else fleet.tidy.margin
        return Tidying(margin, compact=True, renew=_to_renew(situation))


def _to_renew(situation: Situation) -> frozenset[str]:
    """After a crash, a routed connection's session can have old routes, which go only with the session."""
    return frozenset().union(*(broker.surplus for broker in situation.observed.brokers.values()))
