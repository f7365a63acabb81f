"""How a handover goes: its states, and the one table of what leads from each to the next.

Nothing loops, because connections that share a topic form one handover, and its new ones become live only after all of
its old ones are seen to have stopped. Nothing is lost, because the new sessions queue from before the flush begins.
Every step can be repeated, so after a crash a handover simply begins again.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

from orchestrator.control.connections.changes import takes_over, under_way
from orchestrator.control.handover import conditions as when
from orchestrator.control.handover import contents
from orchestrator.control.state.actions import HandoverStep
from orchestrator.control.state.handover import Handover, State
from orchestrator.control.state.ledger import Ledger, Phase
from orchestrator.control.state.situation import Situation
from orchestrator.observe.snapshot import Role


class Transition(NamedTuple):
    source: State
    is_due: Callable[[Handover, Situation], bool]
    step: Callable[[Handover, Situation], HandoverStep]
    target: State  # if the step fails, it is GIVEN_UP


# Of those from one state, the first that is due is taken.
TRANSITIONS = (
    # A check changes nothing. It finds out what would fail while the old route still runs.
    Transition(State.ENTERED, when.may_begin, contents.check, State.CHECKED),
    # A session that no bridge uses queues and passes nothing on, so it can close no loop.
    Transition(State.CHECKED, when.always, contents.stage, State.STAGED),
    # A broker that was passed over has come back. What it publishes after the flush would find no new session.
    Transition(State.STAGED, when.has_more_to_stage, contents.stage, State.STAGED),
    # What came before the markers passes by the old route, and what comes after them is in the new sessions. An old
    # connection that cannot be flushed keeps its queue, as `stranding.py` describes.
    Transition(State.STAGED, when.new_sessions_queue, contents.flush, State.FLUSHED),
    # With the old route stopped, no retained value moves. So the new route's replay can be made to bring the newest.
    Transition(State.FLUSHED, when.old_have_stopped, contents.sync_retained, State.SWITCHED),
    # The new route runs, or will not soon. Until then no other handover may touch its topics.
    Transition(State.SWITCHED, when.new_have_had_their_time, contents.finish, State.ENDED),
    # The ledger has the old route again, or another plan or daemon has taken over. Only our watch is left to end.
    Transition(State.GIVEN_UP, when.always, contents.give_up, State.ENDED),
)


def next_steps(situation: Situation) -> Iterator[HandoverStep]:
    """A daemon that is not active only gives up what it has begun."""
    attempts, is_active = situation.attempts, situation.observed.role is Role.ACTIVE
    for handover in {**(under_way(situation) if is_active else {}), **attempts.handovers}:
        if handover in attempts.in_a_step:
            continue
        state = attempts.state_of(handover)
        if not is_active or (state is not State.SWITCHED and handover not in under_way(situation)):
            state = State.GIVEN_UP
        if due := next((row for row in TRANSITIONS if row.source is state and row.is_due(handover, situation)), None):
            yield replace(due.step(handover, situation), leads_to=due.target)


def record(situation: Situation) -> Ledger:
    """Enters what each state allows to flow. `hosts/` then stops and starts the connections, by the ledger alone."""
    ledger, attempts = situation.ledger, situation.attempts
    for handover in under_way(situation).keys() - attempts.in_a_step:
        match attempts.state_of(handover):
            case State.FLUSHED:
                ledger = ledger.moved(handover.old, Phase.STOPPING)
                unflushed = attempts.handovers[handover].unflushed
                ledger = ledger.updated(replace(ledger[name], unflushed=True) for name in unflushed)
            case State.SWITCHED:
                stranded = [old for old in handover.old if old.name in situation.ledger.stranding]
                ledger = ledger.moved(handover.old, Phase.GONE).moved(stranded, Phase.STRANDED)
                ledger = ledger.moved(handover.new, Phase.LIVE)
            case State.GIVEN_UP if not takes_over(handover, situation):
                # A detour keeps what it has queued since the first sign, for the next try.
                staged, cut = {name for name, _ in attempts.staged}, situation.observed.outages.links
                detour = [new for new in handover.new if new.name in staged and new.link not in cut]
                ledger = ledger.moved(handover.old, Phase.LIVE).moved(handover.new, Phase.GONE)
                ledger = ledger.moved(detour, Phase.DETOUR)
    return ledger
