"""Which connections carry traffic. Replacing one doubles or drops a few messages, so housekeeping spares those."""

import asyncio
import math
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable

from bridges.connection import Connection
from bridges.mqtt.message import Message
from bridges.mqtt.protocol import MqttError
from bridges.topics.filters import split_shared
from bridges.topics.trie import FilterTrie, merge_overlapping
from orchestrator.control.state.ledger import Phase
from orchestrator.runtime.store import Store
from orchestrator.runtime.watch.monitor import BrokerMonitor
from orchestrator.waiting import all_of, is_set_within

_SAMPLE_SECONDS = 3
_SAMPLE_MESSAGES = 100
_BUSY_SECONDS = 30  # for which a filter that was seen to be busy is not sampled again


class Activity:
    def __init__(self, monitor: Callable[[str], BrokerMonitor | None], store: Store) -> None:
        self._monitor, self._store = monitor, store
        self.may_wait = False  # a command that does one rollout cannot wait for a quiet moment
        self.may_sample = True
        self._seen_at: dict[tuple[str, str], float] = {}  # by broker and filter

    def known_busy(self, connections: Iterable[Connection]) -> frozenset[str]:
        """By the samples so far. One that is down counts too, for it may hold a queue."""
        return frozenset(connection.name for connection in connections if self._is_busy(connection, connection.filters))

    async def sample(self, connections: Iterable[Connection], ignoring: FilterTrie | None = None) -> None:
        """Whatever crosses a connection is published on its owner, on the way in or out."""
        now, by_owner = asyncio.get_running_loop().time(), defaultdict[str, set[str]](set)
        self._seen_at = {key: moment for key, moment in self._seen_at.items() if now < moment + _BUSY_SECONDS}
        for connection in connections if self.may_sample else ():
            if not self._is_busy(connection, filters := _without(connection.filters, ignoring)):
                by_owner[connection.owner].update(filters)
        await all_of(self._sample(owner, filters) for owner, filters in by_owner.items() if filters)

    async def shielded(self, expired: Collection[str]) -> set[str]:
        """The expired subscriptions whose removal would replace a connection that is busy with other topics."""
        if not self.may_wait:
            return set()
        going = FilterTrie(split_shared(subscription)[1] for subscription in expired)
        plain = (connection for connection in self._store.ledger.having(Phase.LIVE) if not connection.routed)
        shared = [connection for connection in plain if going.overlaps(connection.filters)]
        await self.sample(shared, going)
        busy = (connection for connection in shared if self._is_busy(connection, _without(connection.filters, going)))
        carried = FilterTrie(topic_filter for connection in busy for topic_filter in connection.filters)
        return {subscription for subscription in expired if carried.overlaps([split_shared(subscription)[1]])}

    def _is_busy(self, connection: Connection, filters: Collection[str]) -> bool:
        owner = self._monitor(connection.owner)
        if not (owner and owner.observer.bridges.up.get(connection.name)):
            return bool(filters)
        since = asyncio.get_running_loop().time() - _BUSY_SECONDS
        return any(self._seen_at.get((connection.owner, topic_filter), -math.inf) > since for topic_filter in filters)

    async def _sample(self, owner: str, filters: set[str]) -> None:
        """A flood on one filter ends a sample early, so the others are then sampled without it."""
        monitor, is_cut_short = self._monitor(owner), True
        while monitor and filters and is_cut_short:
            try:
                topics, is_cut_short = await _topics_seen(monitor, merge_overlapping(sorted(filters)).keys())
                trie = FilterTrie(filters)
                busy = {topic_filter for topic in topics for topic_filter in trie.overlapping(topic)}
            except MqttError:
                busy = set()
            # Where nothing can be told, all is taken to be busy.
            busy = busy or (filters if is_cut_short else set())
            self._seen_at.update(((owner, topic_filter), asyncio.get_running_loop().time()) for topic_filter in busy)
            filters = filters - busy


def _without(filters: Collection[str], ignored: FilterTrie | None) -> Collection[str]:
    return (
        filters
        if ignored is None
        else [topic_filter for topic_filter in filters if not ignored.overlaps([topic_filter])]
    )


async def _topics_seen(monitor: BrokerMonitor, filters: Collection[str]) -> tuple[set[str], bool]:
    topics, full = list[str](), asyncio.Event()

    def take(message: Message) -> None:
        topics.append(message.topic)
        if len(topics) >= _SAMPLE_MESSAGES:
            full.set()

    async with monitor.connect(monitor.reader_id(), take) as session:
        await session.subscribe(*filters, qos=0, retained=False)
        is_full = await is_set_within(full, _SAMPLE_SECONDS)
    return set(topics), is_full
