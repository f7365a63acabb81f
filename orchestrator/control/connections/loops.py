"""Which connections could loop, reckoning with bridges that we cannot read or stop."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations

from bridges.connection import Connection
from orchestrator.control.dispatch import CARRIERS
from orchestrator.control.evidence.circles import Carried, Hop, Loop, find_loops
from orchestrator.control.evidence.presence import is_stopped
from orchestrator.control.evidence.unaccounted import orphans_in
from orchestrator.control.state.ledger import MAY_FLOW, Phase
from orchestrator.control.state.situation import Situation, derived
from orchestrator.control.state.wanted import Wanted
from orchestrator.planning.packing.holding_back import unmanaged_arcs
from orchestrator.planning.view import UnmanagedBridge


@dataclass(frozen=True)
class Unread:
    """Stands for whatever bridges a broker may have whose host we have not been able to read."""

    broker: str


@derived
def unsafe(situation: Situation) -> Mapping[str, Loop]:
    """The connections that could loop if all ran that the ledger allows to, and all that we cannot rule out."""
    ledger = situation.ledger
    gone = {connection for connection in ledger.having(Phase.STOPPING) if is_stopped(connection, situation)}
    allowed = [connection for connection in ledger.having(*MAY_FLOW) if connection not in gone]
    return _loops(allowed, _beyond_our_control(situation.observed.unmanaged, situation), situation)


@derived
def unsafe_in_plan(situation: Situation) -> Mapping[str, Loop]:
    """The same, for when the plan has been carried out."""
    wanted = situation.target or Wanted()
    staying = [bridge for bridge in situation.observed.unmanaged if bridge not in wanted.take_over]
    return _loops(list(wanted.connections.values()), _beyond_our_control(staying, situation), situation)


@derived
def looping(situation: Situation) -> Mapping[str, Loop]:
    """The connections that are proven to loop: they run, and we have read every bridge of the loop."""
    observed, doubted = situation.observed, (situation.ledger[name].connection for name in sorted(unsafe(situation)))
    if not (running := list(filter(situation.is_confirmed, filter(observed.is_running, doubted)))):
        return {}
    return _loops(running, ((Hop(*arc), carried) for carried, arc in unmanaged_arcs(observed.unmanaged)), situation)


def _loops(connections: Sequence[Connection], others: Iterable[Carried], situation: Situation) -> Mapping[str, Loop]:
    """Each carrier is searched apart, because a message cannot circle through connections of two."""
    beside, names, found = tuple(others), tuple(situation.observed.renamed.items()), dict[str, Loop]()
    for carrier in CARRIERS:
        if own := carrier.may_circle(connections, situation.ledger.adopted):
            found = {**find_loops(own, beside, names), **found}
    # A link's two one-way connections are searched as one, so what is found holds for both.
    halves = [connection for connection in connections if connection.is_one_way] if found else []
    by_link = {half.link: found[half.name] for half in halves if half.name in found}
    return found | {half.name: by_link[half.link] for half in halves if half.link in by_link}


def _beyond_our_control(unmanaged: Iterable[UnmanagedBridge], situation: Situation) -> Iterator[Carried]:
    observed = situation.observed
    # Beside a hand-written bridge, a second way in the same direction would deliver everything twice.
    for topic_filter, arc in unmanaged_arcs(unmanaged):
        yield from _both_ways(*arc, topic_filter)
    for orphan in orphans_in(situation):
        for one, other in combinations(orphan.possible_ends(observed), 2) if orphan.may_flow else ():
            yield from _both_ways(orphan, one, other)
    # A broker in our reach reports its bridges. Those out of reach may have bridges to each other.
    for name, broker in observed.brokers.items():
        if not broker.connected and observed.hosts[name].installed is None:
            yield from _both_ways(Unread(name), name, "")


def _both_ways(bridge: object, one: str, other: str, topic_filter: str | None = None) -> list[Carried]:
    return [(Hop(bridge, one, other), topic_filter), (Hop(bridge, other, one), topic_filter)]
