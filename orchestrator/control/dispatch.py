"""Which carrier each connection has. The planner chooses that for each link."""

from bridges.connection import Connection
from orchestrator.control.plain.carrier import PlainCarrier
from orchestrator.control.plugin.carrier import PluginCarrier
from orchestrator.control.state.carrier import Carrier
from orchestrator.control.state.situation import Situation, derived

CARRIERS: tuple[type[Carrier], ...] = PluginCarrier, PlainCarrier


@derived
def carriers_in(situation: Situation) -> tuple[Carrier, ...]:
    return tuple(kind(situation) for kind in CARRIERS)


def carrier_of(connection: Connection, situation: Situation) -> Carrier:
    return next(carrier for carrier in carriers_in(situation) if carrier.carries(connection))


def as_in_force(connection: Connection, situation: Situation) -> Connection:
    return carrier_of(connection, situation).as_in_force(connection)


@derived
def planned_carriers(situation: Situation) -> tuple[Carrier, ...]:
    planned = situation.target.connections.values() if situation.target else ()
    return tuple(carrier for carrier in carriers_in(situation) if any(map(carrier.carries, planned)))
