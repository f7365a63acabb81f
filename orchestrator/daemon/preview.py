"""Looking at a live fleet, and at what the daemon would do to it, without changing anything."""

import asyncio
import contextlib
import logging
import math
from collections.abc import AsyncIterator
from dataclasses import replace

from orchestrator.daemon.loop import Daemon
from orchestrator.daemon.service import opened
from orchestrator.errors import OperationError
from orchestrator.fleet.model import Fleet
from orchestrator.planning.plan import Plan
from orchestrator.planning.view import Tidying
from orchestrator.rollout.ledger import MAY_FLOW
from orchestrator.views.difference import difference, difference_text
from orchestrator.views.summary import Json
from orchestrator.waiting import is_set_within, task_group

log = logging.getLogger(__name__)
_LOOK_SECONDS = 5


@contextlib.asynccontextmanager
async def onlooker(fleet: Fleet) -> AsyncIterator[Daemon]:
    """A daemon that has learned the fleet as it is, and will not act."""
    async with opened(fleet, changes_things=False) as daemon:
        await daemon.survey.first_audit()
        await daemon.look()
        yield daemon


def require_an_answer(daemon: Daemon) -> None:
    survey = daemon.survey
    agents_are_taken = survey.fleet.agents and not survey.gateway.listening
    if not agents_are_taken and not any(host.connected for host in survey.hosts.values()):
        raise OperationError(
            f"no broker answers. {next(survey.notices()).message} To plan from the file alone, add --offline."
        )


async def preview(daemon: Daemon, margin: float = 1) -> tuple[Plan, Json]:
    """The plan, and its difference from what is live. A fresh overlay is taken if it is lighter by the margin."""
    plan = await daemon.replan(Tidying(margin, compare=True))
    return replace(plan, notices=(*daemon.survey.notices(), *plan.notices)), difference(
        daemon.state.ledger.having(*MAY_FLOW), plan
    )


async def live_plan(fleet: Fleet, *, afresh: bool) -> tuple[Plan, Json, dict[str, str]]:
    """With the state of each broker's table. `afresh` has the solver start over, whatever is live."""
    async with onlooker(fleet) as daemon:
        require_an_answer(daemon)
        plan, change = await preview(daemon, -math.inf if afresh else fleet.tidy.margin)
        return plan, change, {name: str(host.state) for name, host in daemon.survey.hosts.items()}


@contextlib.asynccontextmanager
async def rehearsing(fleet: Fleet) -> AsyncIterator[Daemon]:
    """A daemon that reports instead of acting. It does not listen, so it can run beside one that acts."""
    async with onlooker(fleet) as daemon, task_group() as tasks:
        work = tasks.create_task(_rehearse(daemon))
        try:
            yield daemon
        finally:
            work.cancel()


async def _rehearse(daemon: Daemon) -> None:
    """Reports the change that is due whenever it is another, for ever."""
    told = None
    while True:
        daemon.survey.changed.clear()
        daemon.stock.retake()  # another daemon may be at work
        await daemon.look()
        if (text := difference_text((await preview(daemon))[1])) != told:
            log.info("Dry run. %s", told := text)
        await asyncio.sleep(1)
        await is_set_within(daemon.survey.changed, _LOOK_SECONDS)
