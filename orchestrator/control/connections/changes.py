"""What differs between the ledger and the plan, grouped into handovers."""

from collections.abc import Mapping
from functools import lru_cache

from bridges.connection import Connection
from orchestrator.control.dispatch import CARRIERS
from orchestrator.control.evidence.outages import is_abandoned
from orchestrator.control.evidence.presence import works
from orchestrator.control.state.handover import Handover
from orchestrator.control.state.ledger import MAY_FLOW, Phase
from orchestrator.control.state.situation import Situation, derived


@derived
def difference(situation: Situation) -> list[Handover]:
    """What is left to do, with the handovers that are under way."""
    if not situation.target:
        return []
    wanted, ledger = situation.target.connections, situation.ledger
    unwanted = (connection for connection in ledger.having(*MAY_FLOW, Phase.ARRIVING) if connection.name not in wanted)
    old = tuple(connection for connection in unwanted if not _is_emptying(connection, situation))
    # A plan keeps the connections that could not be stopped. If one has gone since, it is not started again: an agent
    # may have made it up, and would be sent the peer's password.
    gone = {name for name in situation.target.frozen if ledger.phase_of(name) not in MAY_FLOW}
    new = (wanted[name] for name in wanted if ledger.phase_of(name) is not Phase.LIVE and name not in gone)
    return handovers(old, tuple(new))


def _is_emptying(connection: Connection, situation: Situation) -> bool:
    return bool(connection.stranded) and not works(connection, situation) and not is_abandoned(connection, situation)


@derived
def under_way(situation: Situation) -> Mapping[Handover, None]:
    """An ordered set."""
    ledger = situation.ledger
    return dict.fromkeys(handovers(ledger.having(Phase.LEAVING, Phase.STOPPING), ledger.having(Phase.ARRIVING)))


@lru_cache(maxsize=8)
def handovers(old: tuple[Connection, ...], new: tuple[Connection, ...]) -> list[Handover]:
    """As many as the carriers allow, so that one that has to wait holds up as little as may be."""
    changing = [*old, *new]
    place, groups = (
        {connection: index for index, connection in enumerate(changing)},
        [{i} for i in range(len(changing))],
    )
    for tied in (tied for carrier in CARRIERS for tied in carrier.ties(old, new)):
        joined = set().union(*(groups[place[connection]] for connection in tied))
        for index in joined if len(joined) > len(groups[min(joined)]) else ():
            groups[index] = joined
    return [
        Handover(tuple(changing[i] for i in group if i < len(old)), tuple(changing[i] for i in group if i >= len(old)))
        for group in sorted({tuple(sorted(group)) for group in groups})
    ]


def can_turn_back(handover: Handover, situation: Situation) -> bool:
    return all(situation.ledger.phase_of(connection.name) is Phase.LEAVING for connection in handover.old)


def takes_over(handover: Handover, situation: Situation) -> bool:
    """Whether it replaces hand-written bridges. To turn back would drop what those no longer carry."""
    return any(situation.ledger[connection.name].takes_over for connection in handover.new)


def as_planned(connection: Connection, situation: Situation) -> Connection:
    """The plan's copy has the present reasons, for the comments in the broker's file."""
    return situation.wanted.connections.get(connection.name, connection) if situation.wanted else connection
