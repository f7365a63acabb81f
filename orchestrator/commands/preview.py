"""`plan` and `run --dry-run`: the control loop, reading the fleet and changing nothing."""

import asyncio
import contextlib
import logging
import math
from collections.abc import AsyncIterator, Callable
from dataclasses import replace
from typing import NamedTuple

from orchestrator.commands.opening import first_look, opened
from orchestrator.control.evidence.presence import is_in_place
from orchestrator.control.plugin.eligibility import why_not_routed
from orchestrator.control.state.ledger import MAY_FLOW
from orchestrator.control.state.wanted import Wanted
from orchestrator.diagnosis.reading import status_of
from orchestrator.diagnosis.survey import Survey, survey
from orchestrator.errors import OperationError
from orchestrator.fleet.model import Fleet
from orchestrator.observe.broker.bursts import explained
from orchestrator.observe.snapshot import Observed
from orchestrator.planning.notice import Notice
from orchestrator.planning.plan import Plan, make_plan
from orchestrator.planning.report.advice import advice
from orchestrator.planning.report.capacity import small_windows
from orchestrator.planning.view import Tidying, View
from orchestrator.runtime.daemon import Daemon
from orchestrator.views.difference import difference, difference_text
from orchestrator.views.summary import Json
from orchestrator.waiting import in_background
from orchestrator.words import listing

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
    """Brokers behind agents are exempt, because their agents may be slow to dial."""
    if not daemon.fleet.agents and not any(monitor.connected for monitor in daemon.registry.monitors.values()):
        first = status_of(daemon).broker_notices[0]
        raise OperationError(f"no broker answers. {first.message} To plan from the file alone, add --offline.")


async def preview(daemon: Daemon, margin: float = 1, *, take_over: bool = False) -> Preview:
    """A fresh overlay takes the place of the one in use if it is lighter by the margin."""
    status = status_of(daemon)
    seen = survey(daemon, status)
    # Bridges to other services stay, and are still kept clear of.
    going = tuple(
        bridge for bridge in seen.view.unmanaged if take_over and daemon.fleet.brokers.keys() & set(bridge.peers)
    )
    staying = tuple(bridge for bridge in seen.view.unmanaged if bridge not in going)
    view = replace(seen.whole_view, unmanaged=staying, tidying=Tidying(margin, compare=True))
    plan, wanted = await daemon.plans.make(view, status.situation)
    plan = replace(plan, notices=(*seen.notices, *plan.notices))
    return Preview(plan, _difference(seen, plan), replace(wanted, take_over=going), view)


async def look(fleet: Fleet) -> Survey:
    async with read_only(fleet) as daemon:
        require_an_answer(daemon)
        return survey(daemon, status_of(daemon))


def live_plan(fleet: Fleet, seen: Survey, on_stage: Callable[[str], None], *, afresh: bool) -> tuple[Plan, Json]:
    """`afresh` has the solver start over, whatever is live.

    The survey may be that of a daemon whose fleet file is an earlier one, with other brokers and settings.
    """
    view, listed = seen.whole_view, fleet.brokers.keys()
    view = replace(
        view,
        learned={name: filters for name, filters in view.learned.items() if name in listed},
        versions={name: version for name, version in view.versions.items() if name in listed},
        routers=frozenset() if why_not_routed(fleet, Observed()) else view.routers,
        tidying=Tidying(-math.inf if afresh else fleet.tidy.margin, compare=True),
    )
    plan = make_plan(fleet, view, on_stage)
    planned = explained(plan.notices, seen.widened, seen.fitted, fleet.limits.topic_lines)
    notices = [*seen.notices, *planned, *advice(seen.configs, view.versions, fleet)]
    notices += small_windows(plan, view, seen.configs)
    if unknown := sorted(listed - seen.tables.keys()):
        problem = f"The running daemon does not watch {listing(unknown)} yet, so only `subscribes` counts there."
        notices.insert(0, Notice("not-watched", problem, "Send it SIGHUP to put this fleet file in force."))
    return replace(plan, notices=tuple(notices)), _difference(seen, plan)


def _difference(seen: Survey, plan: Plan) -> Json:
    planned = {connection.name for connection in plan.connections}
    return difference(seen.running, plan, len(set(seen.orphans) - planned))


@contextlib.asynccontextmanager
async def dry_run(fleet: Fleet) -> AsyncIterator[Daemon]:
    """A daemon that reports instead of acting. It does not listen, so it can run beside one that acts."""
    async with read_only(fleet) as daemon, in_background(_report_changes(daemon)):
        yield daemon


async def _report_changes(daemon: Daemon) -> None:
    basis, told = None, None
    while True:
        now = daemon.situation()
        in_place = [connection for connection in now.ledger.having(*MAY_FLOW) if is_in_place(connection, now)]
        if basis != (basis := (daemon.fleet, daemon.plans.view(now), in_place)):
            shown = await preview(daemon)
            daemon.progress.planned(shown.plan, (), now.now)
            if (text := difference_text(shown.difference)) != told:
                log.info("Dry run. %s", told := text)
        await asyncio.sleep(_LOOK_SECONDS)
