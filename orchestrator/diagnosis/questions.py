"""What commands ask about a live fleet. A running daemon answers; without one, the command looks for itself."""

from collections.abc import Iterator
from typing import Literal

from pydantic import BaseModel, Field

from bridges.connection import ID_PREFIX
from orchestrator.control.ledger import Phase
from orchestrator.diagnosis.acl import AccessCheck
from orchestrator.diagnosis.doctor import examine
from orchestrator.diagnosis.verify import verify
from orchestrator.observe.table import TableState
from orchestrator.runtime.daemon import Daemon
from orchestrator.views.summary import Json
from orchestrator.views.trace import Scene, matches, trace
from orchestrator.words import quoted


class Question(BaseModel, extra="forbid"):
    kind: Literal["trace", "verify", "doctor"]
    topic: str = ""
    source: str = ""
    probes: int = Field(20, ge=1, le=1000)


async def answer(daemon: Daemon, question: Question) -> Json:
    situation = daemon.situation()
    live = situation.ledger.having(Phase.LIVE, Phase.LEAVING)
    if question.kind == "doctor":
        return await examine(daemon)
    access = AccessCheck(daemon.fleet, situation.observed)
    if question.kind == "verify":
        return await verify(live, daemon.registry, access, question.probes)
    view = daemon.plans.view(situation)
    scene = Scene(
        daemon.fleet,
        view,
        daemon.plans.plan or (await daemon.plans.make(view, situation))[0],
        [each for each in live if situation.is_in_place(each)],
        down={each for each in live if not situation.observed.is_up(each)},
        refused={
            (each, end): str(refusal)
            for each in live
            for end in each.ends
            for refusal in access.refusals(each, end, question.topic)
        },
        blind_spots=dict(_blind_spots(daemon, question.topic)),
        waiting_for=daemon.progress.waiting_for,
    )
    return trace(scene, question.topic, question.source)


def _blind_spots(daemon: Daemon, topic: str) -> Iterator[tuple[str, str]]:
    for name, monitor in daemon.registry.monitors.items():
        seen = monitor.observer
        ignored = seen.demand.rules.ignored.match
        clients = [c for c, each in seen.table if ignored(c) and not c.startswith(ID_PREFIX) and matches(each, topic)]
        if not seen.connected:
            yield name, f"{name} cannot be reached, so new subscribers there are not known."
        elif seen.evidence.lacking:
            yield name, f"{name} is not set up for discovery, so its subscribers are not known; see `doctor`."
        elif clients:
            yield name, f"{quoted(clients[0])} on {name} subscribes to it, but is in `ignore_clients`."
        elif seen.table_state is TableState.INCOMPLETE:
            yield name, f"The table of {name} is incomplete, so an older subscriber there may not be known."
