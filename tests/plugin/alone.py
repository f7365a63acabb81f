"""One broker with the plugin. The test plays the daemon, the links and the clients."""

import asyncio
import contextlib
import itertools
import struct
from dataclasses import replace

import pytest
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties, VariableByteIntegers

from bridges.mqtt.message import Message
from bridges.plugin.routing_table import (
    IN_FORCE_TOPIC,
    MOVED_TOPIC,
    PLUGIN_ROOT,
    STAMP,
    TABLE_TOPIC,
    LinkRoutes,
    RoutingTable,
)
from bridges.plugin.status import STATUS_TOPIC, Status
from tests.support.plugin import add_with_plugin
from tests.support.rig import PATIENCE

LINK, OTHER_LINK = "bridgewright:a:b:0123456789ab", "bridgewright:a:c:0123456789ab"
HELLO = Message("$bridgewright/hello", b"", False, 1)
EVERYTHING = LinkRoutes(frozenset("#"), allow=("#",))
ROUTED = RoutingTable(2_000, qos=1, clocks=True, links={LINK: EVERYTHING, OTHER_LINK: EVERYTHING})
TELLS, ASKS, ANSWERS = (b"%016x" % key for key in range(3))  # the keys of the announcements of the time
_NUMBERS = itertools.count(1)


def properties(kind=PacketTypes.PUBLISH, **values):
    result = Properties(kind)
    for name, value in values.items():
        setattr(result, name, value)
    return result


def plain(topic, payload=b"1", *, retained=False, qos=1, **values):
    return Message(topic, payload, retained, qos, properties(**values))


def from_afar(message, clock=None, *, origin="e" * 16, number=None):
    """As another broker would have stamped it."""
    check = 14695981039346656037 ^ len(message.payload)
    for byte in message.topic.encode() + b"\0":
        check = (check ^ byte) * 1099511628211 % 2**32
    text = f"1{origin}{check:08x}{number or next(_NUMBERS):x}" + (f"@{clock:x}" if clock else "")
    message.properties.UserProperty = STAMP, text
    return message


def announcement(key, clock):
    return from_afar(plain(MOVED_TOPIC, b"%s %x" % (key, clock), qos=0))


def stamp_of(message):
    return dict(message.tags).get(STAMP)


def clock_of(message):
    return int(stamp_of(message).replace("=", "@").rpartition("@")[2], 16)


def unwrapped(message):
    return message._replace(topic=message.topic.removeprefix("$bw/"))


def _sized(value):
    value = value.encode() if isinstance(value, str) else value
    return struct.pack("!H", len(value)) + value


class Client:
    """MQTT 5 by hand, because these tests need any will, late acknowledgements, and no reconnects."""

    def __init__(self, reader, writer):
        self.got, self._writer, self._held, self._pongs = [], writer, None, asyncio.Queue()
        self.times = []  # the announcements of the time, which are not among what it `got`
        self._ids = itertools.cycle(range(1, 2**16))
        self.reading = asyncio.create_task(self._read(reader))

    def connect(self, client_id, user=None, will=None, window=65_535, keepalive=0, lasts=False):
        lasts = lasts or client_id.startswith("bridgewright:a:")
        flags = (0 if lasts else 2) | (0xC0 if user else 0) | (4 | will.qos << 3 | will.retained << 5 if will else 0)
        own = properties(PacketTypes.CONNECT, ReceiveMaximum=window, SessionExpiryInterval=600 if lasts else 0)
        body = _sized("MQTT") + struct.pack("!BBH", 5, flags, keepalive) + own.pack() + _sized(client_id)
        if will:
            body += will.properties.pack() + _sized(will.topic) + _sized(will.payload)
        self._write(0x10, body + (_sized(user) * 2 if user else b""))

    def subscribe(self, topic_filter):
        """At QoS 1, without its own messages, and with the retain flag as published."""
        self._write(0x82, self._next_id() + b"\0" + _sized(topic_filter) + b"\x0d")

    def publish(self, message):
        topic, payload, retained, qos, own = message
        heading = _sized(topic) + (self._next_id() if qos else b"") + (own or properties()).pack()
        self._write(0x30 | qos << 1 | retained, heading + payload)

    def hold(self):
        self._held = []

    def release(self):
        held, self._held = self._held, None
        for answer in held:
            self._write(*answer)

    async def ping(self):
        if not self.reading.done():
            self._write(0xC0, b"")
            await asyncio.wait_for(self._pongs.get(), PATIENCE)

    async def die(self):
        """Returns once the broker has closed its side, and so has sent the will."""
        with contextlib.suppress(OSError):
            self._writer.write_eof()
        await asyncio.wait_for(self.reading, PATIENCE)

    def _next_id(self):
        return struct.pack("!H", next(self._ids))

    def _write(self, kind, body):
        self._writer.write(bytes([kind]) + VariableByteIntegers.encode(len(body)) + body)

    async def _read(self, reader):
        with contextlib.suppress(OSError, EOFError), contextlib.closing(self._writer):
            while True:
                kind, *length = await reader.readexactly(2)
                while length[-1] & 0x80:
                    length += await reader.readexactly(1)
                body = await reader.readexactly(VariableByteIntegers.decode(length)[0])
                if kind >> 4 == PacketTypes.PUBLISH:
                    self._on_publish(kind, body)
                elif kind >> 4 == PacketTypes.PUBREC:
                    self._answer(0x62, body[:2])
                elif kind >> 4 == PacketTypes.PINGRESP:
                    self._pongs.put_nowait(None)
        self._pongs.put_nowait(None)

    def _on_publish(self, kind, body):
        qos, end = kind >> 1 & 3, 2 + int.from_bytes(body[:2])
        rest = body[end + 2 if qos else end :]
        own, size = properties().unpack(rest)
        message = Message(body[2:end].decode(), rest[size:], bool(kind & 1), qos, own)
        is_time = message.topic.endswith(MOVED_TOPIC) and message.payload.startswith((TELLS, ASKS, ANSWERS))
        (self.times if is_time else self.got).append(message)
        if qos:
            (self._write if is_time else self._answer)(0x40, body[end : end + 2])

    def _answer(self, *packet):
        self._write(*packet) if self._held is None else self._held.append(packet)


