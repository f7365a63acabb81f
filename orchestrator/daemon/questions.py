"""What commands ask about a live fleet. A running daemon answers; without one, the command looks for itself."""

from collections.abc import Iterator
from typing import Literal

from pydantic import BaseModel, Field

from bridges.connection import ID_PREFIX
from orchestrator.daemon.doctor import examine
from orchestrator.daemon.loop import Daemon
from orchestrator.daemon.verifying import verify
from orchestrator.discovery.table import TableState
from orchestrator.rollout.ledger import Phase
from orchestrator.rollout.probes import is_up
from orchestrator.views.summary import Json
from orchestrator.views.trace import Scene, matches, trace
from orchestrator.words import quoted


class Question(BaseModel, extra="forbid"):
    kind: Literal["trace", "verify", "doctor"]
    topic: str = ""
    source: str = ""
    probes: int = Field(20, ge=1, le=1000)


async def answer(daemon: Daemon, question: Question) -> Json:
    live, hosts = daemon.state.ledger.having(Phase.LIVE, Phase.LEAVING), daemon.survey.hosts
    if question.kind == "doctor":
        return await examine(daemon)
    if question.kind == "verify":
        return await verify(live, hosts, question.probes)
    fleet = daemon.survey.fleet
    scene = Scene(
        fleet,
        daemon.view(),
        daemon.plan or await daemon.planner.plan(fleet, daemon.view()),
        live,
        down={each for each in live if not is_up(each, hosts)},
        blind_spots=dict(_blind_spots(daemon, question.topic)),
        waiting_for=daemon.progress.waiting_for,
    )
    return trace(scene, question.topic, question.source)


def _blind_spots(daemon: Daemon, topic: str) -> Iterator[tuple[str, str]]:
    for name, host in daemon.survey.hosts.items():
        ignored = host.demand.rules.ignored.match
        clients = [c for c, each in host.table if ignored(c) and not c.startswith(ID_PREFIX) and matches(each, topic)]
        if not host.connected:
            yield name, f"{name} cannot be reached, so new subscribers there are not known."
        elif host.evidence.lacking:
            yield name, f"{name} is not set up for discovery, so its subscribers are not known; see `doctor`."
        elif clients:
            yield name, f"{quoted(clients[0])} on {name} subscribes to it, but is in `ignore_clients`."
        elif host.state is TableState.INCOMPLETE:
            yield name, f"The table of {name} is incomplete, so an older subscriber there may not be known."
