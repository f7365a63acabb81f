"""One pass of the control loop: from what is wanted and what is seen to what to do next.

`run`, `apply`, `teardown` and `plan` all go through here. `runtime/daemon.py` calls it whenever something has happened.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from orchestrator.control.connections import adoption, redialling
from orchestrator.control.connections.preconditions import PAUSED, SHORTLY, refusal
from orchestrator.control.evidence.orphans import RECONNECT_SECONDS
from orchestrator.control.handover import detours, steps, stranding
from orchestrator.control.handover.steps import START_SECONDS
from orchestrator.control.hosts import switching
from orchestrator.control.plugin import flushing, routing_tables
from orchestrator.control.state.actions import Action, Clear, Probe, Refetch
from orchestrator.control.state.attempts import Key, Step
from orchestrator.control.state.ledger import Ledger, Phase
from orchestrator.control.state.situation import SLOW_HOST_SECONDS, Situation
from orchestrator.observe.snapshot import Role


@dataclass(frozen=True)
class Decision:
    """Either a new ledger, which is saved before the next pass, or the actions that the saved one calls for.

    So no action goes unrecorded, and none rests on what was seen before a slow write to disk.
    """

    ledger: Ledger
    actions: tuple[Action, ...] = ()
    waiting_for: tuple[str, ...] = ()  # why changes that are due do not go ahead
    wake_at: float = -math.inf  # when to look again, even if nothing happens


def reconcile(situation: Situation) -> Decision:
    ledger, is_active = situation.ledger, situation.observed.role is Role.ACTIVE

    # First the ledger: make it true, record the steps that have ended, and enter what the plan calls for.
    rules = [adoption.adopt]
    if is_active:
        rules += [stranding.adopt, redialling.follow_settings, flushing.note_held, flushing.follow_plan, steps.advance]
        rules += [adoption.forget, detours.revise, steps.begin, stranding.begin_emptying]
    for rule in rules:
        if (following := rule(situation)) != ledger:
            return Decision(following)

    # Then the actions. A standby, and a command that only looks, read the hosts and do nothing else.
    actions: list[Action] = [*steps.finishes(situation)]
    changes = list(switching.due_changes(situation)) if is_active else []
    refusals = [refusal(change, situation) for change in changes]
    allowed = [change for change, why in zip(changes, refusals, strict=True) if not why]
    readings = switching.readings_due(changes, situation)
    actions += switching.next_actions(allowed, readings, situation)
    if is_active:
        actions += [*steps.next_steps(situation), *detours.stagings(situation), *stranding.unsubscribes(situation)]
        actions += [*_probes(situation), *(refetches := list(_refetches(situation))), *_clears(situation)]
        actions += [*routing_tables.due_tables(situation), *flushing.releases(situation)]
        actions += flushing.due_copies(situation, [refetch.connection.name for refetch in refetches])
        refusals += [PAUSED] if situation.observed.paused and flushing.is_behind_plan(situation) else []
        refusals += [why for _, why in steps.obstacles(situation)]

    waiting_for = sorted({why for why in refusals if why and why != SHORTLY})
    wake_at = min((due for due in (*readings.values(), *_timers(situation)) if due > situation.now), default=math.inf)
    return Decision(ledger, tuple(actions), tuple(waiting_for), wake_at)


def _probes(situation: Situation) -> Iterator[Probe]:
    """A connection counts as working only once a probe has crossed it, since its start and since our own."""
    observed, attempts = situation.observed, situation.attempts
    for connection in situation.ledger.having(Phase.LIVE):
        is_proven = situation.routes.works(connection) if connection.stranded else connection.name in attempts.proven
        if is_proven or connection.name in attempts.probing or connection.name in attempts.starting:
            continue
        failure = attempts.failures.get(Key(Step.START, connection.owner, connection.name))
        has_news = failure and observed.is_up(connection) and observed.broker(connection.owner).changed_at > failure.at
        is_due = has_news or not situation.backs_off(Step.START, connection.owner, connection.name)
        is_usable = (
            observed.reaches(connection)
            and not observed.is_routed_around(connection)
            and not situation.is_missing(connection)
        )
        is_started = observed.is_running(connection) or connection.name in attempts.started
        if is_due and is_usable and is_started and not situation.ledger[connection.name].adopted:
            yield Probe(connection)


def _refetches(situation: Situation) -> Iterator[Refetch]:
    """A plain bridge restores the retained values of a broker that has restarted. A relay has to be asked to."""
    observed, attempts = situation.observed, situation.attempts
    for connection in (
        situation.ledger.having(Phase.LIVE) if not (observed.paused or observed.locked_by_another) else ()
    ):
        for source, target in (
            (connection.ends, connection.ends[::-1]) if connection.queues_on_disk and not connection.routed else ()
        ):
            key, restarted_at = (connection.name, observed.resolve(source)), observed.broker(target).restarted_at
            if restarted_at <= attempts.started.get(connection.name, -math.inf) or not connection.leaving(source):
                continue
            is_due = restarted_at > attempts.refetched.get(key, -math.inf) and connection.name in attempts.proven
            is_in_use = connection.name in situation.not_free or connection.name in attempts.handed_over
            is_idle = observed.is_up(connection) and not is_in_use
            if is_due and is_idle and not situation.backs_off(Step.STAGE, key[1], connection.name):
                yield Refetch(connection, key[1], compare=situation.guard_retained)


def _clears(situation: Situation) -> Iterator[Clear]:
    """Garbage collection. A session that nothing uses would queue for ever."""
    observed = situation.observed
    may_flow = {orphan.name for orphan in situation.orphans if orphan.may_flow}
    # Connecting under the client id of a bridge that is still loaded would crash its owner.
    sessions = [
        (connection.name, observed.resolve(end))
        for connection, end in situation.ledger.uncleared()
        if connection.name not in may_flow and (end == connection.peer or observed.is_read(end))
    ]
    # A leftover session may have been staged by another daemon, so it stays until the plan has shown no use for it.
    if situation.target and not situation.difference and not observed.paused:
        sessions += [
            (orphan.name, end) for orphan in situation.orphans if not orphan.may_flow for end in orphan.shown_by
        ]
    for name, broker in dict.fromkeys(sessions):
        is_in_use = (name, broker) in situation.attempts.in_session
        is_due = not is_in_use and not situation.backs_off(Step.CLEAR, broker, name)
        if is_due and observed.broker(broker).connected and not observed.locked_by_another:
            yield Clear(name, broker)


def _timers(situation: Situation) -> Iterator[float]:
    """The moments at which a rule above may decide otherwise, though nothing has happened."""
    observed, attempts = situation.observed, situation.attempts
    yield from (failure.retry_at for failure in attempts.failures.values())
    yield from (attempts.running[action] + SLOW_HOST_SECONDS for action in attempts.on_host.values())
    yield from (progress.at + START_SECONDS for progress in attempts.handovers.values())
    yield from (
        moment + wait
        for name, moment in attempts.started.items()
        if name not in attempts.proven or name in attempts.handed_over
        for wait in (RECONNECT_SECONDS, START_SECONDS)
    )
    yield from (moment + flushing.COPY_PAUSE_SECONDS for moment in attempts.copied_at.values())
    yield from (observed.loaded_at(name) + RECONNECT_SECONDS for name in observed.brokers)
    yield from (broker.up_since + RECONNECT_SECONDS for broker in observed.brokers.values())
