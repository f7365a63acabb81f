"""`apply`: the control loop, until one plan is seen to work."""

import logging
from collections.abc import Awaitable, Callable
from dataclasses import replace

from orchestrator.commands import finishing
from orchestrator.commands.opening import first_contact, first_look, has_rival, refuse_rivals
from orchestrator.commands.preview import Preview, preview, require_an_answer
from orchestrator.control.connections.changes import difference, under_way
from orchestrator.control.handover.contents import bridges_in_the_way
from orchestrator.control.state.handover import State
from orchestrator.control.state.ledger import Phase
from orchestrator.control.state.reasons import Kind
from orchestrator.control.state.situation import Situation
from orchestrator.control.state.wanted import Wanted
from orchestrator.errors import OperationError
from orchestrator.fleet.model import Fleet
from orchestrator.planning.view import UnmanagedBridge
from orchestrator.runtime.daemon import Daemon
from orchestrator.views.difference import is_empty
from orchestrator.waiting import until
from orchestrator.words import listing, quoted

log = logging.getLogger(__name__)
_TICKS_SECONDS = 35  # three of Mosquitto's default sys_interval


def without_linger(fleet: Fleet) -> Fleet:
    """Nobody stays to see interest linger, so what a verified table lacks goes now."""
    return fleet.model_copy(update={"linger": 0})


async def apply(daemon: Daemon, confirm: Callable[[Preview], Awaitable[None]], *, take_over: bool = False) -> bool:
    """Returns whether there was anything to change. Raises unless every planned route is then seen to work.

    With `take_over`, the plan is the one for when the hand-written bridges between the fleet's brokers are gone.
    """

    def is_as_shown(situation: Situation) -> bool:
        """What the plan leaves without a route, the operator has been shown and has agreed to."""
        return all(reason.kind is Kind.UNROUTED for reason in daemon.judge(situation).reasons)

    await first_contact(daemon)
    await refuse_rivals(daemon)
    require_an_answer(daemon)
    await first_look(daemon)
    observers = [monitor.observer for monitor in daemon.registry.monitors.values()]
    await until(
        lambda: not any(o.demand.is_lingering and o.discovery.audits < 3 for o in observers), _TICKS_SECONDS, 0.1
    )
    shown = await preview(daemon, daemon.fleet.tidy.margin, take_over=take_over)
    await confirm(shown)
    before = {connection.name: connection for connection in daemon.store.ledger.having(Phase.LIVE, Phase.LEAVING)}
    await daemon.plans.follow(shown.plan, shown.wanted, shown.view)
    daemon.act()
    if shown.wanted.take_over:
        await _wait_for_the_operator(daemon, replace(shown.wanted, connections=before, take_over=(), force=True))
        # To give up now would leave no bridges at all, so an old connection that is down is waited for.
        await daemon.until(lambda now: not now.ledger.having(Phase.LEAVING) or has_rival(now))
    if not await finishing.reaches(daemon, is_as_shown):
        raise OperationError(f"{daemon.verdict.sentence} Run this again once that is mended.")
    return not is_empty(shown.difference)


async def _wait_for_the_operator(daemon: Daemon, way_back: Wanted) -> None:
    """The new sessions queue meanwhile. If the wait is interrupted before any bridge has gone, they are removed."""

    def in_the_way(situation: Situation) -> list[UnmanagedBridge]:
        handovers = (*under_way(situation), *difference(situation))
        return next(filter(None, (bridges_in_the_way(handover, situation) for handover in handovers)), [])

    def is_queueing(situation: Situation) -> bool:
        states = {handover: progress.state for handover, progress in situation.attempts.handovers.items()}
        staged = {name for handover in states if states[handover] is State.STAGED for name in handover.names}
        coming = {connection.name for handover in difference(situation) for connection in handover.new}
        return staged >= coming and State.GIVEN_UP not in states.values()

    at_first = len(in_the_way(daemon.situation()))
    try:
        if not await finishing.reaches(daemon, lambda now: is_queueing(now) or not in_the_way(now)):
            raise OperationError(f"The new connections could not be staged: {daemon.verdict.because}.")
        while bridges := in_the_way(daemon.situation()):
            log.warning(
                "Messages are queueing. Now remove %s, and reload (2.1) or restart (2.0) each broker that had one.",
                listing((f"{quoted(bridge.bridge.name)} ({bridge.bridge.place})" for bridge in bridges), 20),
            )
            await daemon.until(lambda now: in_the_way(now) != bridges)
    except BaseException:
        if len(in_the_way(daemon.situation())) < at_first:
            log.warning(
                "A bridge is gone already, so messages go on queueing. "
                "To deliver them, run `bridgewright apply --take-over` again before you start the daemon."
            )
        else:
            daemon.plans.wanted = way_back
            daemon.wake()
            await finishing.reaches(daemon, lambda now: daemon.judge(now).is_settled)
        raise
