"""What a search for loops must reckon with: a plugin that may be lost, and bridges that we cannot read or stop."""

from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations

from bridges.connection import Connection
from orchestrator.control.evidence.circles import Carried, Hop, Loop, find_loops
from orchestrator.control.evidence.orphans import Orphan
from orchestrator.observe.snapshot import Observed
from orchestrator.planning.packing.holding_back import unmanaged_arcs
from orchestrator.planning.view import UnmanagedBridge


@dataclass(frozen=True)
class Unread:
    """Stands for whatever bridges a broker may have whose host we have not been able to read."""

    broker: str


def possible_loops(
    connections: Sequence[Connection],
    others: Iterable[Carried],
    adopted: Container[Connection],
    renamed: Mapping[str, str],
) -> Mapping[str, Loop]:
    """Plain and routed connections are checked apart, because a message cannot circle through both kinds.

    The plugin drops it when it comes round, and if the plugin is lost, a relay does not pass it on. For the same
    reasons the routes that were found in force are not checked, and need not be trees.
    """
    beside, names = tuple(others), tuple(renamed.items())
    plain = tuple(connection for connection in connections if not connection.routed)
    routed = tuple(connection for connection in connections if connection.routed and connection not in adopted)
    if any(connection.filters for connection in plain):
        opening = (connection for connection in connections if connection.stays_open_without_plugin)
        plain += tuple(connection.carrying(incoming={"#", *connection.incoming}) for connection in opening)
    return {**find_loops(plain, beside, names), **(find_loops(routed, beside, names) if routed else {})}


def beyond_our_control(
    unmanaged: Iterable[UnmanagedBridge], orphans: Iterable[Orphan], observed: Observed
) -> Iterator[Carried]:
    # Beside a hand-written bridge, a second way in the same direction would deliver everything twice.
    for topic_filter, arc in unmanaged_arcs(unmanaged):
        yield from _both_ways(*arc, topic_filter)
    for orphan in orphans:
        for one, other in combinations(orphan.possible_ends(observed), 2) if orphan.may_flow else ():
            yield from _both_ways(orphan, one, other)
    # A broker in our reach reports its bridges. Those out of reach may have bridges to each other.
    for name, broker in observed.brokers.items():
        if not broker.connected and observed.hosts[name].installed is None:
            yield from _both_ways(Unread(name), name, "")


def _both_ways(bridge: object, one: str, other: str, topic_filter: str | None = None) -> list[Carried]:
    return [(Hop(bridge, one, other), topic_filter), (Hop(bridge, other, one), topic_filter)]
