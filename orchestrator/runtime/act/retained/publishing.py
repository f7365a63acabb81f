"""Publishing retained values without filling a queue, and without overwriting what a client has just published."""

from collections import defaultdict
from collections.abc import AsyncIterator, Collection, Sequence
from itertools import chain

from bridges.connection import Connection
from bridges.limits import BrokerLimits
from bridges.mqtt.message import Message, digest
from bridges.mqtt.protocol import Session
from bridges.mqtt.retained import FILLER_IDS
from orchestrator.control.retained.comparison import Comparison, would_retain
from orchestrator.control.retained.pacing import downstream, in_batches
from orchestrator.runtime.act.probing import flush_rounds, leaving
from orchestrator.runtime.registry import BrokerRegistry
from orchestrator.waiting import all_of

REPAIR_ROUNDS = 6


async def paced(
    batches: Sequence[list[str]], broker: str, connections: Collection[Connection], registry: BrokerRegistry
) -> AsyncIterator[list[str]]:
    """Gives each batch of topics once the route from the broker is empty. A single one need not wait."""
    rounds = list(downstream(broker, chain(*batches), connections)) if len(batches) > 1 else []
    for batch in batches:
        await flush_rounds(rounds, registry)
        yield batch


async def restore(
    topics: Collection[str], compared: Comparison, broker: str, onward: Collection[Connection], registry: BrokerRegistry
) -> None:
    """Publishes the source's value of each topic on one of the two brokers, or a deletion where it has none.

    A topic is passed over if either end no longer has what was compared. We log in with the bridges' account, so a
    value goes only where the access rules would let the bridge take it.
    """
    if not topics:
        return
    way = leaving(compared.connection, compared.source, registry)
    source, target, limits = _Watch(), _Watch(), registry.seen().limits(compared.target) or BrokerLimits()
    async with (
        way.source.connect(FILLER_IDS + way.source.token(), source.on_message) as source.session,
        way.target.connect(FILLER_IDS + way.target.token(), target.on_message) as target.session,
    ):
        async for batch in paced(in_batches(sorted(topics)), broker, onward, registry):
            # The target is watched first, so that no value newer than the source's can reach it unseen.
            await target.watch(batch)
            await source.watch(batch)
            unchanged = (topic for topic in batch if source.holds(topic, compared.offered.get(topic)))
            due = (source.latest(topic) for topic in unchanged if target.holds(topic, compared.held.get(topic)))
            values = [value for value in due if would_retain(limits, value)]
            await (source if broker == compared.source else target).publish(values)


class _Watch:
    """A session that follows a few topics on one broker."""

    session: Session

    def __init__(self) -> None:
        self._topics: list[str] = []
        self._seen: dict[str, list[Message]] = defaultdict(list)

    def on_message(self, message: Message) -> None:
        if message.retained:
            self._seen[message.topic].append(message)

    async def watch(self, topics: list[str]) -> None:
        if self._topics:
            await self.session.unsubscribe(*self._topics)
        self._topics = topics
        self._seen.clear()
        await self.session.subscribe(*topics)
        await self.session.ping()

    def latest(self, topic: str) -> Message:
        return self._seen[topic][-1] if self._seen[topic] else Message(topic, b"", retained=True)

    def holds(self, topic: str, expected: str | None) -> bool:
        """And has had nothing else."""
        return [digest(message.payload) for message in self._seen[topic]] == ([expected] if expected else [])

    async def publish(self, messages: Collection[Message]) -> None:
        """If one overwrites what a client has published an instant before, that is put back."""
        for _ in range(REPAIR_ROUNDS):
            if not messages:
                return
            self._seen.clear()
            await all_of(self.session.send(message._replace(qos=1)) for message in messages)
            await self.session.ping()
            overwritten = ((self._seen[ours.topic][-2:], ours.payload) for ours in messages)
            messages = [
                last[0] for last, ours in overwritten if len(last) == 2 and last[1].payload == ours != last[0].payload
            ]
