"""What may be said of the fleet. Each verdict rests on what the brokers and hosts show, never on the ledger alone."""

from collections.abc import Iterator

from bridges.connection import Connection
from orchestrator.control.attempts import Failure, Step
from orchestrator.control.ledger import UNDER_WAY, Phase
from orchestrator.control.rerouting import copies, is_rerouting
from orchestrator.control.situation import Situation
from orchestrator.control.stamping import orders_not_in_force
from orchestrator.observe.snapshot import Role


def is_applied(situation: Situation) -> bool:
    """Whether the ledger has all that the plan wants, and nothing else."""
    is_changing = situation.difference or situation.ledger.having(*UNDER_WAY) or is_rerouting(situation)
    return bool(situation.target) and not is_changing


def not_working(situation: Situation) -> list[Connection]:
    """The live connections that are not up at both ends, or that no probe has crossed."""
    observed, proven = situation.observed, situation.attempts.proven
    return [
        each
        for each in situation.ledger.having(Phase.LIVE)
        if not observed.is_up(each) or each.name not in proven or situation.is_missing(each)
    ]


def is_converged(situation: Situation) -> bool:
    """Whether the plan's connections work, but for those that are routed around, and no other is left in our reach."""
    observed = situation.observed
    reachable = {name for name, broker in observed.brokers.items() if broker.connected}
    return (
        observed.role is Role.ACTIVE
        and not observed.locked_by_another
        and bool(reachable)
        and is_applied(situation)
        and situation.attempts.changing_since() is None
        and all(map(observed.is_read, reachable))
        and all(map(observed.is_routed_around, not_working(situation)))
        and not any(observed.resolve(end) in reachable for _, end in situation.ledger.uncleared())
        and not any(each.may_flow or not observed.paused for each in situation.orphans)
        and not situation.looping
        and not (situation.routes.links and (orders_not_in_force(situation) or any(copies(situation))))
    )


def is_ready(situation: Situation) -> bool:
    """Whether the brokers that can be reached have been brought to the plan."""
    observed = situation.observed
    if not situation.target or situation.under_way or not all(map(situation.awaited_in, situation.difference)):
        return False
    return not any(c.filters and observed.reaches(c) and not observed.is_awaited(c) for c in not_working(situation))


def failures_in_force(situation: Situation) -> Iterator[Failure]:
    """The failures that still keep the fleet from its plan, the latest first."""
    observed, ledger = situation.observed, situation.ledger
    if not situation.attempts.failures:
        return
    not_started = {observed.resolve(c.owner) for c in ledger.having(Phase.LIVE) if situation.is_missing(c)}
    for failure in sorted(situation.attempts.failures.values(), key=lambda each: -each.at):
        step, broker, name = failure.key
        if step in (Step.START, Step.COPY) and name:
            holds = ledger.phase_of(name) is Phase.LIVE and observed.reaches(ledger[name].connection)
        elif step is Step.START:
            holds = broker in not_started
        elif step is Step.CLEAR:
            holds = ledger.phase_of(name) is Phase.GONE or any(each.name == name for each in situation.orphans)
        elif step is Step.STAGE and name:
            holds = ledger.phase_of(name) in (Phase.STANDBY, Phase.LIVE)
        elif step is Step.ORDER:
            holds = broker in orders_not_in_force(situation)
        elif step is Step.READ:
            holds = True
        else:
            holds = not is_applied(situation) or any(each.owner == broker for each in situation.orphans)
        if holds and failure.text and observed.broker(broker).connected:
            yield failure
