"""Ordinary MQTT clients that send numbered messages and count what they get."""

import asyncio
import contextlib
import itertools
import time
from collections import Counter
from dataclasses import dataclass, field
from typing import Self

from bridges.address import Address
from bridges.mqtt.client import connect
from bridges.mqtt.message import Message
from bridges.mqtt.protocol import Session

Numbered = tuple[str, bytes]  # topic, payload


@dataclass(eq=False)
class Subscriber:
    topic_filter: str
    subscribed_at: float = 0.0
    first_at: float | None = None
    received: Counter[Numbered] = field(default_factory=Counter)
    latest: dict[str, Message] = field(default_factory=dict)

    def take(self, message: Message) -> None:
        self.first_at = self.first_at or time.monotonic()
        self.received[message.topic, message.payload] += 1
        self.latest[message.topic] = message


class Clients:
    """None of them reconnects, so a disconnection cannot go unseen."""

    def __init__(self) -> None:
        self._ids = itertools.count()
        self._open: dict[object, tuple[Session, contextlib.AsyncExitStack]] = {}
        self._publishers: dict[Address, asyncio.Task[Session]] = {}
        self._numbers: Counter[Address] = Counter()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await asyncio.gather(*(stack.aclose() for _, stack in self._open.values()))

    @property
    def disconnected(self) -> int:
        return sum(not session.is_open for session, _ in self._open.values())

    async def subscribe(self, address: Address, topic_filter: str, *, name: str = "client") -> Subscriber:
        subscriber = Subscriber(topic_filter)
        session = await self._connect(address, subscriber, name)
        subscriber.subscribed_at = time.monotonic()
        await session.subscribe(topic_filter)
        return subscriber

    async def leave(self, subscriber: Subscriber) -> None:
        await self._open.pop(subscriber)[1].aclose()

    async def publisher(self, address: Address) -> Session:
        if address not in self._publishers:
            self._publishers[address] = asyncio.create_task(self._connect(address, None, "publisher"))
        return await asyncio.shield(self._publishers[address])

    async def publish(self, address: Address, topic: str) -> Numbered:
        """Returns the message once the broker has acknowledged it. No two payloads are equal."""
        self._numbers[address] += 1
        payload = f"{address.port} {self._numbers[address]}".encode()
        await (await self.publisher(address)).publish(topic, payload)
        return topic, payload

    async def _connect(self, address: Address, subscriber: Subscriber | None, name: str) -> Session:
        stack, client_id = contextlib.AsyncExitStack(), f"{name}-{id(self):x}-{next(self._ids)}"
        take = subscriber.take if subscriber else lambda message: None
        session = await stack.enter_async_context(connect(address, client_id, take))
        self._open[subscriber or session] = session, stack
        return session
