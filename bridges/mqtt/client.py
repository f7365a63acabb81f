"""MQTT 5 sessions over TCP. `protocol.py` says what each call does."""

import asyncio
import contextlib
import logging
import socket
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Iterator
from typing import Any, TypeVar

import aiomqtt
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.subscribeoptions import SubscribeOptions

from bridges.access import Endpoint
from bridges.address import Address
from bridges.limits import BrokerLimits
from bridges.mqtt.aiomqtt_fixes import Client
from bridges.mqtt.causes import cause_of
from bridges.mqtt.message import Message
from bridges.mqtt.protocol import KEEPALIVE_SECONDS, MqttError, Session
from bridges.topics.filters import OWN_ROOT

TIMEOUT_SECONDS = 5  # of silence
_LATE_SECONDS = 0.1
_BUSY_TIMEOUT_SECONDS = 60  # for an answer that waits behind messages
_FILTERS_A_PACKET = 200  # few, because a broker serves no other client while it handles a packet
_PING_TOPIC, _BYTES_A_PING = f"{OWN_ROOT}/ping", 8_192
_T = TypeVar("_T")
# Failures surface as exceptions; the library's own lines about them would only repeat them.
_LIBRARY_LOG = logging.Logger("aiomqtt", logging.CRITICAL)


class _Session(Session):
    def __init__(self, client: Client, failure: asyncio.Future[Exception]) -> None:
        self._client = client
        self._failure = failure
        self.messages_read = 0
        self._aliases: dict[str, int] = {}  # by topic, the oldest first

    @property
    def is_open(self) -> bool:
        return not self._failure.done()

    @property
    def certificate(self) -> bytes | None:
        return self._client.certificate

    @property
    def limits(self) -> BrokerLimits:
        return self._client.limits

    async def subscribe(
        self, *filters: str, qos: int = 1, retained: bool = True, echo: bool = True, as_published: bool = True
    ) -> bool:
        options = SubscribeOptions(
            qos,
            noLocal=not echo,
            retainAsPublished=as_published,
            retainHandling=SubscribeOptions.RETAIN_SEND_ON_SUBSCRIBE
            if retained
            else SubscribeOptions.RETAIN_DO_NOT_SEND,
        )
        granted = True
        for start in range(0, len(filters), _FILTERS_A_PACKET):
            batch = [(topic_filter, options) for topic_filter in filters[start : start + _FILTERS_A_PACKET]]
            granted &= all(code < 0x80 for code in await self._call(self._client.subscribe(batch)))
        return granted

    async def unsubscribe(self, *filters: str) -> None:
        await self._call(self._client.unsubscribe(list(filters)))

    async def publish(self, topic: str, payload: bytes = b"", *, retain: bool = False) -> None:
        await self.send(Message(topic, payload, retain and self.limits.retain, qos=1))

    async def send(self, message: Message, *, aliased: bool = False) -> None:
        topic, payload, retain, qos, properties = message
        if retain and not self.limits.retain:
            return  # it is a copy for the broker to keep, which its subscribers have had
        if aliased and self._client.most_aliases and not properties:
            topic, properties = self._with_alias(topic)
        await self._call(self._client.publish(topic, payload, min(qos, self.limits.qos), retain, properties))
        if qos and not self.limits.qos:
            await self._call(self._client.ping())

    async def send_all(self, messages: Iterable[Message]) -> None:
        def note_receipt() -> None:
            self.messages_read += 1

        self._client.send_unwatched(self._lowered(messages), note_receipt)
        await self.ping()

    def _lowered(self, messages: Iterable[Message]) -> Iterator[Message]:
        """With a ping now and then, for on a slow line we would otherwise hear nothing for long."""
        qos, retains, unanswered = min(1, self.limits.qos), self.limits.retain, 0
        for message in messages:
            if retains or not message.retained:
                yield message if message.qos <= qos else message._replace(qos=qos)
                unanswered = 0 if message.qos else unanswered + len(message.topic) + len(message.payload)
            if unanswered > _BYTES_A_PING:
                yield Message(_PING_TOPIC, b"", False, qos)
                unanswered = 0

    def _with_alias(self, topic: str) -> tuple[str, Properties]:
        """Once the broker's numbers are used up, the oldest is given anew."""
        aliases, is_known = self._aliases, topic in self._aliases
        if not is_known:
            is_full = len(aliases) >= self._client.most_aliases
            aliases[topic] = aliases.pop(next(iter(aliases))) if is_full else len(aliases) + 1
        properties = Properties(PacketTypes.PUBLISH)  # type: ignore[no-untyped-call]
        properties.TopicAlias = aliases[topic]
        return "" if is_known else topic, properties

    def ping_after(self, seconds: int) -> None:
        self._client.ping_after(seconds)

    async def ping(self) -> None:
        await self.publish(_PING_TOPIC)

    async def closed(self) -> None:
        raise await asyncio.shield(self._failure)

    async def _call(self, call: Awaitable[_T]) -> _T:
        pending, later = asyncio.ensure_future(call), list[asyncio.Future[None]]()
        try:
            # aiomqtt would wait out its timeout on a dead connection, and can swallow a cancellation.
            either: list[asyncio.Future[Any]] = [pending, self._failure]
            read, clock = None, asyncio.get_running_loop().time
            while not any(future.done() for future in either):
                if read == (read := self.messages_read):
                    raise MqttError("it does not answer in time")
                overdue = clock() + TIMEOUT_SECONDS + _LATE_SECONDS
                await asyncio.wait(either, timeout=TIMEOUT_SECONDS, return_when=asyncio.FIRST_COMPLETED)
                if clock() > overdue:
                    read = None  # we were held up ourselves, and the answer may be waiting for us
                elif not pending.done() and read != self.messages_read and self.limits.qos:
                    # 2.1 drops answers too while we are far behind in reading. It answers in order, so this shows it.
                    if any(ping.done() for ping in later):
                        raise MqttError("it has dropped an answer, for we were behind in reading")
                    later.append(asyncio.ensure_future(self._client.publish(_PING_TOPIC, qos=1)))
            if not pending.done():
                raise self._failure.result()
            return pending.result()
        except aiomqtt.MqttError as error:
            raise MqttError(str(error)) from None
        finally:
            _abandon(pending)
            for ping in later:
                _abandon(ping)


