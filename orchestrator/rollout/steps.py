"""From what is live and what is wanted to ordered steps.

Why no prefix of the steps makes a loop: connections that share a topic form one handover, and a handover's new
connections start only after all of its old ones are gone. So the connections that carry any one topic are
always part of the old set or part of the new one, and neither has a cycle.

Why nothing is lost: the new sessions queue from before the old route is drained, and draining follows each
message that was published earlier to its last hop.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass
from enum import StrEnum

from bridges.connection import Connection
from bridges.topics.trie import FilterTrie, merge_overlapping
from orchestrator.rollout.ledger import MAY_FLOW, Ledger, Phase

_UNWANTED: dict[Phase | None, Phase] = {Phase.ARRIVING: Phase.GONE, Phase.STOPPING: Phase.STOPPING}


class Action(StrEnum):
    STAGE = "stage"
    DRAIN = "drain"
    STOP = "stop"
    START = "start"


@dataclass(frozen=True)
class Handover:
    """Changes that share topics, and so succeed or are given up together."""

    old: tuple[Connection, ...]
    new: tuple[Connection, ...]

    @property
    def connections(self) -> tuple[Connection, ...]:
        return self.old + self.new


@dataclass(frozen=True)
class Step:
    action: Action
    connection: Connection
    handover: int
    broker: str = ""  # the end that is staged, or from which a drain's marker is sent
    round: int = 0  # of draining. Steps of one action and round may run together.


def handovers(old: Collection[Connection], new: Collection[Connection]) -> list[Handover]:
    changing = [*old, *new]
    groups = [{index} for index in range(len(changing))]
    for carriers in _carriers(changing).values():
        joined = set().union(*(groups[index] for index in carriers))
        if any(len(groups[index]) < len(joined) for index in carriers):
            for index in joined:
                groups[index] = joined
    distinct = sorted({tuple(sorted(group)) for group in groups})
    return [
        Handover(tuple(changing[i] for i in group if i < len(old)), tuple(changing[i] for i in group if i >= len(old)))
        for group in distinct
    ]


def _carriers(connections: list[Connection]) -> dict[str, set[int]]:
    """Disjoint filters that cover all that the connections carry, each with the connections that carry some of it."""
    by_filter = defaultdict(set)
    for index, connection in enumerate(connections):
        for topic_filter in connection.filters:
            by_filter[topic_filter].add(index)
    return {
        hull: set().union(*map(by_filter.__getitem__, filters))
        for hull, filters in merge_overlapping(by_filter).items()
    }


def begin(
    ledger: Ledger, wanted: Collection[Connection], obstacle: Callable[[Handover], str | None]
) -> tuple[Ledger, list[str]]:
    """Enters the changes that can go ahead, and gives the obstacles to the others.

    A change that is stuck half way joins the handover of its topics, which then takes its place.
    """
    names = {connection.name for connection in wanted}
    old = [each for each in ledger.having(*MAY_FLOW, Phase.ARRIVING) if each.name not in names]
    new = [each for each in wanted if ledger.phase_of(each) is not Phase.LIVE]
    # An unchanged connection takes on its present reasons, for the next time that its file is written.
    moves = {Phase.LIVE: [each for each in wanted if ledger.phase_of(each) is Phase.LIVE]}
    obstacles = []
    for handover in handovers(old, new):
        if found := obstacle(handover):
            obstacles.append(found)
            continue
        for connection in handover.old:
            phase = ledger.phase_of(connection)
            moves.setdefault(_UNWANTED.get(phase, Phase.LEAVING), []).append(connection)
        for connection in handover.new:
            moves.setdefault(Phase.LIVE if ledger.phase_of(connection) in MAY_FLOW else Phase.ARRIVING, []).append(
                connection
            )
    for phase, connections in moves.items():
        ledger = ledger.moved(connections, phase)
    return ledger, obstacles


def under_way(ledger: Ledger) -> list[Handover]:
    return handovers(ledger.having(Phase.LEAVING, Phase.STOPPING), ledger.having(Phase.ARRIVING))


def give_up(ledger: Ledger, handover: Handover) -> Ledger:
    """Back to the old connections, unless some of them may have stopped: then the only way is on."""
    if not handover.old or any(ledger.phase_of(connection) is not Phase.LEAVING for connection in handover.old):
        return ledger
    return ledger.moved(handover.old, Phase.LIVE).moved(handover.new, Phase.GONE)


def steps(ledger: Ledger) -> list[Step]:
    """What finishes every handover in the ledger, from whichever step a crash has left it at."""
    result = []
    for number, handover in enumerate(under_way(ledger)):
        result += [Step(Action.STAGE, c, number, end) for c in handover.new for end in c.ends]
        if leaving := [connection for connection in handover.old if ledger.phase_of(connection) is Phase.LEAVING]:
            order = markers(leaving, ledger.having(Phase.LIVE))
            result += [Step(Action.DRAIN, c, number, source, depth) for depth, c, source in order]
        result += [Step(Action.STOP, connection, number) for connection in handover.old]
        result += [Step(Action.START, connection, number) for connection in handover.new]
    return sorted(result, key=lambda step: (list(Action).index(step.action), step.round))


Hop = tuple[int, str, str]  # a connection's index, its source and its target


def markers(old: Collection[Connection], staying: Iterable[Connection]) -> list[tuple[int, Connection, str]]:
    """Round, connection and source of each marker. A marker is sent after those of every hop that feeds it."""
    touched = FilterTrie(each for connection in old for each in connection.filters)
    connections = [*old, *(connection for connection in staying if touched.overlaps(connection.filters))]
    hops_of = defaultdict(set)
    for index, connection in enumerate(connections):
        for source, target in (connection.ends, connection.ends[::-1]):
            for topic_filter in connection.leaving(source):
                hops_of[topic_filter].add((index, source, target))
    routes = {frozenset().union(*map(hops_of.__getitem__, filters)) for filters in merge_overlapping(hops_of).values()}
    found = {marker for route in routes for marker in _rounds(route, len(old))}
    return [(depth, connections[index], source) for depth, (index, source, _) in sorted(found)]


def _rounds(route: frozenset[Hop], leaving: int) -> Iterator[tuple[int, Hop]]:
    """The hops of one topic's route that lead to a leaving connection, each with the longest chain before it."""
    into = defaultdict(list)
    for hop in sorted(route):
        into[hop[2]].append(hop)
    depths: dict[Hop, int] = {}

    def feeding(hop: Hop) -> list[Hop]:
        return [earlier for earlier in into[hop[1]] if earlier[1] != hop[2]]

    stack = [hop for hop in sorted(route) if hop[0] < leaving]
    entered = set()
    while stack:
        hop = stack[-1]
        if hop not in entered:
            entered.add(hop)
            stack += [earlier for earlier in feeding(hop) if earlier not in entered]
        else:
            depths.setdefault(stack.pop(), 1 + max((depths.get(earlier, 0) for earlier in feeding(hop)), default=-1))
    return ((depth, hop) for hop, depth in depths.items())
