"""Signs of a loop that no config shows, such as one through a client that republishes.

A loop shows as one message that comes again and again. So does a sensor that repeats itself, and only a message of
our own on the client's topic could tell the two apart. We never publish there, so this is a reason to warn, not to cut.
"""

import math
from collections import Counter
from collections.abc import Mapping

from bridges.mqtt.message import Message

SAMPLE_SECONDS = 3
_REPEATS = 12
_SAMPLE_MESSAGES = 200  # a loop soon makes up most of the traffic, and a longer sample would slow a busy broker
_BUSY_RATE = _REPEATS / SAMPLE_SECONDS
_ROUND_SECONDS = 30  # between samples that no jump in traffic has called for
_LEAST_GAP_SECONDS = 2


class Sample:
    def __init__(self) -> None:
        self._copies: Counter[tuple[str, int]] = Counter()
        self._size = 0

    def take(self, message: Message) -> None:
        if not self.is_full:
            self._copies[message.topic, hash(message.payload)] += 1
            self._size += 1

    @property
    def is_full(self) -> bool:
        return self._size >= _SAMPLE_MESSAGES

    @property
    def repeating(self) -> frozenset[str]:
        return frozenset(topic for (topic, _), copies in self._copies.items() if copies >= _REPEATS)


class Suspicions:
    """When to sample which broker, and what the last sample of each has shown."""

    def __init__(self) -> None:
        self._sampled_at: dict[str, float] = {}
        self._lowest_rate: dict[str, float] = {}  # since the broker's last sample
        self._repeating: dict[str, frozenset[str]] = {}

    @property
    def topics(self) -> frozenset[str]:
        return frozenset().union(*self._repeating.values())

    def next_to_sample(self, rates: Mapping[str, float], now: float) -> str | None:
        """A broker whose traffic has doubled comes first. Otherwise the busy ones take turns."""
        self._lowest_rate = {name: min(rate, self._lowest_rate.get(name, 0)) for name, rate in rates.items()}
        busy = [name for name, rate in rates.items() if rate >= _BUSY_RATE]
        self._repeating = {name: self._repeating[name] for name in busy if name in self._repeating}
        quiet_for = now - max(self._sampled_at.values(), default=-math.inf)
        due = [name for name in busy if rates[name] > 2 * self._lowest_rate[name] or quiet_for >= _ROUND_SECONDS]
        if not due or quiet_for < _LEAST_GAP_SECONDS:
            return None
        name = min(due, key=lambda name: (self._sampled_at.get(name, -math.inf), -rates[name]))
        self._sampled_at[name], self._lowest_rate[name] = now, rates[name]
        return name

    def record(self, broker: str, sample: Sample) -> None:
        self._repeating[broker] = sample.repeating
