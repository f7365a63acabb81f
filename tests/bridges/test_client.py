"""The MQTT client on real sockets. Each use of a private part of aiomqtt or paho has a test here."""

import asyncio
import contextlib
import gc
import inspect
import signal
import socket
import ssl
import subprocess
import sys
import threading
import tomllib
from importlib.metadata import version as installed_version
from pathlib import Path

import aiomqtt
import paho.mqtt.client
import pytest
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from bridges.access import Access, Endpoint
from bridges.address import Address
from bridges.mqtt.aiomqtt_fixes import Client
from bridges.mqtt.client import TIMEOUT_SECONDS, connect
from bridges.mqtt.message import Message
from bridges.mqtt.protocol import MqttError
from orchestrator.waiting import in_background
from tests.support.rig import LINES, eventually
from tests.support.secure import Vault

HOLDER = """
import asyncio, sys
from bridges.address import Address
from bridges.mqtt.client import connect

async def main():
    async with connect(Address.parse(sys.argv[1]), "holder", delete_on_close="claim") as session:
        await session.publish("claim", b"mine", retain=True)
        await session.closed()

asyncio.run(main())
"""


@pytest.fixture
async def address(rig):
    await rig.add("a")
    return rig.brokers["a"].address


@pytest.mark.parametrize("package", ["aiomqtt", "paho-mqtt"])
def test_the_library_is_pinned_to_the_minor_version_that_these_tests_run_on(package):
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    major, minor, *_ = installed_version(package).split(".")
    assert any(dependency.startswith(f"{package}~={major}.{minor}.") for dependency in project["dependencies"])


def test_each_overridden_method_exists_in_the_library_with_the_same_parameters():
    private = {name: var for name, var in vars(Client).items() if name[0] == "_" and inspect.isfunction(var)}
    del private["_match_pings"]  # which is our own, and wraps the two of Paho's below
    del private["_read"]  # which takes the place of Paho's `loop_read`
    assert set(private) == {"_on_socket_close", "_on_socket_register_write", "_misc_loop", "_on_connect", "_on_message"}
    for name, method in private.items():
        theirs = getattr(aiomqtt.Client, name)
        assert list(inspect.signature(method).parameters) == list(inspect.signature(theirs).parameters)
    for name in ("_create_socket_connection", "_send_pingreq", "_handle_pingresp"):
        assert list(inspect.signature(getattr(paho.mqtt.client.Client, name)).parameters) == ["self"]


async def test_dial_replaces_the_tcp_connection(rig, address):
    nobody = rig.sandbox.free_address()
    async with connect(Endpoint(nobody, dial=lambda: socket.create_connection(address)), "c") as session:
        await session.ping()


async def test_a_held_session_acknowledges_nothing(address):
    held, resumed = [], []
    for received in (held, resumed):
        async with connect(address, "c", received.append, hold_seconds=60) as session:
            if received is held:
                await session.subscribe("x")
                await session.publish("x", b"1")
            await eventually(lambda received=received: received, seconds=5)
            await session.ping()
    assert [each.payload for each in held + resumed] == [b"1", b"1"]


async def test_a_burst_of_all_sizes_arrives_whole_and_is_acknowledged(address):
    sizes = [*range(110, 130), *range(16_370, 16_390), 0, 100_000]  # around each length that takes one more byte
    sent = [Message(f"x/{size}", b"p" * size, False, size % 3) for size in sizes]
    sent = [message.tagged("k", "v" * 7 * number) if number % 2 else message for number, message in enumerate(sent)]
    received = []
    async with connect(address, "c", received.append, resume_seconds=60) as session:
        await session.subscribe("x/#", qos=2)
        await asyncio.gather(*map(session.send, sent))
        await eventually(lambda: len(received) == len(sent))
        await session.ping()
    async with connect(address, "c", received.append, resume_seconds=60) as session:
        await session.ping()
    assert sorted((*each[:4], each.tags) for each in received) == sorted((*each[:4], each.tags) for each in sent)


