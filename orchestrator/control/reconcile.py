"""One pass of the control loop: from what is wanted and what is seen to what to do next.

`run`, `apply`, `teardown` and `plan` all go through here. `runtime/daemon.py` calls it whenever something has happened.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from orchestrator.control.connections import adoption, clearing, copying, probing, redialling
from orchestrator.control.connections.preconditions import PAUSED, SHORTLY, refusal
from orchestrator.control.dispatch import carriers_in
from orchestrator.control.evidence.unaccounted import RECONNECT_SECONDS
from orchestrator.control.evidence.workload import SLOW_HOST_SECONDS
from orchestrator.control.handover import admission, detours, steps, stranding
from orchestrator.control.handover.conditions import START_SECONDS
from orchestrator.control.hosts import reading, switching
from orchestrator.control.state.actions import Action
from orchestrator.control.state.ledger import Ledger
from orchestrator.control.state.situation import Situation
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
    """A standby, and a command that only looks, correct their ledger and read the hosts, and do nothing else."""
    is_active = situation.observed.role is Role.ACTIVE
    for ledger in _ledgers(situation) if is_active else [adoption.adopt(situation)]:
        if ledger != situation.ledger:
            return Decision(ledger)

    refusals = {change: refusal(change, situation) for change in switching.due_changes(situation)} if is_active else {}
    readings = reading.readings_due(refusals.keys(), situation)
    switches = switching.switches([change for change, why in refusals.items() if not why], situation)
    actions = [*switches, *reading.inspections(readings, switches, situation), *steps.next_steps(situation)]
    waiting_for = {*refusals.values(), *(_waiting_for(situation) if is_active else ())}
    return Decision(
        situation.ledger,
        (*actions, *(_actions(situation) if is_active else ())),
        tuple(sorted(why for why in waiting_for if why and why != SHORTLY)),
        min((due for due in (*readings.values(), *_timers(situation)) if due > situation.now), default=math.inf),
    )


def _ledgers(situation: Situation) -> Iterator[Ledger]:
    """What each rule would make of the ledger. They make it true, record what has ended, and enter what is to come."""
    yield adoption.adopt(situation)
    yield stranding.adopt(situation)
    yield redialling.follow_settings(situation)
    yield from (carrier.amended_ledger() for carrier in carriers_in(situation))
    yield steps.record(situation)
    yield clearing.forget(situation)
    yield detours.revise(situation)
    yield admission.begin(situation)
    yield stranding.begin_emptying(situation)


def _actions(situation: Situation) -> Iterator[Action]:
    for rule in detours.stagings, stranding.unsubscribes, probing.probes, clearing.clears:
        yield from rule(situation)
    for carrier in carriers_in(situation):
        yield from carrier.actions()
    yield from copying.due_copies(situation)


def _waiting_for(situation: Situation) -> Iterator[str | None]:
    yield from (why for _, why in admission.obstacles(situation))
    if situation.observed.paused and any(carrier.is_behind_plan() for carrier in carriers_in(situation)):
        yield PAUSED


def _timers(situation: Situation) -> Iterator[float]:
    """The moments at which a rule may decide otherwise, though nothing has happened."""
    observed, attempts = situation.observed, situation.attempts
    yield from (failure.retry_at for failure in attempts.failures.values())
    yield from (attempts.running[action] + SLOW_HOST_SECONDS for action in attempts.on_host.values())
    yield from (progress.at + START_SECONDS for progress in attempts.handovers.values())
    for name, moment in attempts.started.items():
        if name not in attempts.proven or name in attempts.handed_over:
            yield from (moment + RECONNECT_SECONDS, moment + START_SECONDS)
    yield from (moment + copying.COPY_PAUSE_SECONDS for moment in attempts.copied_at.values())
    for name, broker in observed.brokers.items():
        yield from (observed.loaded_at(name) + RECONNECT_SECONDS, broker.up_since + RECONNECT_SECONDS)
