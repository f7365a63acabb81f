"""Takes retained values from one broker with the plugin to another, with their clocks, and fills no queue."""

import asyncio
import contextlib
from collections import deque
from collections.abc import Callable, Collection, Coroutine, Iterable, Iterator, Mapping, Sequence

from bridges.connection import ID_PREFIX
from bridges.mqtt.message import Message
from bridges.mqtt.protocol import MqttError, Session
from bridges.plugin.survey import SIZE
from orchestrator.control.retained.clocks import Versions, aged, deletion, fitted, is_still
from orchestrator.control.retained.pacing import TOPICS_AT_ONCE, downstream, in_batches, room_in_queues
from orchestrator.control.state.actions import CopyClocked
from orchestrator.runtime.act.probing import flush_rounds, leaving
from orchestrator.runtime.act.tools import Tools
from orchestrator.waiting import all_of

COPIER_IDS = f"{ID_PREFIX}copier:"  # to such a client the plugin shows each value's clock, and from it takes one
_LANES = 6  # so that while one batch is written, the next is read and others log in
_BYTES_AT_ONCE = 500_000  # which a slow line carries before our call is given up


class Carrying:
    """`room` is for what we put into one packet."""

    def __init__(self, action: CopyClocked, tools: Tools, room: int) -> None:
        self._tools, self._registry, self._room = tools, tools.registry, room
        self._way = leaving(action.connection, action.source, tools.registry)
        self._target = action.connection.other_end(action.source)
        self._onward = action.onward if any(downstream(self._target, action.due, action.onward)) else ()
        self._in_queues = room_in_queues(self._registry.hosts.values())
        self._writing = asyncio.Lock()

    async def carry(
        self, waiting: deque[str], gone: Mapping[str, int], offered: Versions, digest_of: Callable[[bytes], int]
    ) -> None:
        """A value that is no longer as offered is passed over. `gone` has the clock of each deletion."""
        is_paced = len(waiting) + len(gone) > TOPICS_AT_ONCE
        now = asyncio.get_running_loop().time

        async def write(messages: Collection[Message], read_at: float) -> None:
            async with self._writing:
                if is_paced and self._onward:
                    topics = (message.topic for message in messages)
                    await flush_rounds(downstream(self._target, topics, self._onward), self._registry)
                current = filter(None, (aged(message, now() - read_at) for message in messages))
                await target.send_all([fitted(message, self._room) for message in current])

        async def lane() -> None:
            while batch := list(self._next_batch(waiting, offered)):
                stored, read_at = await self._read(batch), now()
                await write([value for value in stored if is_still(value, offered[value.topic], digest_of)], read_at)

        with self._counted():
            async with self._way.target.connect(COPIER_IDS + self._way.target.token()) as target:
                for topics in in_batches(gone):
                    await write([deletion(topic, gone[topic]) for topic in topics], now())
                await _until_one_fails(lane() for _ in range(_LANES))

    @contextlib.contextmanager
    def _counted(self) -> Iterator[None]:
        self._tools.carrying += 1
        try:
            yield
        finally:
            self._tools.carrying -= 1

    def _next_batch(self, waiting: deque[str], offered: Versions) -> Iterator[str]:
        size = 0
        for _ in range(max(TOPICS_AT_ONCE, self._in_queues // self._tools.carrying)):
            if not waiting or size > _BYTES_AT_ONCE:
                return
            size += offered[waiting[0]][SIZE] + len(waiting[0])
            yield waiting.popleft()

    async def _read(self, topics: Sequence[str]) -> Collection[Message]:
        """Each batch has a session of its own, for the broker would log each topic again as we unsubscribed."""
        source, stored = self._way.source, dict[str, Message]()

        def take(message: Message) -> None:
            if message.retained:
                stored[message.topic] = message

        async with source.connect(COPIER_IDS + source.token(), take) as session, self._tools.reading[source.name]:
            # The log of our subscriptions must not pile up for the monitor either.
            await all_of((source.session.ping(), _subscribe(session, topics, self._room)))
            # Those that are missing have gone meanwhile, unless a queue that we know nothing of has dropped them.
            known = None
            while known != (known := len(stored)) and known < len(topics):
                for some in in_batches((topic for topic in topics if topic not in stored), self._room):
                    await session.subscribe(*some, as_published=False)
                    await session.ping()
        # The session lives on until the next full collection of garbage, and is not to keep them.
        return [stored.pop(topic) for topic in list(stored)]


async def _subscribe(session: Session, topics: Sequence[str], room: int) -> None:
    await all_of(session.subscribe(*some, as_published=False) for some in in_batches(topics, room))


async def _until_one_fails(lanes: Iterable[Coroutine[object, object, None]]) -> None:
    """A broker that goes away fails several at once."""
    try:
        async with asyncio.TaskGroup() as tasks:
            for lane in lanes:
                tasks.create_task(lane)
    except ExceptionGroup as errors:
        raise errors.split(MqttError)[1] or errors.exceptions[0] from None
