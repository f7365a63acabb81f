"""The daemon's MQTT client on the model's network. It behaves as `bridges/mqtt/client.py` does."""

import asyncio
import contextlib
import contextvars
from collections import deque
from types import SimpleNamespace

from bridges.limits import BrokerLimits
from bridges.mqtt.message import Message
from bridges.mqtt.protocol import KEEPALIVE_SECONDS, MqttError
from bridges.plugin.routing_table import STAMP
from bridges.topics.filters import OWN_ROOT
from orchestrator.waiting import all_of
from tests.simulation.model.clock import current_process
from tests.simulation.model.packets import Hello, Options, Publish

TIMEOUT_SECONDS = 5
_PING = Publish(f"{OWN_ROOT}/ping", b"")


class _Call:
    __slots__ = ("answer", "deadline", "messages_read")

    def __init__(self, answer, deadline, messages_read):
        self.answer, self.deadline, self.messages_read = answer, deadline, messages_read


class ModelSession:
    certificate, limits = None, BrokerLimits()

    def __init__(self, world, node, address, hello, on_message):
        self._world, self._loop, self._node, self._address = world, world.loop, node, address
        self._hello, self._on_message = hello, on_message
        self._broker = world.network.nodes.get(address)
        self._process, self._context = current_process(), contextvars.copy_context()
        self._failure, self._failed = None, asyncio.Event()
        self._calls = deque()  # a broker answers in order
        self._messages_read, self._watching = 0, False
        self._socket, self._opened, self._connected = None, False, False

    @property
    def is_open(self):
        return self._failure is None

    async def subscribe(self, *filters, qos=1, retained=True, echo=True, as_published=True):
        if filters:
            await self._call("on_subscribe", filters, Options(qos, not echo, as_published), retained)
        return True

    async def unsubscribe(self, *filters):
        await self._call("on_unsubscribe", filters)

    async def publish(self, topic, payload=b"", *, retain=False):
        await self.send(Message(topic, payload, retain, 1))

    async def send(self, message, *, aliased=False):
        topic, payload, retain, qos, properties = message
        if not topic or "+" in topic or "#" in topic:
            raise ValueError("Publish topic cannot be empty, or contain wildcards.")
        self._check()
        facts = {"broker": self._broker, "name": self._hello.client_id, "payload": payload, "retain": retain}
        self._world.emit("publish", self._node, self._process, topic=topic, **facts)
        packet = Publish(topic, payload, qos, retain, properties)
        if stamp := dict(message.tags).get(STAMP):
            packet = packet._replace(properties=None, stamp=stamp)
        if qos:
            await self._call("on_publish", packet, True)
        else:
            self._socket.send("on_publish", packet, False)
            await asyncio.sleep(0)

    def ping_after(self, seconds):
        self._socket.keep_alive(min(seconds, self._hello.keepalive), 2)

    async def send_all(self, messages):
        await all_of(map(self.send, messages))
        await self.ping()

    async def ping(self):
        await self._call("on_publish", _PING, True)

    async def closed(self):
        await self._failed.wait()
        raise self._failure

    async def open(self):
        self._check()
        self._world.emit("dial", self._node, self._process, address=self._address, broker=self._broker)
        self._socket = self._world.network.dial(self._node, self._address, self)
        if self._process:
            self._process.at_exit[self] = self._socket.close
        await self._expect()

    def close(self):
        """It does not wait for the broker, which may act on a signal that is sent next before it sees this."""
        self._fail(MqttError("the connection was closed"))
        if self._socket:
            if self._connected:
                self._socket.send("on_disconnect", self._hello.will is not None)
            self._socket.close()
        if self._process:
            self._process.at_exit.pop(self, None)

    def on_open(self):
        self._opened = True
        self._world.note_login(self._node, self._address, self._hello, self._process)
        self._socket.send("on_connect", self._hello, self._process)

    def on_connack(self, window):
        self._connected, self.limits = True, BrokerLimits(window=window)
        self.ping_after(KEEPALIVE_SECONDS)
        self.on_puback()

    def on_refused(self):
        self._fail(MqttError("it refuses the user name or password"))

    def on_publish(self, message, wants_ack):
        """Only a session that is held is asked for acknowledgements, and it gives none."""
        self._messages_read += 1
        properties = message.properties
        if message.stamp is not None:
            # Paho's own class is slow to make.
            stamp = message.stamp if isinstance(message.stamp, str) else ""
            properties = SimpleNamespace(UserProperty=[(STAMP, stamp)], pack=stamp.encode)
        try:
            received = Message(message.topic, message.payload, message.retain, message.qos, properties)
            self._context.run(self._on_message, received)
        except Exception as error:
            self._fail(error)

    def on_puback(self):
        if self._calls and not (answer := self._calls.popleft().answer).done():
            answer.set_result(None)

    on_suback = on_puback

    def on_closed(self):
        self._fail(MqttError("the connection was lost" if self._opened else "[Errno 111] Connection refused"))

    on_timeout = on_closed

    def _check(self):
        if self._loop.over:
            raise asyncio.CancelledError
        if self._failure:
            raise self._failure

    async def _call(self, *packet):
        self._check()
        self._socket.send(*packet)
        await self._expect()

    async def _expect(self):
        call = _Call(self._loop.create_future(), self._loop.now + TIMEOUT_SECONDS, self._messages_read)
        self._calls.append(call)
        if not self._watching:
            self._watching = True
            self._loop.at(call.deadline, self._watch)
        if error := await call.answer:
            raise error

    def _watch(self):
        """One timer serves all calls. An answer may wait behind messages, so only silence ends a call."""
        for call in self._calls:
            if call.deadline <= self._loop.now and not call.answer.done():
                if call.messages_read == self._messages_read:
                    call.answer.set_result(MqttError("it does not answer in time"))
                call.deadline, call.messages_read = call.deadline + TIMEOUT_SECONDS, self._messages_read
        deadlines = [call.deadline for call in self._calls if not call.answer.done()]
        self._watching = bool(deadlines)
        if deadlines:
            self._loop.at(min(deadlines), self._watch)

    def _fail(self, error):
        if self._failure is None:
            self._failure = error
            self._failed.set()
            while self._calls:
                if not (answer := self._calls.popleft().answer).done():
                    answer.set_result(error)


def connector(world, node, address, access):
    @contextlib.asynccontextmanager
    async def connect(
        client_id, on_message=lambda message: None, *, hold_seconds=0, delete_on_close=None, keepalive=KEEPALIVE_SECONDS
    ):
        hello = Hello(
            client_id,
            clean=not hold_seconds,
            expiry=hold_seconds,
            keepalive=keepalive,
            window=1 if hold_seconds else None,
            will=Publish(delete_on_close, b"", retain=True) if delete_on_close else None,
            username=access.username,
            password=access.password,
        )
        session = ModelSession(world, node, address, hello, on_message)
        try:
            await session.open()
            yield session
        finally:
            session.close()

    return connect
