"""`plan` and `run --dry-run`: the control loop, reading the fleet and changing nothing."""

import asyncio
import contextlib
import logging
import math
from collections.abc import AsyncIterator
from dataclasses import replace
from typing import NamedTuple

from orchestrator.commands.opening import first_look, opened
from orchestrator.control.ledger import MAY_FLOW, Phase
from orchestrator.control.wanted import Wanted
from orchestrator.diagnosis.notices import broker_notices
from orchestrator.errors import OperationError
from orchestrator.fleet.model import Fleet
from orchestrator.planning.plan import Plan
from orchestrator.planning.view import Tidying, View
from orchestrator.runtime.daemon import Daemon
from orchestrator.views.difference import difference, difference_text
from orchestrator.views.summary import Json
from orchestrator.waiting import task_group

log = logging.getLogger(__name__)
_LOOK_SECONDS = 1


class Preview(NamedTuple):
    plan: Plan
    difference: Json  # from what is seen to run
    wanted: Wanted
    view: View


@contextlib.asynccontextmanager
async def read_only(fleet: Fleet) -> AsyncIterator[Daemon]:
    """A daemon that has learned the fleet as it is, and will not act."""
    async with opened(fleet, read_only=True) as daemon:
        await first_look(daemon)
        yield daemon


def require_an_answer(daemon: Daemon) -> None:
    """Brokers behind agents are exempt, because a running daemon may have the agents."""
    situation = daemon.situation()
    if not daemon.fleet.agents and not any(each.connected for each in situation.observed.brokers.values()):
        first = next(broker_notices(daemon, situation))
        raise OperationError(f"no broker answers. {first.message} To plan from the file alone, add --offline.")


async def preview(daemon: Daemon, margin: float = 1, *, take_over: bool = False) -> Preview:
    """A fresh overlay takes the place of the one in use if it is lighter by the margin."""
    situation = daemon.situation()
    view = daemon.plans.view(situation)
    # Bridges to other services stay, and are still kept clear of.
    going = tuple(each for each in view.unmanaged if take_over and daemon.fleet.brokers.keys() & set(each.peers))
    staying = tuple(each for each in view.unmanaged if each not in going)
    live = tuple(each for each in situation.in_use if situation.ledger.phase_of(each.name) is not Phase.STANDBY)
    view = replace(view, unmanaged=staying, live=live, tidying=Tidying(margin, compare=True))
    plan, wanted = await daemon.plans.make(view, situation)
    plan = replace(plan, notices=(*broker_notices(daemon, situation), *plan.notices))
    running = [each for each in situation.ledger.having(*MAY_FLOW) if situation.is_in_place(each)]
    orphans = sum(each.may_flow and each.name not in wanted.connections for each in situation.orphans)
    return Preview(plan, difference(running, plan, orphans), replace(wanted, take_over=going), view)


async def live_plan(fleet: Fleet, *, afresh: bool) -> tuple[Plan, Json, dict[str, str]]:
    """With the state of each broker's table. `afresh` has the solver start over, whatever is live."""
    async with read_only(fleet) as daemon:
        require_an_answer(daemon)
        shown = await preview(daemon, -math.inf if afresh else fleet.tidy.margin)
        tables = {name: str(each.table) for name, each in daemon.situation().observed.brokers.items()}
        return shown.plan, shown.difference, tables


@contextlib.asynccontextmanager
async def dry_run(fleet: Fleet) -> AsyncIterator[Daemon]:
    """A daemon that reports instead of acting. It does not listen, so it can run beside one that acts."""
    async with read_only(fleet) as daemon, task_group() as tasks:
        work = tasks.create_task(_report_changes(daemon))
        try:
            yield daemon
        finally:
            work.cancel()


async def _report_changes(daemon: Daemon) -> None:
    basis, told = None, None
    while True:
        now = daemon.situation()
        in_place = [each for each in now.ledger.having(*MAY_FLOW) if now.is_in_place(each)]
        if basis != (basis := (daemon.fleet, daemon.plans.view(now), in_place)):
            shown = await preview(daemon)
            daemon.progress.planned(shown.plan, (), now.now)
            if (text := difference_text(shown.difference)) != told:
                log.info("Dry run. %s", told := text)
        await asyncio.sleep(_LOOK_SECONDS)
