"""A publisher and a subscriber on bare sockets, because a client library in Python would be slower than a link.

Both speak MQTT 3.1.1. The subscriber takes QoS 0, so that its own window is never the narrowest part.
"""

import contextlib
import re
import select
import socket
import struct
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bridges.address import Address

TOPIC = "bench/load"
NUMBER_BYTES = 8
_CONNECT, _PUBLISH, _SUBSCRIBE = 0x10, 0x30, 0x82
# Below the brokers' queues, so that nothing is dropped, and above any window.
_MOST_UNDELIVERED, _MOST_UNDELIVERED_BYTES = 40_000, 128_000_000
_GATHER_SECONDS = 0.001  # between reads, for a read of each packet would cost as much as the broker's write
_PATIENCE = 30
_RETAIN, _PING, _VALUES_AT_ONCE = 1, b"\xc0\0", 500


class Burst(NamedTuple):
    messages: int
    seconds: float  # from the first that is sent to the last that arrives
    lost: int
    doubled: int


def _packet(kind: int, body: bytes) -> bytes:
    length, rest = bytearray(), len(body)
    while rest > 127:
        length.append(rest & 127 | 128)
        rest >>= 7
    return bytes([kind, *length, rest]) + body


def _text(text: str) -> bytes:
    return struct.pack("!H", len(text)) + text.encode()


def _publish(size: int, qos: int, topic: str = TOPIC) -> bytes:
    return _packet(_PUBLISH | qos << 1, _text(topic) + (b"\0\1" if qos else b"") + bytes(size))


def _numbered(count: int, size: int, qos: int) -> bytes:
    """Each payload ends in its number."""
    packets = np.tile(np.frombuffer(_publish(size, qos), np.uint8), (count, 1))
    numbers = np.arange(count, dtype="<u8")
    packets[:, -NUMBER_BYTES:] = numbers.view(np.uint8).reshape(-1, NUMBER_BYTES)
    if qos:
        packets[:, -size - 2 : -size] = (numbers % 65_535 + 1).astype(">u2").view(np.uint8).reshape(-1, 2)
    return packets.tobytes()


def _read(client: socket.socket, size: int) -> bytes:
    data = bytearray()
    while len(data) < size:
        if not (more := client.recv(size - len(data))):
            raise ConnectionError("the broker has closed the connection")
        data += more
    return bytes(data)


@contextlib.contextmanager
def _client(address: Address, client_id: str) -> Iterator[socket.socket]:
    with socket.create_connection(address, timeout=_PATIENCE) as client:
        client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        client.sendall(_packet(_CONNECT, _text("MQTT") + b"\x04\x02\0\0" + _text(client_id)))
        _read(client, 4)
        yield client


def _subscribe(subscriber: socket.socket, topic: str) -> None:
    subscriber.sendall(_packet(_SUBSCRIBE, b"\0\1" + _text(topic) + b"\0"))
    _read(subscriber, 5)


def _await_route(publisher: socket.socket, subscriber: socket.socket, topic: str, pause: float) -> None:
    deadline = time.monotonic() + _PATIENCE
    while time.monotonic() < deadline:
        publisher.sendall(_publish(0, 0, topic))
        if select.select([subscriber], [], [], pause)[0]:
            return
    raise TimeoutError(f"{topic} has no route")


@contextlib.contextmanager
def _joined(source: Address, target: Address) -> Iterator[tuple[socket.socket, socket.socket]]:
    """A publisher and a subscriber, with a route between them and nothing under way."""
    with _client(source, "publisher") as publisher, _client(target, "subscriber") as subscriber:
        _subscribe(subscriber, TOPIC)
        _await_route(publisher, subscriber, TOPIC, 0.2)
        time.sleep(0.05)  # with NATS, that message may have come by the route of the last subscriber
        publisher.sendall(last := _publish(1, 0))
        while (start := _read(subscriber, 2)) + _read(subscriber, start[1]) != last:
            pass
        yield publisher, subscriber


