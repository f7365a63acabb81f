"""The lab's clients: every broker publishes a little, and subscribers come and go."""

import asyncio
import random

from orchestrator.lab.clients import Subscriber
from orchestrator.lab.fleet import Lab

TOPICS = (
    "alerts/fire",
    "alerts/flood",
    "orders/eu",
    "orders/us",
    "prices/gold",
    "prices/oil",
    "stock/fra",
    "stock/sin",
)
_FILTERS = (*TOPICS, "alerts/#", "prices/+")
_SUBSCRIBERS = 40
_SHIFT_SECONDS = 10
_MESSAGES_A_SECOND = 20


class Crowd:
    def __init__(self, lab: Lab) -> None:
        self._lab, self._random = lab, random.Random(1)
        self.subscribers: dict[Subscriber, str] = {}  # each with its broker, the oldest first
        self.published = 0
        self._received_by_departed = 0

    @property
    def received(self) -> int:
        return self._received_by_departed + sum(subscriber.received.total() for subscriber in self.subscribers)

    async def shift_interests(self) -> None:
        while True:
            while len(self.subscribers) < _SUBSCRIBERS:
                name, address = self._random.choice(list(self._lab.addresses.items()))
                self.subscribers[await self._lab.clients.subscribe(address, self._random.choice(_FILTERS))] = name
            await asyncio.sleep(_SHIFT_SECONDS)
            oldest = next(iter(self.subscribers))
            await self._lab.clients.leave(oldest)
            self._received_by_departed += oldest.received.total()
            del self.subscribers[oldest]

    async def publish(self) -> None:
        addresses = list(self._lab.addresses.values())
        while True:
            await self._lab.clients.publish(self._random.choice(addresses), self._random.choice(TOPICS))
            self.published += 1
            await asyncio.sleep(1 / _MESSAGES_A_SECOND)
