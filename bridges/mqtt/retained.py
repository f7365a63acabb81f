"""Reading the retained values on a broker.

Mosquitto answers a subscription with all of its values at once, and drops those for which neither the socket nor
`max_queued_messages` has room. It does not tell the client. So an answer of some size is not taken to be whole.
"""

import asyncio
import contextlib
from collections.abc import Callable, Collection

from bridges.connection import ID_PREFIX
from bridges.mqtt.message import Message
from bridges.mqtt.protocol import Connect, Session

MAX_TOPICS = 10_000
FILLER_IDS = f"{ID_PREFIX}filler:"  # of the clients that carry values in a bridge's place, and with its account
_SURELY_WHOLE = 100  # values; no queue is that short
_FILTERS_AT_ONCE = 100
_MOST_ROUNDS = 8
_QUIET_SECONDS = 0.5
_SESSION_SECONDS = 10


class _TooManyError(Exception):
    pass


async def retained_topics(connect: Connect, client_id: str, filters: Collection[str]) -> set[str] | None:
    """None if there are more than MAX_TOPICS, or too many for the broker to list."""
    topics: set[str] = set()

    def take(message: Message) -> None:
        topics.add(message.topic)
        if len(topics) > MAX_TOPICS:
            raise _TooManyError

    with contextlib.suppress(_TooManyError):
        if await read_retained(connect, client_id, filters, take):
            return topics
    return None


async def read_retained(
    connect: Connect, client_id: str, filters: Collection[str], on_value: Callable[[Message], object]
) -> bool:
    """Passes each stored value to `on_value`, some more than once. Returns whether none was left out."""
    reading = _Reading(filters, on_value)
    async with connect(client_id, reading.take) as session:
        if await reading.is_whole(session, qos=0):
            return True
    # Values of QoS 1 that were dropped on the way out stay in the session, and are sent again at the next connect.
    async with connect(client_id, reading.take, resume_seconds=_SESSION_SECONDS) as session:
        await reading.ask(session, qos=1)
        await reading.leave(session)
    before = None
    while before != (before := reading.arrivals):
        async with connect(client_id, reading.take, resume_seconds=_SESSION_SECONDS) as session:
            await reading.settle(session)
    # Those of QoS 0 do not. They have the socket to themselves in a session that acknowledges nothing.
    async with connect(client_id, reading.take, hold_seconds=_SESSION_SECONDS) as session:
        is_whole = await reading.is_whole(session, qos=1)
        await reading.leave(session)
    return is_whole


class _Reading:
    def __init__(self, filters: Collection[str], on_value: Callable[[Message], object]) -> None:
        self._filters, self._on_value = list(filters), on_value
        self._topics: set[str] = set()  # with those of live messages, so that a value just published is no news
        self._at_qos_0: list[str] = []  # the topics in the last answer
        self._marker: list[str] = []  # a topic that is asked for last, and so shows where an answer ends
        self.arrivals = 0

    def take(self, message: Message) -> None:
        self._topics.add(message.topic)
        if message.retained:
            self.arrivals += 1
            if not message.qos:
                self._at_qos_0.append(message.topic)
            self._on_value(message)

    async def is_whole(self, session: Session, qos: int) -> bool:
        """Whether an answer came to its end and brought nothing new. The socket's buffer grows with each."""
        self._marker = []
        await self.ask(session, qos)
        if len(self._at_qos_0) < _SURELY_WHOLE:
            return True
        self._marker = self._at_qos_0[:1]
        for _ in range(_MOST_ROUNDS):
            known = set(self._topics)
            has_end = await self.ask(session, qos)
            if known.issuperset(self._at_qos_0):
                return has_end
        return False

    async def ask(self, session: Session, qos: int) -> bool:
        """Whether the marker came at the end of each answer."""
        self._at_qos_0, has_end = [], True
        # One packet at a time, for the acknowledgement of the next could be dropped.
        for start in range(0, len(self._filters), _FILTERS_AT_ONCE):
            filters, before = self._filters[start : start + _FILTERS_AT_ONCE], len(self._at_qos_0)
            await session.subscribe(*filters, *self._marker, qos=qos, as_published=False)
            await self.settle(session)
            has_end &= self._at_qos_0[before:][-1:] == self._marker
        return has_end

    async def leave(self, session: Session) -> None:
        """For a session that outlasts its connection, and would go on queueing."""
        await session.unsubscribe(*self._filters, *self._marker)

    async def settle(self, session: Session) -> None:
        """A ping that is repeated whenever the broker falls silent, because its answer can be dropped too."""
        pings, heard = [asyncio.ensure_future(session.ping())], self.arrivals
        try:
            while True:
                answered, _ = await asyncio.wait(pings, timeout=_QUIET_SECONDS, return_when=asyncio.FIRST_COMPLETED)
                if answered:
                    return answered.pop().result()
                if heard == (heard := self.arrivals):
                    pings.append(asyncio.ensure_future(session.ping()))
        finally:
            for ping in pings:
                ping.cancel()
            await asyncio.gather(*pings, return_exceptions=True)
