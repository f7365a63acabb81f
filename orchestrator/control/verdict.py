"""The one answer to "is it done, and if not, why not". It rests on what brokers and hosts show, never on the ledger.

`status`, the page, the gauge, `/readyz`, the log, and every command that waits for a change take it from here.
"""

import re
from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

from orchestrator.control.connections.changes import difference
from orchestrator.control.connections.copying import outstanding_copies
from orchestrator.control.connections.loops import looping
from orchestrator.control.connections.redialling import follow_settings
from orchestrator.control.dispatch import carriers_in
from orchestrator.control.evidence.outages import in_outage
from orchestrator.control.evidence.unaccounted import orphans_in
from orchestrator.control.evidence.workload import slow_hosts
from orchestrator.control.failures import failures_in_force, not_working
from orchestrator.control.handover.waiting import awaited_in
from orchestrator.control.role import why_standby
from orchestrator.control.sentences import clause
from orchestrator.control.state.actions import Repair
from orchestrator.control.state.ledger import UNDER_WAY, Phase
from orchestrator.control.state.reasons import Kind, Reason
from orchestrator.control.state.situation import Situation
from orchestrator.observe.snapshot import Link, Role
from orchestrator.planning.notice import Notice
from orchestrator.words import count, links_of, listing, quoted

_MOST_TOLD = 4  # reasons in one sentence
_MOST_LISTED = 100


class Verdict(NamedTuple):
    reasons: tuple[Reason, ...] = ()  # why the fleet has not converged

    @property
    def is_converged(self) -> bool:
        return not self.reasons

    @property
    def is_settled(self) -> bool:
        """Whether the daemon has nothing left to do or to wait for. The fleet is then converged or degraded."""
        return all(reason.kind in (Kind.BLOCKED, Kind.UNROUTED) for reason in self.reasons)

    @property
    def is_at_work(self) -> bool:
        """Whether something is still to be done on the brokers that can be reached."""
        return bool(self.of(Kind.STANDBY, Kind.STARTING, Kind.CHANGING))

    @property
    def state(self) -> str:
        """One word. A change that has failed is still due, so it counts as `changing`."""
        if self.is_settled:
            return "degraded" if self.reasons else "converged"
        kinds = (Kind.STANDBY, Kind.STARTING, Kind.WAITING)
        return next((kind for kind in kinds if self.of(kind)), Kind.CHANGING).value

    def of(self, *kinds: Kind) -> list[str]:
        return [text for kind, text in self.reasons if kind in kinds]

    @property
    def because(self) -> str:
        texts = [reason.text for reason in self.reasons]
        rest = [f"for {count(len(texts) - _MOST_TOLD, 'more reason')}"] if texts[_MOST_TOLD:] else []
        return "; and ".join([*texts[:_MOST_TOLD], *rest])

    @property
    def sentence(self) -> str:
        word = "Standing by" if self.state == Kind.STANDBY else self.state.capitalize()
        return f"{word}, because {self.because}." if self.reasons else f"{word}."

    def as_json(self) -> dict[str, object]:
        reasons = [reason._asdict() for reason in self.reasons[:_MOST_LISTED]]
        return {"state": self.state, "sentence": self.sentence, "reasons": reasons}


class Findings(NamedTuple):
    """What the verdict needs besides the situation."""

    notices: Collection[Notice] | None  # the plan's; None until there is one
    refusals: Collection[Notice] = ()  # by the brokers' access rules
    is_plan_current: bool = True
    left_out: Collection[str] = ()  # brokers of the fleet file that the plan has no routes for
    waiting_for: Collection[str] = ()  # why changes that are due do not go ahead
    blocked: str | None = None  # why the loop itself cannot go on
    has_unreported_change: bool = False  # whoever waits for a change expects to find it logged and counted
    link_causes: Mapping[Link, str] = {}  # why links are down


def judge(situation: Situation, findings: Findings) -> Verdict:
    if cause := standby_cause(situation):
        return Verdict((Reason(Kind.STANDBY, cause),))
    failures = filter(None, [findings.blocked, *map(clause, failures_in_force(situation))])
    reasons = [Reason(Kind.FAILED, text) for text in failures]
    if findings.notices is None or situation.observed.role is not Role.ACTIVE:
        reasons.append(Reason(Kind.STARTING, "the daemon is still getting to know the brokers"))
    else:
        reasons += [*_of_the_change(situation, findings), *_of_brokers(situation, findings)]
        reasons += [*_of_links(situation, findings), *_of_leftovers(situation)]
        reasons += [Reason(Kind.BLOCKED, _as_clause(notice)) for notice in findings.refusals]
        reasons += [Reason(Kind.UNROUTED, _as_clause(notice)) for notice in findings.notices if notice.severs]
    return Verdict(tuple(sorted(dict.fromkeys(reasons), key=lambda reason: list(Kind).index(reason.kind))))


def standby_cause(situation: Situation) -> str | None:
    observed = situation.observed
    return why_standby(observed.brokers) if observed.role is Role.STANDBY else observed.locked_by_another