async def _enter(session: _Session, client: Client, address: Address, *, with_tls: bool) -> None:
    try:
        await session._call(client.__aenter__())
    except MqttError as error:
        raise MqttError(cause_of(str(error), address, with_tls=with_tls)) from None


def _abandon(task: asyncio.Future[_T]) -> None:
    task.cancel()
    task.add_done_callback(lambda done: done.cancelled() or done.exception())


@contextlib.asynccontextmanager
async def connect(
    where: Endpoint | Address,
    client_id: str,
    on_message: Callable[[Message], None] = lambda message: None,
    *,
    hold_seconds: int = 0,
    resume_seconds: int = 0,
    delete_on_close: str | None = None,
    keepalive: int = KEEPALIVE_SECONDS,
    retains: bool = True,
) -> AsyncIterator[Session]:
    address, access, dial = where if isinstance(where, Endpoint) else Endpoint(where)
    failure: asyncio.Future[Exception] = asyncio.get_running_loop().create_future()

    def fail(error: Exception) -> None:
        if not failure.done():
            failure.set_result(error)

    def take(message: Message) -> None:
        session.messages_read += 1
        try:
            on_message(message)
        except Exception as error:
            fail(error)

    async def watch() -> None:
        with contextlib.suppress(aiomqtt.MqttError):
            await anext(client.messages)
        fail(MqttError("the connection was lost"))

    properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
    # With Mosquitto's default window of 20, most of a burst of log lines is dropped.
    properties.ReceiveMaximum = 1 if hold_seconds else 65_535
    properties.SessionExpiryInterval = hold_seconds or resume_seconds
    client = Client(
        address.host,
        address.port,
        identifier=client_id,
        username=access.username,
        password=access.password,
        tls_context=access.tls_context(),
        protocol=aiomqtt.ProtocolVersion.V5,
        properties=properties,
        clean_start=not (hold_seconds or resume_seconds),
        will=aiomqtt.Will(delete_on_close, qos=0, retain=retains) if delete_on_close else None,
        keepalive=keepalive,
        timeout=_BUSY_TIMEOUT_SECONDS,
        logger=_LIBRARY_LOG,
        socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)] if dial is None else [],
    )
    client.adapt(
        acknowledge=not hold_seconds,
        dial=dial,
        on_message=take,
        on_close=lambda: fail(MqttError("the connection was lost")),
    )
    session = _Session(client, failure)
    watcher = None
    try:
        await _enter(session, client, address, with_tls=bool(access.ca))
        session.ping_after(KEEPALIVE_SECONDS)
        watcher = asyncio.create_task(watch())
        yield session
        if not delete_on_close:  # an ordinary DISCONNECT would cancel the will
            with contextlib.suppress(MqttError):
                await session._call(client.__aexit__(None, None, None))
    except MqttError as error:
        if watcher or not retains or "Retain not supported" not in str(error):
            raise
        # A broker with `retain_available false` has refused our will.
        async with connect(
            where, client_id, on_message, delete_on_close=delete_on_close, keepalive=keepalive, retains=False
        ) as second:
            yield second
    finally:
        fail(MqttError("the connection was closed"))
        if watcher:
            _abandon(watcher)
        client.abandon(send_will=bool(delete_on_close))
