"""When each step of a handover is due. `steps.py` has the table that uses these."""

from bridges.connection import Connection
from orchestrator.control.connections.changes import can_turn_back, takes_over
from orchestrator.control.dispatch import carrier_of
from orchestrator.control.evidence.presence import is_stopped, start_failed_at
from orchestrator.control.evidence.workload import being_read
from orchestrator.control.handover import contents
from orchestrator.control.handover.contents import bridges_in_the_way
from orchestrator.control.state.attempts import Step
from orchestrator.control.state.handover import Handover
from orchestrator.control.state.situation import Situation

START_SECONDS = 5  # a handover does not wait longer than this for a start that is refused


def always(handover: Handover, situation: Situation) -> bool:
    return True


def may_begin(handover: Handover, situation: Situation) -> bool:
    # After a restart, a handover that can still turn back waits for the first plan, which may not want it.
    if not situation.target and can_turn_back(handover, situation):
        return False
    # A take-over does not turn back, so it is repeated.
    if takes_over(handover, situation) and has_just_failed(handover, situation):
        return False
    return situation.attempts.handed_over.isdisjoint(handover.names) and not awaits_reading(handover, situation)


def has_more_to_stage(handover: Handover, situation: Situation) -> bool:
    staged = set(situation.attempts.handovers[handover].staged)
    return bool(handover.old) and not staged.issuperset(contents.stage(handover, situation).ends)


def new_sessions_queue(handover: Handover, situation: Situation) -> bool:
    """In a take-over, the operator must also have removed the hand-written bridges."""
    if bridges_in_the_way(handover, situation):
        return False
    ends = ((new, end) for new in handover.new for end in new.ends if situation.observed.broker(end).connected)
    return not handover.old or all(carrier_of(new, situation).is_queueing(new, end) for new, end in ends)


def old_have_stopped(handover: Handover, situation: Situation) -> bool:
    return all(is_stopped(old, situation) for old in handover.old)


def new_have_had_their_time(handover: Handover, situation: Situation) -> bool:
    """A change on many hosts starts them in turns, so the wait counts from its latest start."""
    attempts = situation.attempts
    switched_at = attempts.handovers[handover].at
    last_start = max([switched_at, *(attempts.started.get(new.name, switched_at) for new in handover.new)])
    is_late = situation.now >= last_start + START_SECONDS
    awaited = (new.name for new in handover.new if _may_yet_work(new, switched_at, situation))
    return all(is_late and name not in attempts.probing and name not in attempts.starting for name in awaited)


def _may_yet_work(connection: Connection, since: float, situation: Situation) -> bool:
    observed = situation.observed
    is_usable = observed.reaches(connection) and not observed.is_routed_around(connection)
    return (
        is_usable
        and connection.name not in situation.attempts.proven
        and start_failed_at(connection, situation) < since
    )


def has_just_failed(handover: Handover, situation: Situation) -> bool:
    if any(situation.backs_off(Step.FLUSH, old.owner, old.name) for old in handover.old):
        return True
    ends = map(situation.observed.resolve, handover.ends)
    return any(situation.backs_off(step, end) for end in ends for step in (Step.CHECK, Step.STAGE, Step.STOP))


def awaits_reading(handover: Handover, situation: Situation) -> bool:
    unread = being_read(situation)
    return bool(unread) and not unread.isdisjoint(map(situation.observed.resolve, handover.ends))