def _of_the_change(situation: Situation, findings: Findings) -> Iterator[Reason]:
    if not situation.target or not findings.is_plan_current:
        yield Reason(Kind.CHANGING, "a new plan is due")
    elif follow_settings(situation) is not situation.ledger:
        yield Reason(Kind.CHANGING, "the connections have yet to take up new settings")
    due = list(situation.ledger.having(*UNDER_WAY))
    for handover in difference(situation):
        if awaited := awaited_in(handover, situation):
            is_over = all(map(situation.observed.is_up, awaited))  # a link that is back stays suspect for a moment
            yield Reason(Kind.CHANGING if is_over else Kind.WAITING, f"a change waits for {links_of(awaited)}")
        else:
            due += handover.connections
    if due:
        yield Reason(Kind.CHANGING, f"the connections of {links_of(due)} are not as planned yet")
    for carrier in carriers_in(situation):
        yield from carrier.reasons()
    if copy := next((copy for copy in outstanding_copies(situation) if copy.repair is not Repair.GONE), None):
        yield Reason(Kind.CHANGING, f"retained values are still to be copied from {copy.source}")
    if due or any(carrier.is_behind_plan() for carrier in carriers_in(situation)):
        yield from (Reason(Kind.CHANGING, cause) for cause in findings.waiting_for)
    elif situation.attempts.changing_since() is not None or findings.has_unreported_change:
        yield Reason(Kind.CHANGING, "a step is under way")


def _of_brokers(situation: Situation, findings: Findings) -> Iterator[Reason]:
    observed = situation.observed
    if observed.brokers and not any(broker.connected for broker in observed.brokers.values()):
        yield Reason(Kind.WAITING, "no broker can be reached")
    elif not observed.brokers:
        yield Reason(Kind.WAITING, "no broker has joined")
    for name, broker in sorted(observed.brokers.items()):
        if broker.connected and not observed.is_read(name):
            is_held = name in slow_hosts(situation) or observed.host(name).read_for == observed.basis(name)
            yield Reason(Kind.WAITING if is_held else Kind.CHANGING, f"the host of {name} has not been read")
        if name in findings.left_out and name not in observed.outages.forgotten:
            why = "is listed twice, or is older than Mosquitto 2.0" if broker.connected else "cannot be reached"
            yield Reason(Kind.UNROUTED if broker.has_answered else Kind.CHANGING, f"{name} {why}, and has no routes")


def _of_links(situation: Situation, findings: Findings) -> Iterator[Reason]:
    """One reason for each link or broker that is down, with the topics that depend on it."""
    observed, stopped = situation.observed, dict[Reason, set[str]]()
    for connection in not_working(situation):
        link = "/".join(connection.link)
        away = [name for name in map(observed.resolve, connection.ends) if not observed.broker(name).connected]
        state = "silent" if connection.name in observed.silent else "down"
        cause = findings.link_causes.get(connection.link)
        text = f"the link {link} is {state}" + (f" ({cause})" if cause else "")
        text = f"{listing(sorted(away))} cannot be reached" if away else text
        if observed.is_routed_around(connection):
            if connection.filters:
                stopped.setdefault(Reason(Kind.BLOCKED, text), set()).update(connection.filters)
        elif observed.is_awaited(connection):
            stopped.setdefault(Reason(Kind.WAITING, text), set()).update(connection.filters)
        elif away:  # its bridges may well work
            yield Reason(Kind.WAITING, text)
        else:
            yield Reason(Kind.CHANGING, f"the link {link} has not been seen to work yet")
    for (kind, text), filters in stopped.items():
        effect = f", which holds up {listing(map(quoted, sorted(filters)))}" if filters else ""
        yield Reason(kind, text + effect)


def _of_leftovers(situation: Situation) -> Iterator[Reason]:
    observed = situation.observed
    if circling := sorted({loop.topic_filter for loop in looping(situation).values()}):
        yield Reason(Kind.CHANGING, f"bridges form a loop for {listing(map(quoted, circling))}")
    if stranded := list(filter(observed.reaches, situation.ledger.having(Phase.STRANDED))):
        kind = Kind.BLOCKED if in_outage(situation) else Kind.CHANGING
        yield Reason(kind, f"what was queued for {links_of(stranded)} before its detour is still to be delivered")
    holders = {observed.resolve(end) for _, end in situation.ledger.uncleared() if observed.broker(end).connected}
    for orphan in orphans_in(situation):
        if orphan.may_flow:
            kind = Kind.CHANGING if observed.broker(orphan.owner).connected else Kind.WAITING
            yield Reason(kind, f"a connection that an earlier daemon left on {orphan.owner} may still run")
    is_clearing = not observed.paused and not difference(situation)
    holders.update(
        end for orphan in orphans_in(situation) if is_clearing and not orphan.may_flow for end in orphan.shown_by
    )
    if holders:
        yield Reason(Kind.CHANGING, f"old sessions are still to be removed from {listing(sorted(holders))}")


def _as_clause(notice: Notice) -> str:
    """Only an article is changed, for any other first word may be a name."""
    return re.sub(r"^The ", "the ", notice.message.removesuffix("."))
