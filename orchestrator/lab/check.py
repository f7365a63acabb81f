"""Proving delivery: numbered messages from every broker, before and after the clients' interests shift."""

import asyncio
import logging
import random
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from statistics import median

from bridges.topics.filters import covers, split_shared
from orchestrator.errors import OperationError
from orchestrator.lab.clients import Numbered, Subscriber
from orchestrator.lab.fleet import Lab
from orchestrator.waiting import all_of, until

log = logging.getLogger(__name__)

_FIRST_INTERESTS = {
    "alerts/#": ["fra-1", "iad-1", "sin-1", "gru-1"],
    "alerts/fire": ["iad-2"],
    "orders/eu": ["fra-2", "fra-3", "iad-3"],
    "prices/+/usd": ["iad-2", "sin-2"],
    "prices/gold/#": ["gru-2", "fra-1"],
    "$share/workers/jobs/#": ["sin-3"],
}
_LATER_INTERESTS = (
    ("gru-3", "orders/eu"),
    ("sin-2", "orders/us"),
    ("fra-3", "jobs/print"),
    ("iad-1", "stock/+"),
    ("gru-1", "stock/sin"),
    ("sin-3", "alerts/flood"),
    ("fra-2", "prices/#"),
)
_TOPICS = (
    *("alerts/fire", "alerts/flood", "orders/eu", "orders/us", "jobs/print", "stock/sin"),
    *("prices/gold/usd", "prices/gold/eur", "prices/oil/usd", "unwanted/topic"),
)
_MESSAGES_A_TOPIC = 5
_PATIENCE_SECONDS = 30
MAX_MEDIAN_SECONDS = 2.0


@dataclass
class Tally:
    published: int = 0
    expected: int = 0
    lost: int = 0
    duplicated: int = 0
    disconnected: int = 0
    subscribe_to_message_seconds: list[float] = field(default_factory=list)

    @property
    def median_seconds(self) -> float:
        return median(self.subscribe_to_message_seconds)

    @property
    def passed(self) -> bool:
        return not (self.lost or self.duplicated or self.disconnected) and self.median_seconds <= MAX_MEDIAN_SECONDS

    def add(self, sent: Sequence[Numbered], subscribers: Iterable[Subscriber]) -> None:
        self.published += len(sent)
        for subscriber in subscribers:
            copies = [subscriber.received[message] for message in due(sent, subscriber)]
            self.expected += len(copies)
            self.lost += copies.count(0)
            self.duplicated += sum(copy > 1 for copy in copies)


def due(sent: Iterable[Numbered], subscriber: Subscriber) -> list[Numbered]:
    topic_filter = split_shared(subscriber.topic_filter)[1]
    return [message for message in sent if covers(topic_filter, message[0])]


async def check(lab: Lab) -> Tally:
    tally, addresses = Tally(), lab.addresses
    subscribers = await all_of(
        lab.clients.subscribe(addresses[name], wanted) for wanted, names in _FIRST_INTERESTS.items() for name in names
    )
    rounds = [(await _round(lab, subscribers), list(subscribers))]
    pauses = random.Random(0)
    for name, topic_filter in _LATER_INTERESTS:
        # Mosquitto 2.1 dials on the second, so samples taken back to back would all be in one phase.
        await asyncio.sleep(pauses.random())
        subscriber, seconds = await _time_subscription(lab, name, topic_filter)
        subscribers.append(subscriber)
        tally.subscribe_to_message_seconds.append(seconds)
    rounds.append((await _round(lab, subscribers), subscribers))
    for sent, present in rounds:
        tally.add(sent, present)
    tally.disconnected = lab.clients.disconnected
    return tally


async def _converge(lab: Lab, subscribers: Sequence[Subscriber]) -> None:
    monitors = lab.daemon.registry.monitors.values()

    def is_ready() -> bool:
        known = set().union(*(monitor.observer.demand.filters for monitor in monitors))
        return lab.daemon.converged and known >= {subscriber.topic_filter for subscriber in subscribers}

    await all_of(monitor.settle() for monitor in monitors if monitor.connected)
    if not await until(is_ready, _PATIENCE_SECONDS, 0.05):
        raise OperationError(
            f"the lab did not converge in {_PATIENCE_SECONDS} s: {lab.daemon.verdict.because or 'see its log'}"
        )


async def _round(lab: Lab, subscribers: Sequence[Subscriber]) -> list[Numbered]:
    """Every broker publishes on every topic. A last message each follows, which a duplicate would come before."""

    async def send(times: int) -> list[Numbered]:
        sent = await all_of(
            lab.clients.publish(address, topic) for address in lab.addresses.values() for topic in _TOPICS * times
        )
        awaited = [(subscriber, message) for subscriber in subscribers for message in due(sent, subscriber)]
        await until(
            lambda: all(subscriber.received[message] for subscriber, message in awaited), _PATIENCE_SECONDS, 0.05
        )
        return sent

    await _converge(lab, subscribers)
    log.info("Every broker publishes %d numbered messages.", _MESSAGES_A_TOPIC * len(_TOPICS))
    return await send(_MESSAGES_A_TOPIC - 1) + await send(1)


async def _time_subscription(lab: Lab, name: str, topic_filter: str) -> tuple[Subscriber, float]:
    """The time from subscribing until the first message from a broker in another data center."""
    topic = next(topic for topic in reversed(_TOPICS) if covers(topic_filter, topic))
    source = next(address for other, address in lab.addresses.items() if other[:3] != name[:3])
    subscriber = await lab.clients.subscribe(lab.addresses[name], topic_filter)
    while subscriber.first_at is None and time.monotonic() < subscriber.subscribed_at + _PATIENCE_SECONDS:
        await lab.clients.publish(source, topic)
        await asyncio.sleep(0.02)
    seconds = (subscriber.first_at or time.monotonic()) - subscriber.subscribed_at
    await _converge(lab, [subscriber])
    return subscriber, seconds