async def test_messages_that_are_sent_in_bulk_are_all_handled_in_order_and_can_be_passed_on(address):
    every = Properties(PacketTypes.PUBLISH)
    every.PayloadFormatIndicator, every.ContentType, every.ResponseTopic = 1, "tëxt", "reply"
    every.CorrelationData, every.UserProperty = b"\0\xff", [("k", "1"), ("k", "")]
    sent = [Message(f"x/é{n}", b"p" * (n * 40 + 1), n % 2 == 0, n % 3, every if n % 5 else None) for n in range(500)]
    received = []

    def contents(messages):
        return [(*each[:3], min(each.qos, 1), each.properties.json() if each.tags else {}) for each in messages]

    async with connect(address, "c", received.append) as session:
        await session.subscribe("x/#")
        await session.send_all(sent)
        first = received.copy()
        assert contents(first) == contents(sent)
        received.clear()
        await session.send_all([*first, first[1].expiring_in(600)])
    assert contents(received[:-1]) == contents(sent)
    assert (received[-1].tags, 590 < received[-1].expiry <= 600, first[1].expiry) == (sent[1].tags, True, None)


async def test_a_dropped_answer_is_told_from_one_that_waits_behind_messages(address, monkeypatch):
    async with connect(address, "c") as session, connect(address, "other") as other:

        async def chatter():
            while True:
                await other.publish("x")
                await asyncio.sleep(0.01)

        await session.subscribe("x")
        monkeypatch.setattr("bridges.mqtt.client.TIMEOUT_SECONDS", 1)
        monkeypatch.setattr(session._client._client, "_handle_unsuback", lambda: 0)
        async with in_background(chatter()):
            with pytest.raises(MqttError, match="has dropped an answer"):
                await session.unsubscribe("y")


async def test_the_brokers_certificate_is_known(rig):
    vault, secure = Vault(rig.sandbox.directory), rig.sandbox.free_address()
    await rig.add("a", lines=[*LINES, *vault.listener(secure, "a", secure.host)])
    access = Access(**{part: Path(path).read_text() for part, path in vault.security["tls"].items()})
    async with connect(Endpoint(secure, access), "c") as session:
        assert session.certificate == ssl.PEM_cert_to_DER_cert((vault.directory / "a.cert").read_text())


async def test_a_close_before_connack_is_noticed_at_once(rig):
    async def hang_up(reader, writer):
        await reader.read(1000)
        writer.close()

    async with await asyncio.start_server(hang_up, *(address := rig.sandbox.free_address())):
        with pytest.raises(MqttError, match="it closes the connection"):
            async with asyncio.timeout(TIMEOUT_SECONDS - 1), connect(address, "c"):
                pass


async def test_a_cancelled_connect_closes_its_socket(rig):
    accepted = asyncio.Queue()

    async def wait_for_connack():
        async with connect(address, "c"):
            pass

    address = rig.sandbox.free_address()
    async with await asyncio.start_server(lambda *streams: accepted.put_nowait(streams), *address):
        task = asyncio.create_task(wait_for_connack())
        reader, writer = await accepted.get()
        await reader.read(1)
        task.cancel()
        with contextlib.closing(writer):
            await asyncio.wait_for(reader.read(), TIMEOUT_SECONDS - 2)  # sooner than the keepalive would end it


async def test_a_connect_that_is_cancelled_while_it_dials_sends_nothing():
    (near, far), dialling, cancelled = socket.socketpair(), threading.Event(), threading.Event()

    def dial():
        dialling.set()
        cancelled.wait()
        return near

    task = asyncio.create_task(connect(Endpoint(Address("127.0.0.1", 1), dial=dial), "c").__aenter__())
    await eventually(dialling.is_set)
    task.cancel()
    await asyncio.wait([task])
    cancelled.set()
    with far:
        assert await asyncio.to_thread(far.recv, 100) == b""
    await eventually(lambda: near.fileno() == -1)


async def test_a_connection_that_breaks_as_it_is_abandoned_leaves_no_unretrieved_error(caplog):
    client = Client("127.0.0.1")
    client.abandon(send_will=False)
    client._disconnected.set_exception(BrokenPipeError())
    await asyncio.sleep(0)
    del client
    gc.collect()
    assert "never retrieved" not in caplog.text


