"""Retained values that we publish share the bridges' queues with clients' messages, and must leave room for those."""

from collections.abc import AsyncIterator, Collection, Iterator, Sequence

from bridges.connection import Connection
from bridges.topics.trie import FilterTrie
from orchestrator.control.state.actions import End
from orchestrator.runtime.act.probes import flush_round
from orchestrator.runtime.registry import BrokerRegistry

TOPICS_AT_ONCE = 100  # so that all the copies that run at a time fit into Mosquitto's default queue


async def paced(
    batches: Sequence[list[str]], broker: str, connections: Collection[Connection], registry: BrokerRegistry
) -> AsyncIterator[list[str]]:
    """Gives each batch of topics once the route from the broker is empty. A single one need not wait."""
    if len(batches) > 1:
        rounds = list(downstream(broker, [topic for batch in batches for topic in batch], connections))
    for batch in batches:
        for hops in rounds if len(batches) > 1 else ():
            await flush_round(hops, registry)
        yield batch


def downstream(broker: str, topics: Collection[str], connections: Collection[Connection]) -> Iterator[list[End]]:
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


def in_batches(topics: Collection[str]) -> list[list[str]]:
    ordered = sorted(topics)
    return [ordered[start : start + TOPICS_AT_ONCE] for start in range(0, len(ordered), TOPICS_AT_ONCE)]
