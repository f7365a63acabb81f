"""What the planner is told, and when it is asked again."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace

from bridges.connection import GENERATION, Connection
from bridges.mosquitto.version import V2_0, V2_1, Version
from bridges.topics.filters import split_shared
from bridges.topics.trie import FilterTrie
from orchestrator.control.ledger import MAY_FLOW, Phase
from orchestrator.control.pacing import Debounce, TokenBucket
from orchestrator.control.situation import SLOW_HOST_SECONDS, Situation
from orchestrator.fleet.model import Fleet
from orchestrator.observe.snapshot import Observed
from orchestrator.observe.table import TableState
from orchestrator.planning.connections import COMPACT_FROM
from orchestrator.planning.view import Suspects, Tidying, View

_GATHER_SECONDS = 0.005  # a client's subscriptions come in a burst
_BATCH_SECONDS = 1.5  # subscriptions that come during a change wait for it, and then share one connection
_CROWDED, _CROWDED_SECONDS = 8, 10  # a link with so many connections is compacted so often, quiet or not
FIRST_AUDIT_SECONDS = 12  # Mosquitto's default sys_interval is 10


def seen_enough_at(situation: Situation, unexplained: Collection[str]) -> float:
    """When to plan at the latest, if nothing more is heard. `unexplained` are brokers with routes of unknown cause."""
    observed, attempts, latest = situation.observed, situation.attempts, -math.inf
    for name, broker in observed.brokers.items():
        read_for = observed.hosts[name].read_for
        if not broker.has_answered:
            return math.inf  # an attempt to connect ends by itself
        if read_for is None or read_for[0] != observed.term:
            if name not in attempts.on_host:
                return math.inf
            latest = max(latest, attempts.running[attempts.on_host[name]] + SLOW_HOST_SECONDS)
    # A verified table spares holding routes that nobody wants, but a loop does not wait for that.
    for broker in map(observed.broker, unexplained) if unexplained and not situation.looping else ():
        if broker.connected and not broker.audited:
            latest = max(latest, broker.connected_at + FIRST_AUDIT_SECONDS)
    return latest


def routes_to_hold(unexplained: Iterable[tuple[Connection, str]], observed: Observed) -> dict[str, list[str]]:
    held: dict[str, list[str]] = {}
    for connection, end in unexplained:
        if observed.broker(end).table is not TableState.VERIFIED:
            held.setdefault(end, []).extend(connection.leaving(connection.other_end(end)))
    return held


def view_of(
    fleet: Fleet,
    situation: Situation,
    versions: Mapping[str, Version],
    twins: list[tuple[str, str]],
    round_trips: Mapping[tuple[str, str], float],
    *,
    detours: bool,
) -> View:
    """Without the connections in use, for a change in those alone calls for no new plan.

    `detours` is for a daemon that stays, and so can take a staged detour or throw it away.
    """
    observed, linked = situation.observed, {situation.observed.resolve(name) for name in situation.ledger.brokers}
    listed = {name: observed.broker(name) for name in fleet.brokers}
    # Of two entries for one broker, the one that has connections stays, or else the first.
    doubled = {one if other in linked else other for one, other in twins}
    unusable = {name for name, broker in listed.items() if not broker.connects or (broker.version or V2_1) < V2_0}
    outages = observed.outages
    return View(
        learned={name: broker.filters for name, broker in listed.items() if name not in outages.forgotten},
        versions={name: versions[name] for name in listed if name in versions},
        round_trips=round_trips,
        never_seen=frozenset((doubled | unusable) - linked) | outages.forgotten,
        down=outages.routed_around,
        partitioned=outages.partitioned,
        cut=outages.links,
        suspects=outages.suspects if detours else Suspects(),
        drained=observed.marks.drained,
        no_relays=_without_relays(fleet, situation),
        outdated=_outdated(situation),
        frozen=situation.frozen,
        unmanaged=observed.unmanaged,
    )


def _without_relays(fleet: Fleet, situation: Situation) -> dict[str, str]:
    """A host that could not be asked keeps the kind of connection that it has."""
    observed = situation.observed
    found = {name: host.relay_problem for name, host in observed.hosts.items() if host.can_relay is False}
    for each in situation.ledger.having(*MAY_FLOW):
        if each.queues_on_owner and observed.host(each.owner).can_relay is None:
            broker = fleet.brokers.get(each.owner)
            if broker and not (broker.apply and broker.apply.mode):
                found[each.owner] = "its host has not been asked whether it can run one"
    return found


def _outdated(situation: Situation) -> frozenset[str]:
    observed = situation.observed
    old = {each.owner for each in situation.ledger.having(*MAY_FLOW) if each.generation < GENERATION}
    return frozenset(n for n, host in observed.hosts.items() if (n in old if host.outdated is None else host.outdated))


def keeping_detours(view: View, planned: View, situation: Situation) -> View:
    """Leaves out the changes of interest that would replace a staged detour, and so lose what it has queued.

    They could not be carried out before the detour is, and are planned once it has been taken or thrown away.
    """
    if not (standing := situation.ledger.having(Phase.STANDBY)) or view.learned == planned.learned:
        return view
    staged, learned = FilterTrie(each for connection in standing for each in connection.filters), dict(view.learned)
    for name in learned.keys() & planned.learned.keys():
        changed = learned[name] ^ planned.learned[name]
        learned[name] ^= {each for each in changed if staged.overlaps([split_shared(each)[1]])}
    return replace(view, learned=learned)


def crowded(situation: Situation, least: int = COMPACT_FROM) -> list[Connection]:
    """The connections of the links that have so many."""
    by_link = defaultdict(list)
    for each in situation.ledger.having(Phase.LIVE):
        by_link[each.link].append(each)
    return [each for on_link in by_link.values() if len(on_link) >= least for each in on_link]


class Schedule:
    def __init__(self) -> None:
        self.planned: tuple[Fleet, View] | None = None  # what the latest plan is for
        self.throttled = False
        self.wake_at = math.inf
        self.wants_sample = False  # compacting is due, and waits to hear which connections are busy
        self._compacted_at, self._has_come_back = -math.inf, False
        self._tokens, self._quiet = TokenBucket(), Debounce()
        self._interest_changed_at = math.inf

    def note_rollout(self, fleet: Fleet, topic_lines: int, now: float) -> None:
        self._tokens.spend(now, topic_lines, fleet.limits.changes_per_minute)
        self._quiet.note_change(now)

    def note_untidiness(self, now: float) -> None:
        self._quiet.note_change(now)

    def next_request(self, fleet: Fleet, view: View, situation: Situation, *, sampled: bool) -> View | None:
        """What to plan for now, if anything. If not, `wake_at` says when there may be."""
        now, before = situation.now, self.planned[1] if self.planned else None
        self.throttled, self.wants_sample, self.wake_at, tidying = False, False, math.inf, None
        if before is None or not situation.target or self.planned != (fleet, replace(view, learned=before.learned)):
            self._quiet.note_change(now)
            if before and (before.down - view.down or before.cut - view.cut or before.drained - view.drained):
                self._has_come_back = True
            # What has come back gets its place back, once no suspect would distort the overlay.
            if self._has_come_back and not any(view.suspects):
                self._has_come_back, tidying = False, Tidying(margin=0)
        elif view.learned != before.learned:
            self._interest_changed_at = min(self._interest_changed_at, now)
            batch = _GATHER_SECONDS if situation.attempts.changing_since() is None else _BATCH_SECONDS
            self.throttled = now < self._tokens.empty_until
            if now < (due := max(self._interest_changed_at + batch, self._tokens.empty_until)):
                self.wake_at = due
                return None
        elif not (tidying := self._tidying(fleet, situation, sampled=sampled)):
            return None
        self.planned, self._interest_changed_at = (fleet, view), math.inf
        return replace(view, live=situation.in_use, tidying=tidying)

    def _tidying(self, fleet: Fleet, situation: Situation, *, sampled: bool) -> Tidying | None:
        if situation.observed.paused or situation.difference or situation.attempts.changing_since() is not None:
            return None
        now, quiet_at = situation.now, self._quiet.due(fleet.tidy.after)
        is_crowded = quiet_at < math.inf and bool(crowded(situation, _CROWDED))
        if now < (due := min(quiet_at, self._compacted_at + _CROWDED_SECONDS if is_crowded else math.inf)):
            self.wake_at = due
            return None
        if not sampled and crowded(situation):
            self.wants_sample = True
            return None
        self._compacted_at = now
        if now < quiet_at:
            return Tidying(margin=1, compact=True)
        self._quiet.reset()
        # An overlay that is the lightest without a suspect would not be once the suspect is back.
        margin = 1 if any(situation.observed.outages.suspects) else fleet.tidy.margin
        return Tidying(margin, compact=True, renew=_to_renew(situation))


def _to_renew(situation: Situation) -> frozenset[str]:
    """After a reload, Mosquitto 2.1 drops a bridge's queue at its next disconnect.

    Replacing the bridge cures that, but takes a reload, which affects the broker's other bridges. So all of them are
    replaced at once.
    """
    ledger = situation.ledger
    queueing = [each for each in ledger.having(Phase.LIVE) if each.queues_on_owner]
    owners = {each.owner for each in queueing if ledger[each.name].drops_queue_on_disconnect}
    owners -= {each.owner for each in queueing if not situation.observed.is_up(each)}
    return frozenset(each.name for each in queueing if each.owner in owners)
