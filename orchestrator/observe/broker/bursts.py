"""Noticing devices that each subscribe to a topic of their own, faster than a route can be made for each."""

from collections.abc import Collection, Iterable, Iterator, Mapping

from bridges.topics.filters import covers
from bridges.topics.widening import with_one_level_open
from orchestrator.planning.notice import Notice
from orchestrator.planning.topics.budget import widened_to_fit
from orchestrator.words import listing, quoted

_CLIENTS, _SECONDS = 16, 5
_MOST_PATTERNS = 10_000


class Bursts:
    def __init__(self) -> None:
        self._recent: dict[str, dict[str, float]] = {}  # for each filter with one level open, when each client came

    def wider_filters(self, client: str, topic_filter: str, now: float) -> list[str]:
        """Takes note of a filter that is new to the broker. Gives those that would serve the clients still to come."""
        if len(self._recent) > _MOST_PATTERNS:
            self._recent.clear()
        found = []
        for pattern in with_one_level_open(topic_filter):
            if pattern == topic_filter or not pattern.strip("+/#"):
                continue
            clients = {name: at for name, at in self._recent.pop(pattern, {}).items() if now - at <= _SECONDS}
            clients[client] = now
            if len(clients) >= _CLIENTS:
                found.append(pattern)
            else:
                self._recent[pattern] = clients
        return found


def explained(
    notices: Iterable[Notice], widened: Mapping[str, Collection[str]], fitted: Mapping[str, Collection[str]], lines: int
) -> Iterator[Notice]:
    """The planner takes a filter that we added for a client's, and warns of it. This gives the true cause instead."""
    wider = {topic_filter for filters in (*widened.values(), *fitted.values()) for topic_filter in filters}
    yield from (
        n
        for n in notices
        if n.code != "wide-filter" or not any(covers(topic_filter, n.channel) for topic_filter in wider)
    )
    yield from widened_to_fit([(broker, want) for broker, wants in fitted.items() for want in wants], lines)
    for broker, filters in widened.items():
        if filters:
            yield Notice(
                "widened-early",
                f"Clients of {broker} subscribe to siblings faster than routes can follow, so for now it gets all of "
                f"{listing(map(quoted, sorted(filters)))}.",
                "That ends after `linger` seconds. To keep it, put the filter in that broker's `subscribes`.",
            )
