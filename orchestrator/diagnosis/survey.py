"""All that `plan` needs to know of a live fleet. It is plain data, so that a running daemon can pass it on."""

from dataclasses import replace

from pydantic import BaseModel

from bridges.connection import Connection
from bridges.mosquitto.handwritten.summary import Handwritten
from orchestrator.control.evidence.presence import is_in_place
from orchestrator.control.evidence.unaccounted import orphans_in
from orchestrator.control.replanning.inputs import in_use
from orchestrator.control.state.ledger import MAY_FLOW, Phase
from orchestrator.planning.notice import Notice
from orchestrator.planning.view import View
from orchestrator.runtime.daemon import Daemon
from orchestrator.status.fleet_status import FleetStatus


class Survey(BaseModel, frozen=True):
    view: View  # with the connections in use, and without round trips, whose keys JSON cannot hold
    round_trips: list[tuple[tuple[str, str], float]]
    configs: dict[str, Handwritten]
    widened: dict[str, frozenset[str]]
    fitted: dict[str, frozenset[str]] = {}
    notices: list[Notice]
    running: list[Connection]
    orphans: list[str]  # that may be running
    tables: dict[str, str]  # the state of each broker's

    @property
    def whole_view(self) -> View:
        return replace(self.view, round_trips=dict(self.round_trips))


def survey(daemon: Daemon, status: FleetStatus) -> Survey:
    situation = status.situation
    view, observed, ledger = daemon.plans.view(situation), situation.observed, situation.ledger
    live = tuple(connection for connection in in_use(situation) if ledger.phase_of(connection.name) is not Phase.DETOUR)
    demands = {name: monitor.observer.demand for name, monitor in daemon.registry.monitors.items()}
    learned = {name: demands[name].outermost.for_any_fleet_file() for name in view.learned}
    return Survey.model_construct(
        view=replace(view, learned=learned, live=live, round_trips={}),
        round_trips=list(view.round_trips.items()),
        configs={name: host.config for name, host in observed.hosts.items() if host.config},
        widened={name: demand.widened for name, demand in demands.items()},
        fitted={name: demand.fitted for name, demand in demands.items()},
        notices=list(status.broker_notices),
        running=[connection for connection in ledger.having(*MAY_FLOW) if is_in_place(connection, situation)],
        orphans=[orphan.name for orphan in orphans_in(situation) if orphan.may_flow],
        tables={name: str(broker.table) for name, broker in observed.brokers.items()},
    )
