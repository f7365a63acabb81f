"""What commands ask about a live fleet. A running daemon answers; without one, the command looks for itself."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Literal

from pydantic import BaseModel, Field

from bridges.connection import ID_PREFIX, Connection
from orchestrator.control.dispatch import as_in_force
from orchestrator.control.evidence.presence import is_in_place
from orchestrator.control.state.ledger import Phase
from orchestrator.diagnosis.doctor import examine
from orchestrator.diagnosis.reading import status_of
from orchestrator.diagnosis.survey import survey
from orchestrator.diagnosis.verify import verify
from orchestrator.observe.access import AccessCheck
from orchestrator.observe.broker.table import TableState
from orchestrator.runtime.daemon import Daemon
from orchestrator.status.plugin.routes import as_reported
from orchestrator.views.summary import Json
from orchestrator.views.trace import Scene, matches, trace
from orchestrator.waiting import all_of
from orchestrator.words import quoted


class Question(BaseModel, extra="forbid"):
    kind: Literal["trace", "verify", "doctor", "survey"]
    topic: str = ""
    source: str = ""
    probes: int = Field(20, ge=1, le=1000)


async def answer(daemon: Daemon, question: Question) -> Json:
    if question.kind in ("doctor", "verify"):
        await all_of(monitor.rest.rouse() for monitor in daemon.registry.monitors.values())
    situation = daemon.situation()
    live = situation.ledger.having(Phase.LIVE, Phase.LEAVING)
    if question.kind == "doctor":
        return await examine(daemon)
    if question.kind == "survey":
        return survey(daemon, status_of(daemon)).model_dump(mode="json")
    access = AccessCheck(daemon.fleet, situation.observed)
    if question.kind == "verify":
        live = tuple(as_in_force(connection, situation) for connection in live)
        return await verify(live, daemon.registry, access, situation.observed.is_up, question.probes)
    view = daemon.plans.view(situation)
    running = [connection for connection in live if is_in_place(connection, situation)]
    in_force = as_reported(running, situation)
    scene = Scene(
        daemon.fleet,
        replace(view, learned={name: daemon.registry.monitors[name].observer.demand.filters for name in view.learned}),
        daemon.plans.plan or (await daemon.plans.make(view, situation))[0],
        [_common(connection, in_force[connection]) if connection in in_force else connection for connection in running],
        in_force.values(),
        down={connection.name for connection in live if not situation.observed.is_up(connection)},
        refused={
            (connection.name, end): str(refusal)
            for connection in (in_force.get(other, other) for other in live)
            for end in connection.ends
            for refusal in access.refusals(connection, end, question.topic)
        },
        blind_spots=dict(_blind_spots(daemon, question.topic)),
        waiting_for=daemon.progress.waiting_for,
    )
    return trace(scene, question.topic, question.source)


def _common(one: Connection, other: Connection) -> Connection:
    return one.carrying(*(set(one.leaving(end)).intersection(other.leaving(end)) for end in one.ends))


def _blind_spots(daemon: Daemon, topic: str) -> Iterator[tuple[str, str]]:
    for name, monitor in daemon.registry.monitors.items():
        seen = monitor.observer
        ignored = seen.demand.rules.ignored.match
        clients = [
            client
            for client, topic_filter in seen.discovery.table
            if ignored(client) and not client.startswith(ID_PREFIX) and matches(topic_filter, topic)
        ]
        if not seen.connected:
            yield name, f"{name} cannot be reached, so new subscribers there are not known."
        elif seen.discovery.evidence.lacking:
            yield name, f"{name} is not set up for discovery, so its subscribers are not known; see `doctor`."
        elif clients:
            yield name, f"{quoted(clients[0])} on {name} subscribes to it, but is in `ignore_clients`."
        elif seen.discovery.state is TableState.INCOMPLETE:
            yield name, f"The subscription table of {name} is incomplete; see `status`."
