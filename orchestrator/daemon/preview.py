"""The plan that the daemon would make now, made without changing anything."""

from dataclasses import replace

from orchestrator.daemon.survey import Survey
from orchestrator.errors import OperationError
from orchestrator.fleet.model import Fleet
from orchestrator.planning.plan import Plan, make_plan
from orchestrator.rollout import recovery
from orchestrator.rollout.state import State
from orchestrator.waiting import task_group


async def live_plan(fleet: Fleet) -> tuple[Plan, dict[str, str]]:
    """The plan, and the state of each broker's table."""
    state = State(fleet.state_dir)
    async with task_group() as tasks:
        survey = Survey(fleet, state, tasks, lambda: None)
        await survey.first_contact()
        if not any(host.connected for host in survey.hosts.values()):
            problem = next(survey.notices()).message
            raise OperationError(f"no broker answers. {problem} To plan from the file alone, add --offline.")
        state.ledger = recovery.adopted(state.ledger, await recovery.installed_on(survey.hosts.values()))
        await survey.first_audit()
        await survey.hold_routes(state.ledger)
        view, notices = survey.view(state.ledger), tuple(survey.notices())
        tables = {name: str(host.state) for name, host in survey.hosts.items()}
        survey.close()
    plan = make_plan(fleet, view)
    return replace(plan, notices=notices + plan.notices), tables