class Bench:
    def __init__(self, rig):
        self.rig, self.clients = rig, {}

    @property
    def broker(self):
        return self.rig.brokers["a"]

    async def start(self, table=ROUTED, **options):
        await add_with_plugin(self.rig, "a", **options)
        await self.connect_all()
        await self.send_table(table)

    async def bring_up(self, name=LINK, **options):
        """Connects a link, which then reports its state as a real one does."""
        link = await self.connect(name, **options)
        await self.send(name, plain(f"$SYS/broker/connection/{name}/state", qos=0))
        return link

    async def restart(self, *, kill=False, meanwhile=lambda: None):
        await self.broker.stop(kill=kill)
        meanwhile()
        await self.broker.start()
        await self.connect_all()

    async def connect(self, client_id, *filters, address=None, **options):
        client = Client(*await asyncio.open_connection(*(address or self.broker.address)))
        client.connect(client_id, **options)
        for topic_filter in filters:
            client.subscribe(topic_filter)
        await client.ping()
        self.clients[client_id] = client
        await self.settle()
        return client

    async def connect_all(self, daemon=None, link=None, client=None):
        await self.connect("daemon", PLUGIN_ROOT + "#", user=daemon)
        await self.send("daemon", HELLO)
        for name in (LINK, OTHER_LINK):
            await self.connect(name, "$bridgewright/probe/1", user=link)
        await self.connect("client", "#", user=client)
        await self.connect("publisher", user=client)

    async def settle(self):
        """The plugin's own messages leave in the broker's next round, and an acknowledgement may let another go."""
        for _ in range(3):
            await asyncio.gather(*(client.ping() for client in self.clients.values()))

    async def during(self, action):
        """What each client gets of it."""
        before = {name: (client, len(client.got)) for name, client in self.clients.items()}
        await action
        await self.settle()
        return {name: each.got[count:] for name, (each, count) in before.items()}

    async def send(self, sender, *messages):
        for message in messages:
            self.clients[sender].publish(message)
        return await self.during(self.clients[sender].ping())

    async def leave_will(self, will):
        return await self.during((await self.connect("dying", will=will)).die())

    async def send_table(self, table=ROUTED, sender="daemon", **changes):
        parts = replace(table, **changes).parts(2_000_000)
        await self.send(sender, *(plain(TABLE_TOPIC, part) for part in parts))

    def reports(self, topic):
        return [each.payload for each in self.clients["daemon"].got if each.topic == topic]

    async def in_force(self):
        await self.send("daemon", HELLO)
        return RoutingTable.parse(self.reports(IN_FORCE_TOPIC)[-1])

    async def status(self):
        await self.send("daemon", HELLO)
        return Status.parse(self.reports(STATUS_TOPIC)[-1])

    async def stamped(self, message):
        """As it leaves on a link."""
        (left,) = (await self.send("publisher", message))[LINK]
        return unwrapped(left)

    async def is_delivered(self, message, sender=LINK):
        return bool((await self.send(sender, message))["client"])

    async def carried(self, *topics, link=LINK):
        got = await self.send("publisher", *map(plain, topics))
        return [unwrapped(each).topic for each in got[link]]

    async def close(self):
        for client in self.clients.values():
            await client.die()


@pytest.fixture
async def bench(rig):
    bench = Bench(rig)
    yield bench
    await bench.close()
    assert bench.broker.process.poll() is None