async def test_a_socket_that_closes_before_its_write_is_not_watched(address, monkeypatch):
    loop, watched = asyncio.get_running_loop(), []
    async with connect(address, "c") as session:
        await session.ping()
        monkeypatch.setattr(loop, "add_writer", lambda descriptor, *_: watched.append(descriptor))
        paho_client = session._client._client
        paho_client.publish("x")
        paho_client._sock_close()
        with pytest.raises(MqttError):
            await session.closed()
    assert not watched


async def test_a_message_larger_than_the_sockets_buffer_is_written_whole(rig, address):
    def dial():
        connection = socket.create_connection(address)
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 65_536)
        return connection

    broker = rig.brokers["a"].process
    async with connect(Endpoint(address, dial=dial), "c") as session:
        broker.send_signal(signal.SIGSTOP)  # so that the buffer fills
        asyncio.get_running_loop().call_later(0.1, broker.send_signal, signal.SIGCONT)
        await asyncio.wait_for(session.publish("x", bytes(1_900_000)), TIMEOUT_SECONDS - 2)


async def test_clients_check_their_keepalives_on_the_full_second(address, monkeypatch):
    loop, sleep, wakings = asyncio.get_running_loop(), asyncio.sleep, []

    def record(seconds):
        if "_misc_loop" in asyncio.current_task().get_coro().__qualname__:
            wakings.append(loop.time() + seconds)
        return sleep(seconds)

    monkeypatch.setattr(asyncio, "sleep", record)
    await eventually(lambda: 0.2 < loop.time() % 1 < 0.6)
    async with connect(address, "c"):
        await eventually(lambda: len(wakings) > 1)
    assert all(abs(waking - round(waking)) < 0.1 for waking in wakings)


@pytest.mark.parametrize("end", ["exit", "cancellation", "kill"])
async def test_delete_on_close_deletes_the_retained_value_however_the_session_ends(rig, version, end):
    await rig.add("a", version)
    address, leave, seen = rig.brokers["a"].address, asyncio.Event(), []

    async def hold():
        async with connect(address, "holder", delete_on_close="claim") as session:
            await session.publish("claim", b"mine", retain=True)
            await leave.wait()

    async with connect(address, "watcher", seen.append) as watcher:
        await watcher.subscribe("claim")
        if end == "kill":
            finish = rig.spawn(sys.executable, "-c", HOLDER, address, stdin=subprocess.DEVNULL).kill
        else:
            task = asyncio.create_task(hold())
            finish = leave.set if end == "exit" else task.cancel
        await eventually(lambda: seen)
        assert await rig.stored("a", "claim") == b"mine"
        finish()
        await eventually(lambda: len(seen) == 2, seconds=TIMEOUT_SECONDS)  # sooner than a keepalive's end
    assert await rig.stored("a", "claim") is None


async def test_aliased_messages_keep_their_topics_when_the_brokers_numbers_run_out(address):
    seen, topics = [], [f"t/{number // 2 % 13}" for number in range(60)]
    async with connect(address, "c", lambda message: seen.append(message.topic)) as session:
        await session.subscribe("t/#")
        for topic in topics:
            await session.send(Message(topic, b"", False, 0), aliased=True)
        await eventually(lambda: len(seen) == len(topics))
        assert (seen, len(session._aliases)) == (topics, 10)


async def test_a_long_keepalive_is_used_only_on_request(rig, address):
    broker = rig.brokers["a"].process
    async with connect(address, "quick", keepalive=60) as quick, connect(address, "slow", keepalive=60) as slow:
        assert quick._client._client.keepalive == TIMEOUT_SECONDS
        slow.ping_after(600)
        assert slow._client._client.keepalive == 60
        slow.ping_after(1)
        broker.send_signal(signal.SIGSTOP)
        try:
            await eventually(lambda: not slow.is_open)
            assert quick.is_open
        finally:
            broker.send_signal(signal.SIGCONT)
