"""Clients that do what a fleet of bridges alone does not serve well."""

import asyncio
import contextlib
import itertools
import struct

from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from bridges.mqtt.client import connect
from bridges.mqtt.message import Message


def request(topic, reply_to):
    properties = Properties(PacketTypes.PUBLISH)
    properties.ResponseTopic = reply_to
    return Message(topic, reply_to.encode(), False, 1, properties)


@contextlib.asynccontextmanager
async def answering(address, topic):
    requests = asyncio.Queue()

    async def answer():
        while True:
            await server.publish((await requests.get()).properties.ResponseTopic, b"answer")

    async with connect(address, "server", requests.put_nowait) as server:
        await server.subscribe(topic)
        serving = asyncio.create_task(answer())
        try:
            yield
        finally:
            serving.cancel()


async def come_online(address, keepalive=600):
    """A device on a bare socket, which never pings. It retains `online` on `state`, and its will `offline`."""

    def text(value):
        return struct.pack("!H", len(value)) + value

    reader, writer = await asyncio.open_connection(*address)
    will = text(b"state") + text(b"offline")
    hello = text(b"MQTT") + struct.pack("!BBH", 4, 0x2E, keepalive) + text(b"device") + will
    online = text(b"state") + b"\0\1online"
    writer.write(bytes([0x10, len(hello)]) + hello + bytes([0x33, len(online)]) + online)
    await reader.readexactly(8)
    return reader, writer


@contextlib.asynccontextmanager
async def at_every_qos(rig, source, topic, pause=0.003):
    """Publishes until the block ends. A message's place in the list, modulo 3, is its QoS."""
    publisher, sent = await rig.clients.publisher(rig.brokers[source].address), []
    is_running = True

    async def publish():
        for number in itertools.takewhile(lambda _: is_running, itertools.count()):
            sent.append((topic, f"{source} {number}".encode()))
            await publisher.send(Message(*sent[-1], False, number % 3))
            await asyncio.sleep(pause)

    publishing = asyncio.create_task(publish())
    try:
        yield sent
    finally:
        is_running = False
        await publishing


# What is done to each retained topic during a cut, in this order. An empty payload deletes.
CONFLICTS = {
    "r/changed on a": [("a", b"new")],
    "r/changed on b": [("b", b"new")],
    "r/deleted on a": [("a", b"")],
    "r/deleted on b": [("b", b"")],
    "r/changed on both": [("b", b"newer"), ("a", b"newest")],
    "r/deleted, then changed": [("a", b""), ("b", b"newest")],
    "r/changed, then deleted": [("a", b"newer"), ("b", b"")],
}


async def retain(rig, name, topic, payload, qos=1, properties=None):
    publisher = await rig.clients.publisher(rig.brokers[name].address)
    await publisher.send(Message(topic, payload, True, qos, properties))
    await publisher.ping()
