"""What the operator tells the running daemon about one broker. Each request returns once its effect has been seen."""

from collections.abc import Callable
from typing import Literal

from pydantic import BaseModel

from orchestrator.control.dispatch import as_in_force
from orchestrator.control.evidence.circles import passed_on
from orchestrator.control.failures import failures_in_force
from orchestrator.control.state.ledger import MAY_FLOW
from orchestrator.control.state.reasons import Kind
from orchestrator.control.state.situation import Situation
from orchestrator.control.verdict import standby_cause
from orchestrator.diagnosis.reading import status_of
from orchestrator.errors import BadInputError, OperationError
from orchestrator.planning.view import Suspects
from orchestrator.runtime.daemon import Daemon
from orchestrator.views.summary import Json
from orchestrator.words import listing, quoted

_PATIENCE_SECONDS = 120
_TRIES, _SECOND_LOOK_SECONDS = 3, 2
_NOTICE_SECONDS = 5  # for a broker to be seen to have failed


class Request(BaseModel, extra="forbid"):
    kind: Literal["drain", "undrain", "failover", "forget"]
    broker: str


async def carry_out(daemon: Daemon, request: Request) -> Json:
    situation, name = daemon.situation(), request.broker
    if name not in {*situation.observed.brokers, *situation.observed.marks.drained}:
        raise BadInputError(f"{quoted(name)} is no broker of this fleet, which has {listing(daemon.fleet.brokers, 8)}")
    if cause := standby_cause(situation):
        raise OperationError(f"This daemon changes nothing, because {cause}. Give the request to that one.")
    if situation.observed.paused:
        raise OperationError("Changes are paused. Run `bridgewright resume` first.")
    work = {"drain": _drain, "undrain": _undrain, "failover": _fail_over, "forget": _forget}[request.kind]
    return {"broker": name, "done": request.kind, "message": await work(daemon, name)}


async def _drain(daemon: Daemon, name: str) -> str:
    daemon.store.mark("drained", name, on=True)
    await _settle(daemon, f"{name} is not drained yet")
    situation = daemon.situation()
    if filters := passed_on(
        name, (as_in_force(connection, situation) for connection in situation.ledger.having(*MAY_FLOW))
    ):
        if waiting := daemon.judge(situation).of(Kind.WAITING):
            raise OperationError(
                f"{name} still passes on {listing(map(quoted, filters))}, and {listing(waiting)}. "
                "Run this again once that outage is over; see `bridgewright status`."
            )
        raise OperationError(
            f"{name} still passes on {listing(map(quoted, filters))}, because there is no way around it that is "
            "allowed and works. Those topics will queue while it is down. All else has been moved; `undrain` ends that."
        )
    return f"{name} passes nothing on for others now. Its own clients are still served."


async def _undrain(daemon: Daemon, name: str) -> str:
    daemon.store.mark("drained", name, on=False)
    await _settle(daemon, f"{name} does not have its routes back yet")
    return f"{name} may pass on messages again."


async def _fail_over(daemon: Daemon, name: str) -> str:
    outages = [outage for outage in status_of(daemon).outages if name in outage.brokers]
    if not outages:
        raise OperationError(f"Nothing waits for {name} or a link of its. To route around one that works, use `drain`.")
    links = frozenset((outage.brokers[0], outage.brokers[1]) for outage in outages if outage.brokers[1:])
    daemon.failures.stop_waiting(Suspects(frozenset() if links else frozenset([name]), links))
    await _settle(daemon, "The detour is not in place yet")
    names, plan = listing(outage.name for outage in outages), daemon.plans.plan
    if held_back := [notice for notice in (plan.notices if plan else ()) if notice.code == "frozen"]:
        raise OperationError(f"{held_back[0].message} {held_back[0].remedy}")
    if any(outage.has_detour for outage in outages):
        return f"The detour around {names} is in place."
    return f"{names} is no longer waited for. It has no detour, so its messages still queue."


async def _forget(daemon: Daemon, name: str) -> str:
    def is_forgotten(now: Situation) -> bool:
        return name in now.observed.outages.forgotten or name not in now.observed.brokers

    if daemon.situation().observed.broker(name).connected:
        raise OperationError(
            f"{name} is running. Take it out of the fleet file instead, and it is removed without loss."
        )
    daemon.store.mark("forgotten", name, on=True)
    daemon.wake()
    if not await daemon.until(is_forgotten, _NOTICE_SECONDS):
        daemon.store.mark("forgotten", name, on=False)
        raise OperationError(
            f"{name} may still be running, so its bridges could loop with their replacements. "
            "Run this again once its neighbours report them as down."
        )
    daemon.store.mark("drained", name, on=False)
    await _settle(daemon, f"{name} is not forgotten yet", lambda now: name not in now.ledger.brokers)
    remark = " Take it out of the fleet file too." if name in daemon.fleet.brokers else ""
    return f"No connection of {name} is on record any more.{remark}"


async def _settle(daemon: Daemon, failure: str, also: Callable[[Situation], bool] = lambda _: True) -> None:
    """Returns once no work is left on the brokers in reach. An outage elsewhere does not hold this up."""

    def is_done(now: Situation) -> bool:
        return not daemon.judge(now).is_at_work and also(now)

    def keeps_failing(now: Situation) -> bool:
        is_idle = now.attempts.changing_since() is None
        return is_idle and any(failed.in_a_row >= _TRIES for failed in failures_in_force(now))

    await daemon.next_pass()
    deadline = daemon.now() + _PATIENCE_SECONDS
    while not is_done(now := daemon.situation()):
        # A failure elsewhere may fall between two steps of this change, so one look is not enough.
        if keeps_failing(now):
            goes_on = await daemon.until(lambda now: is_done(now) or not keeps_failing(now), _SECOND_LOOK_SECONDS)
        else:
            goes_on = await daemon.until(lambda now: is_done(now) or keeps_failing(now), deadline - daemon.now())
        if not goes_on or daemon.now() > deadline:
            cause = daemon.verdict.because or "it takes long"
            raise OperationError(f"{failure}, because {cause}. The daemon keeps trying; see `bridgewright status`.")