def _exchange(
    publisher: socket.socket, subscriber: socket.socket, sent: bytes, due: int, ahead: int, awaited: bytes = b""
) -> bytes:
    """Sends and reads until so many bytes have arrived, or the awaited ones, or none does any more.

    At most `ahead` bytes are under way.
    """
    chunks, written, arrived, heard_at, unsent = [], 0, 0, time.monotonic(), memoryview(sent)
    for client in (publisher, subscriber):
        client.setblocking(False)
    while time.monotonic() < heard_at + _PATIENCE:
        with contextlib.suppress(BlockingIOError):
            if batch := unsent[written : arrived * len(sent) // due + ahead]:
                written += publisher.send(batch)
        with contextlib.suppress(BlockingIOError):
            publisher.recv(1 << 16)  # acknowledgements
        with contextlib.suppress(BlockingIOError):
            while chunk := subscriber.recv(1 << 16):
                chunks.append(chunk)
                arrived, heard_at = arrived + len(chunk), time.monotonic()
        if arrived >= due or (awaited and awaited in b"".join(chunks)):
            break
        time.sleep(_GATHER_SECONDS)
    return b"".join(chunks)


def burst(source: Address, target: Address, count: int, size: int, qos: int) -> Burst:
    """One more message follows the burst. Any copy of the others would arrive before it."""
    packets, sent_size, size_there = _numbered(count + 1, size, qos), len(_publish(size, qos)), len(_publish(size, 0))
    most, last = packets[:-sent_size], packets[-sent_size:]
    ahead = max(sent_size, min(_MOST_UNDELIVERED * sent_size, _MOST_UNDELIVERED_BYTES))
    with _joined(source, target) as clients:
        began = time.perf_counter()
        arrived = _exchange(*clients, most, count * size_there, ahead)
        seconds = time.perf_counter() - began
        arrived += _exchange(*clients, last, size_there, ahead)
    rows = np.frombuffer(arrived, np.uint8, len(arrived) // size_there * size_there).reshape(-1, size_there)
    distinct = len(np.unique(rows[:, -NUMBER_BYTES:].copy().view("<u8")))
    return Burst(count, seconds, count + 1 - distinct, len(rows) - distinct)


def delay_behind(source: Address, target: Address, count: int, size: int, qos: int) -> float:
    """The seconds that a small message takes, if it is published right after so many of this size at QoS 1."""
    small = b"in a hurry"
    sent = _numbered(count, size, 1) + _publish(len(small), qos)[: -len(small)] + small
    due = count * len(_publish(size, 0)) + len(_publish(len(small), 0))
    with _joined(source, target) as clients:
        began = time.perf_counter()
        arrived = _exchange(*clients, sent, due, len(sent), small)
        seconds = time.perf_counter() - began
        if len(arrived) < due:
            arrived += _exchange(*clients, b"", due - len(arrived), 0)
        if len(arrived) != due:
            raise ConnectionError(f"{len(arrived):,} bytes have arrived, of {due:,}")
        return seconds


def first_message(source: Address, target: Address, topic: str) -> float:
    """The seconds from a subscription to its first message, of which one is published each millisecond."""
    with _client(source, "publisher") as publisher, _client(target, "subscriber") as subscriber:
        began = time.perf_counter()
        _subscribe(subscriber, topic)
        _await_route(publisher, subscriber, topic, _GATHER_SECONDS)
        return time.perf_counter() - began


def retain(address: Address, topics: Sequence[str], size: int, qos: int = 1) -> None:
    """Returns once the broker has stored a value of that size on each topic."""
    with _client(address, "loader") as publisher:
        for start in range(0, len(topics), _VALUES_AT_ONCE):
            batch = topics[start : start + _VALUES_AT_ONCE]
            bodies = (_text(topic) + (b"\0\1" if qos else b"") + topic.encode().ljust(size)[-size:] for topic in batch)
            publisher.sendall(b"".join(_packet(_PUBLISH | qos << 1 | _RETAIN, body) for body in bodies) + _PING)
            _read(publisher, 4 * len(batch) * qos + 2)


def await_values(address: Address, topic_filter: str, topics: bytes, count: int) -> float:
    """Subscribes, and gives the seconds until it has had so many different topics. `topics` is a pattern for them."""
    with _client(address, "subscriber") as subscriber:
        began, found, rest = time.monotonic(), set[bytes](), b""
        _subscribe(subscriber, topic_filter)
        while len(found) < count:
            data = rest + _read(subscriber, 1) + _waiting(subscriber)
            found.update(re.findall(topics, data))
            rest = data[-100:]
        return time.monotonic() - began


class Listener:
    """A subscriber that costs nothing while it waits. Its messages are under 128 bytes."""

    def __init__(self, address: Address, topics: Sequence[str], stack: contextlib.AsyncExitStack) -> None:
        self._client, self._bytes = stack.enter_context(_client(address, "listener")), b""
        self._received = Counter[tuple[str, bytes]]()
        for topic in topics:
            _subscribe(self._client, topic)
        self._client.setblocking(False)

    def received(self) -> Counter[tuple[str, bytes]]:
        """By topic and payload, so far."""
        with contextlib.suppress(BlockingIOError):
            self._bytes += self._client.recv(1 << 20)
        while len(self._bytes) >= 2 and len(self._bytes) >= (end := 2 + self._bytes[1]):
            length, body, self._bytes = self._bytes[3], self._bytes[4:end], self._bytes[end:]
            self._received[body[:length].decode(), body[length:]] += 1
        return self._received


def _waiting(client: socket.socket) -> bytes:
    time.sleep(_GATHER_SECONDS)
    return client.recv(1 << 22) if select.select([client], [], [], 0)[0] else b""
