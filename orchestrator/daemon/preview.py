"""The plan that the daemon would make now, made without changing anything."""

import math
from dataclasses import replace

from orchestrator.daemon.service import opened
from orchestrator.errors import OperationError
from orchestrator.fleet.model import Fleet
from orchestrator.planning.plan import Plan
from orchestrator.planning.view import Tidying


async def live_plan(fleet: Fleet, *, afresh: bool) -> tuple[Plan, dict[str, str]]:
    """The plan, and the state of each broker's table. `afresh` has the solver start over, whatever is live."""
    async with opened(fleet, changes_things=False) as daemon:
        survey = daemon.survey
        if not any(host.connected for host in survey.hosts.values()):
            problem = next(survey.notices()).message
            raise OperationError(f"no broker answers. {problem} To plan from the file alone, add --offline.")
        await survey.first_audit()
        await daemon.look()
        plan = await daemon.replan(Tidying(margin=-math.inf if afresh else 1))
        tables = {name: str(host.state) for name, host in survey.hosts.items()}
        return replace(plan, notices=(*survey.notices(), *plan.notices)), tables
