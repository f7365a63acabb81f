"""Stages the detour around a suspect broker or link, and throws it away if the outage ends first.

The failed connection has to be stopped before its detour may start, or the two would loop when it returns. That makes
messages late and doubles some, which a short outage is not worth. So we wait, as a plain bridge does, and only the
detour's sessions are made. They queue from the first sign on, and if the wait runs out, `steps.py` takes them up like
those of any other change.
"""

import math
from collections.abc import Iterator

from bridges.connection import Connection, filters_of
from bridges.topics.trie import FilterTrie
from orchestrator.control.connections.changes import difference
from orchestrator.control.evidence.outages import in_outage, unstoppable
from orchestrator.control.evidence.presence import ids_in_use, may_borrow_id
from orchestrator.control.handover.waiting import awaited_in
from orchestrator.control.state.actions import StageDetour
from orchestrator.control.state.attempts import Key, Step
from orchestrator.control.state.handover import Handover
from orchestrator.control.state.ledger import Ledger, Phase
from orchestrator.control.state.situation import Situation


def revise(situation: Situation) -> Ledger:
    ledger, observed, wanted = situation.ledger, situation.observed, situation.target
    standing = set(ledger.having(Phase.DETOUR))
    if not wanted or not (standing or any(wanted.suspects)):
        return ledger
    needed, needless = list[Connection](), list[Connection]()
    for handover in difference(situation):
        if awaited := awaited_in(handover, situation):
            if any(observed.involves(wanted.suspects, connection) for connection in awaited):
                needed += (connection for connection in handover.new if _is_free(connection, situation))
        elif not _is_due(handover, situation):
            needless += standing.intersection(handover.new)
    # A plan that has not yet heard of a suspect says nothing about that suspect's detour.
    if wanted.suspects == observed.outages.suspects or not in_outage(situation):
        needless += (connection for connection in standing if connection.name not in wanted.connections)
    if needless:
        unknown = FilterTrie(filters_of(live for live in ledger.having(Phase.LIVE) if _is_untried(live, situation)))
        needless = [connection for connection in needless if not unknown.overlaps(connection.filters)]
    return ledger.moved(needed, Phase.DETOUR).moved(needless, Phase.GONE)


def _is_free(connection: Connection, situation: Situation) -> bool:
    name = connection.name
    return situation.ledger.phase_of(name) in (None, Phase.GONE) and name not in ids_in_use(situation)


def _is_due(handover: Handover, situation: Situation) -> bool:
    """Whether the wait has run out. A failed connection that cannot be stopped stays in the plan, beside its detour."""
    if handover.old:
        return any(map(situation.observed.is_routed_around, handover.old))
    return FilterTrie(filters_of(unstoppable(situation))).overlaps(handover.filters)


def _is_untried(connection: Connection, situation: Situation) -> bool:
    """After a restart of the daemon it takes a probe to tell whether the outage is over."""
    name, attempts = connection.name, situation.attempts
    if name in attempts.proven or name in attempts.started or situation.observed.is_in_outage(connection):
        return False
    failure = attempts.failures.get(Key(Step.START, connection.owner, name))
    is_probed = situation.observed.reaches(connection) and not situation.ledger[name].adopted
    return is_probed and (failure is None or failure.in_a_row < 2)


def stagings(situation: Situation) -> Iterator[StageDetour]:
    """An end is staged again after each reconnect, for its broker may have restarted without the session."""
    observed, attempts = situation.observed, situation.attempts
    for connection in situation.ledger.having(Phase.DETOUR) if not observed.locked_by_another else ():
        for end in connection.ends:
            broker, key = observed.broker(end), (connection.name, observed.resolve(end))
            is_due = broker.connected and attempts.staged.get(key, -math.inf) < broker.connected_at
            is_safe = key not in attempts.in_session and may_borrow_id(connection, end, situation)
            if is_due and is_safe and not situation.backs_off(Step.STAGE, key[1], connection.name):
                yield StageDetour(connection, key[1])
