"""Keeping the bridge files short: Mosquitto serves nobody while it reads one."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence

from bridges.connection import Connection
from bridges.topics.filters import intersect
from bridges.topics.widening import coarsen
from orchestrator.planning.network import Network
from orchestrator.planning.notice import Notice
from orchestrator.planning.topics.interest import Interest
from orchestrator.planning.topics.zones import entry_around
from orchestrator.words import listing, quoted

_FILTERS_A_BROKER = 20  # a large fleet may have this many distinct filters a broker, whatever the budget
_REMEDY = "Declare `publishes`, give the devices of one broker a common prefix, or raise `limits.topic_lines`."


def most_lines(connections: Iterable[Connection]) -> int:
    """The topic lines of the broker that has the most."""
    lines: Counter[str] = Counter()
    for connection in connections:
        lines[connection.owner] += connection.topic_lines
    return max(lines.values(), default=0)


def most_distinct_filters(lines: int, brokers: int) -> int:
    return max(lines, _FILTERS_A_BROKER * brokers)


def widened_to_fit(widened: Collection[tuple[str, str]], lines: int) -> Iterator[Notice]:
    """`widened` has each broker with each wider filter that it gets."""
    if widened:
        brokers = listing(sorted({name for name, _ in widened}))
        wider = listing(map(quoted, sorted({want for _, want in widened})))
        yield Notice(
            "widened-to-fit",
            f"To stay within {lines} topic lines a broker, filters wanted on {brokers} are carried as "
            f"{wider}, which brings those brokers more than they asked for.",
            _REMEDY,
        )


class Budget:
    """Widens the brokers' wants in place, those of the brokers that have the most first."""

    def __init__(self, interests: Sequence[Interest], network: Network, lines: int) -> None:
        self._interests, self._network, self._lines = interests, network, lines
        self._given = {
            (interest.entry, node): wants for interest in interests for node, wants in interest.wants.items()
        }
        # What cannot fit is widened before any time is spent on routing it.
        most = most_distinct_filters(lines, len(network.names))
        while (distinct := self._distinct()) > most and self._shrink(most / distinct):
            pass

    def tighten(self, connections: Iterable[Connection]) -> bool:
        """Whether they were too many, and wants could be widened for another try."""
        worst = most_lines(connections)
        return worst > self._lines and self._shrink(0.9 * self._lines / worst)

    def notices(self, connections: Iterable[Connection]) -> Iterator[Notice]:
        widened = {
            (self._network.names[node], want)
            for interest in self._interests
            for node, wants in interest.wants.items()
            for want in wants - self._given[interest.entry, node]
        }
        yield from widened_to_fit(widened, self._lines)
        if most_lines(connections) > self._lines:
            yield Notice("over-budget", f"No widening brings every broker within {self._lines} topic lines.", _REMEDY)

    def _distinct(self) -> int:
        return sum(len(set().union(*interest.wants.values())) for interest in self._interests)

    def _shrink(self, ratio: float) -> bool:
        sizes = sorted(len(wants) for interest in self._interests for wants in interest.wants.values())
        if not sizes or sizes[-1] == 1:
            return False
        most = min(_fair_share(sizes, ratio * sum(sizes)), sizes[-1] - 1)
        for interest in self._interests:
            for node, wants in interest.wants.items():
                if len(wants) > most:
                    interest.wants[node] = _coarsened(wants, most, interest)
        return sum(len(wants) for interest in self._interests for wants in interest.wants.values()) < sum(sizes)


def _coarsened(wants: set[str], most: int, interest: Interest) -> set[str]:
    if len(interest.shared) == 1:
        return coarsen(wants, most, interest.entry)
    by_entry = defaultdict(list)
    for want in wants:
        by_entry[intersect(entry_around(want, interest.shared), interest.entry) or want].append(want)
    return coarsened(by_entry, most)


def coarsened(by_entry: Mapping[str, Collection[str]], most: int) -> set[str]:
    """None is widened beyond its entry of the share list, so each entry that has wants keeps at least one."""
    total = sum(map(len, by_entry.values()))
    return set().union(*(coarsen(own, most * len(own) // total, entry) for entry, own in by_entry.items()))


def _fair_share(ascending: Sequence[int], total: float) -> int:
    """The largest cap under which the sizes add up to no more than the total."""
    for index, size in enumerate(ascending):
        if size * (len(ascending) - index) > total:
            return max(1, int(total / (len(ascending) - index)))
        total -= size
    return ascending[-1]
