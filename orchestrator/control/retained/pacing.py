"""Retained values share the bridges' queues with clients' messages, and must leave room for those."""

import math
from collections.abc import Collection, Iterable, Iterator

from bridges.connection import Connection
from bridges.topics.trie import FilterTrie
from orchestrator.control.state.actions import End
from orchestrator.observe.snapshot import HostState

TOPICS_AT_ONCE = 100  # so that all the copies that run at a time fit into Mosquitto's default queue
_MOST_AT_ONCE, _SHARE_OF_A_QUEUE = 2_500, 0.4


def _queue_limit(host: HostState) -> float:
    return (host.config.queue_limit or math.inf) if host.config else 1_000


def may_overflow(values: int, host: HostState) -> bool:
    """Whether so many could fill a queue on its broker, of which other messages may take half."""
    return _queue_limit(host) <= 2 * values


def room_in_queues(hosts: Iterable[HostState]) -> int:
    """How many values may be under way at once, where copies share that."""
    return int(min((_MOST_AT_ONCE, *(_SHARE_OF_A_QUEUE * _queue_limit(host) for host in hosts))))


def in_batches(topics: Iterable[str], room: float = math.inf, most: int = TOPICS_AT_ONCE) -> list[list[str]]:
    """`room` is for the topics of one batch in one packet."""
    batches, size = list[list[str]](), 0
    for topic in topics:
        if not batches or len(batches[-1]) == most or size + len(topic.encode()) > room:
            batches.append([])
            size = 0
        batches[-1].append(topic)
        size += len(topic.encode()) + 3
    return batches


def downstream(broker: str, topics: Iterable[str], connections: Collection[Connection]) -> Iterator[list[End]]:
    """The hops that take any of the topics away from the broker, the nearest first."""
    wanted, reached, front = FilterTrie(topics), {broker}, {broker}
    while hops := [
        (connection, source)
        for connection in connections
        for source in connection.ends
        if source in front
        and connection.other_end(source) not in reached
        and wanted.overlaps(connection.leaving(source))
    ]:
        yield hops
        reached |= (front := {connection.other_end(source) for connection, source in hops})


def carrying(filters: Iterable[str], connections: Iterable[Connection]) -> list[Connection]:
    wanted = FilterTrie(filters)
    return [connection for connection in connections if wanted.overlaps(connection.filters)]
