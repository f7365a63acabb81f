"""Burst throughput of one link at QoS 1, as a ratio to a hand-written bridge.

python -m benchmarks.throughput [--rounds 15] [--seconds 4]

Each variant has two brokers of its own. They take turns, so that a slow moment of the machine hits all alike, and a
ratio compares the bursts of one round.
"""

import argparse
import asyncio
import contextlib
import socket
import statistics
import struct
import time
from collections.abc import AsyncIterator, Iterator
from concurrent.futures import ThreadPoolExecutor

from bridges.address import Address
from tests.support.outside import await_route, await_status, has_converged
from tests.support.plugin import install
from tests.support.rig import Rig, new_rig

PLAIN, OURS, STAMPED = "plain bridge", "ours", "ours, with the plugin"
LINKS = {"2.1, one-way": ("2.1", False), "2.1, two-way, a relay": ("2.1", True), "2.0, a relay": ("2.0", False)}
TOPIC = "burst/x"
PAYLOAD_BYTES = 64
BATCH = 1_000
MOST_UNDELIVERED = 10 * BATCH  # far below the brokers' queues, so that nothing is dropped
QUIET_SECONDS = 3  # before a burst, so that the brokers of the last one have come to rest
_CONNECT, _PUBLISH_QOS_1, _PUBACK, _SUBSCRIBE = 0x10, 0x32, 0x40, 0x82


def _packet(kind: int, body: bytes) -> bytes:
    return bytes([kind, len(body)]) + body  # all of ours are under 128 bytes


def _text(text: str) -> bytes:
    return struct.pack("!H", len(text)) + text.encode()


def _publish(number: int) -> bytes:
    return _packet(
        _PUBLISH_QOS_1, _text(TOPIC) + struct.pack("!HQ", number % 65_535 + 1, number).ljust(2 + PAYLOAD_BYTES)
    )


def _read(client: socket.socket, size: int) -> bytes:
    data = b""
    while len(data) < size:
        if not (more := client.recv(size - len(data))):
            raise ConnectionError("the broker has closed the connection")
        data += more
    return data


@contextlib.contextmanager
def _client(address: Address, client_id: str) -> Iterator[socket.socket]:
    """MQTT 3.1.1 on a bare socket, because a client library in Python would be slower than the link."""
    with socket.create_connection(address, timeout=30) as client:
        client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        client.sendall(_packet(_CONNECT, _text("MQTT") + b"\x04\x02\0\0" + _text(client_id)))
        _read(client, 4)
        yield client


def burst(source: Address, target: Address, seconds: float) -> float:
    """Messages a second. The subscriber takes them at QoS 0, so that the link is the narrowest part."""
    size, sent, received = len(_packet(0, _text(TOPIC) + bytes(PAYLOAD_BYTES))), 0, 0
    batch = b"".join(map(_publish, range(60 * BATCH)))
    batch_bytes = len(batch) // 60
    with _client(source, "publisher") as publisher, _client(target, "subscriber") as subscriber:
        subscriber.sendall(_packet(_SUBSCRIBE, b"\0\1" + _text(TOPIC) + b"\0"))
        _read(subscriber, 5)

        def receive_batch() -> None:
            _read(subscriber, size * BATCH)

        with ThreadPoolExecutor(1) as reader:
            began, arrivals = time.perf_counter(), []
            while time.perf_counter() < began + seconds:
                start = sent // BATCH % 60 * batch_bytes
                arrivals.append(reader.submit(receive_batch))
                publisher.sendall(batch[start : start + batch_bytes])
                _read(publisher, len(_packet(_PUBACK, bytes(2))) * BATCH)
                sent += BATCH
                if sent - received >= MOST_UNDELIVERED:
                    arrivals.pop(0).result()
                    received += BATCH
            for arrival in arrivals:
                arrival.result()
            return sent / (time.perf_counter() - began)


@contextlib.asynccontextmanager
async def link(version: str, variant: str, two_way: bool) -> AsyncIterator[Rig]:
    """Two brokers, where b dials a. The burst goes from a to b."""
    async with new_rig() as rig:
        has_plugin = variant == STAMPED
        await rig.add("a", version, start=False, subscribes=["burst/#"] if two_way else [])
        only_receiving = {} if two_way else {"publishes": []}
        await rig.add("b", version, start=False, subscribes=["burst/#"], inbound=False, **only_receiving)
        if variant == PLAIN:
            line = f"topic burst/# {'both' if two_way else 'in'} 1"
            bridge = f"connection plain\naddress {rig.brokers['a'].address}\ncleansession false\n{line}\n"
            (rig.brokers["b"].include_dir / "plain.conf").write_text(bridge)
        for broker in rig.brokers.values():
            if has_plugin:
                install(broker, sanitized=False)
            await broker.start()
        if variant != PLAIN:
            rig.spawn_daemon()
            await await_status(rig.sandbox.listen, lambda status: has_converged(status, {"ab"}))
        if has_plugin:
            await rig.await_metric("plugin_stamping", {"a": 1, "b": 1})
        subscriber = await rig.subscribe("b", "burst/ready")
        await await_route(rig, "a", "burst/ready", subscriber)
        await rig.leave(subscriber)
        yield rig


async def measure(version: str, two_way: bool, rounds: int, seconds: float) -> dict[str, list[float]]:
    rates: dict[str, list[float]] = {PLAIN: [], OURS: []}
    variants = list(rates)
    async with contextlib.AsyncExitStack() as stack:
        rigs = {variant: await stack.enter_async_context(link(version, variant, two_way)) for variant in variants}
        for number in range(rounds):
            first = number % len(variants)
            for variant in variants[first:] + variants[:first]:
                await asyncio.sleep(QUIET_SECONDS)
                source, target = (rigs[variant].brokers[name].address for name in "ab")
                rates[variant].append(await asyncio.to_thread(burst, source, target, seconds))
    return rates


def spread(rates: list[float], baselines: list[float]) -> str:
    ratios = [rate / baseline for rate, baseline in zip(rates, baselines, strict=True)]
    low, median, high = statistics.quantiles(ratios, method="inclusive")
    return f"{median:.2f} ({low:.2f} to {high:.2f}; {min(ratios):.2f} to {max(ratios):.2f})"


async def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=15, help="at least 2")
    parser.add_argument("--seconds", type=float, default=4, help="of a burst")
    options = parser.parse_args()
    if options.rounds < 2:
        parser.error("--rounds must be at least 2, or there is no spread")
    print("Ratios are medians, with their quartiles and their range.\n")
    print("| Link | Variant | Messages a second | To the plain bridge |\n|---|---|---|---|")
    for title, (version, two_way) in LINKS.items():
        rates = await measure(version, two_way, options.rounds, options.seconds)
        for variant, own in rates.items():
            to_plain = spread(own, rates[PLAIN]) if variant != PLAIN else ""
            print(f"| {title} | {variant} | {statistics.median(own):,.0f} | {to_plain} |", flush=True)


if __name__ == "__main__":
    asyncio.run(main())
