"""What the daemon's own work costs, when subscriptions come quickly or in great numbers.

python -m benchmarks.daemon [covered uncovered siblings unlike grown] [--carrier plugin] [--shape unlike] ...

The daemon is a process of its own, at its default settings. Its processor time includes the planner's process. A stall
is the processor time that passes between two turns of its event loop, so other work on the machine does not add to it.
"""

import argparse
import asyncio
import contextlib
import itertools
import random
import statistics
import sys
import time
from collections.abc import AsyncIterator, Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

import psutil

from benchmarks.brokers import fleet_of_2_1
from bridges.address import Address
from bridges.connection import Connection
from bridges.mqtt.client import connect
from orchestrator.lab.sandbox import STANDARD_LINES
from orchestrator.planning.plan import make_plan
from orchestrator.waiting import all_of, in_background, until
from tests.support.rig import Rig
from tests.support.streams import Streams

PATIENCE = 120
FILTERS_A_PACKET = 200


def unlike(number: int) -> str:
    """No two have a level in common, but for the first."""
    chance = random.Random(number)
    return "/".join(["t", *(f"{chance.getrandbits(40):x}" for _ in range(chance.randint(2, 5)))])


SHAPES: dict[str, Callable[[int], str]] = {
    "siblings": "t/dev/{}/cmd".format,
    "two-ids": "t/{0}/devices/{0}/down".format,
    "sparkplug": lambda number: f"t/group{number % 50}/DCMD/{number}/#",
    "unlike": unlike,
}


class Crowd:
    """Clients that only subscribe. They write their packets themselves, to be quicker than the broker."""

    def __init__(self, clients: list[tuple[asyncio.StreamReader, asyncio.StreamWriter]]) -> None:
        self._clients = clients

    async def change(self, number: int, filters: Iterable[str], *, subscribe: bool) -> None:
        reader, writer = self._clients[number % len(self._clients)]
        entries = (_text(topic_filter) + (b"\0" if subscribe else b"") for topic_filter in filters)
        writer.write(_packet(0x82 if subscribe else 0xA2, b"\0\1" + b"".join(entries)) + b"\xc0\0")
        await reader.readuntil(b"\xd0\0")  # the answer to that ping

    async def subscribe_all(self, filters: list[str]) -> float:
        began = time.monotonic()
        for number, start in enumerate(range(0, len(filters), FILTERS_A_PACKET)):
            await self.change(number, filters[start : start + FILTERS_A_PACKET], subscribe=True)
        return time.monotonic() - began

    async def churn(self, shape: Callable[[int], str], rate: int) -> None:
        """Each subscription lasts a second."""
        began = time.monotonic()
        for number in itertools.count():
            await asyncio.sleep(began + number / rate - time.monotonic())
            await self.change(number, [shape(number)], subscribe=True)
            if (old := number - rate) >= 0:
                await self.change(old, [shape(old)], subscribe=False)


def _text(text: str) -> bytes:
    return len(text).to_bytes(2) + text.encode()


def _packet(first_byte: int, body: bytes) -> bytes:
    digits = [len(body) >> shift & 0x7F | 0x80 for shift in range(0, len(body).bit_length(), 7)]
    return bytes([first_byte, *digits[:-1], digits[-1] & 0x7F]) + body


@contextlib.asynccontextmanager
async def crowd_on(address: Address, size: int) -> AsyncIterator[Crowd]:
    clients = [await asyncio.open_connection(*address) for _ in range(size)]
    try:
        for number, (reader, writer) in enumerate(clients):
            writer.write(_packet(0x10, _text("MQTT") + b"\4\2\0\0" + _text(f"crowd-{number}")))
            await reader.readexactly(4)
        yield Crowd(clients)
    finally:
        for _, writer in clients:
            writer.close()


@dataclass
class Meter:
    rig: Rig
    process: psutil.Process
    stalls: Path

    def cpu_seconds(self) -> float:
        return sum(sum(process.cpu_times()[:2]) for process in (self.process, *self._planners()))

    def _planners(self) -> list[psutil.Process]:
        return [child for child in self.process.children() if "python" in child.name()]

    async def part_of_a_core(self, seconds: float) -> float:
        before = self.cpu_seconds()
        await asyncio.sleep(seconds)
        return (self.cpu_seconds() - before) / seconds

    def troubles(self) -> str:
        longest = max(map(float, self.stalls.read_text().split()), default=0)
        return f"longest stall {longest * 1000:.0f} ms, {self.rig.log.count('cannot be reached')} called unreachable"

    async def first_messages(self, name: str, times: int) -> str:
        """From a subscription that nothing covers to its first message."""
        waits, arrived = [], set[str]()
        async with connect(self.rig.brokers["edge"].address, name, lambda one: arrived.add(one.topic)) as session:
            for number in range(times):
                began = time.monotonic()
                await session.subscribe(topic := f"first/{name}/{number}")
                await self.await_routes([topic], arrived)
                waits.append(1000 * (time.monotonic() - began))
                await asyncio.sleep(0.7)
        return f"{statistics.median(waits):.0f} ms (at most {max(waits):.0f})"

    async def await_routes(self, topics: list[str], arrived: set[str]) -> None:
        began = time.monotonic()
        while (missing := set(topics) - arrived) and (waited := time.monotonic() - began) < PATIENCE:
            await all_of(self.rig.publish("cloud", topic) for topic in missing)
            await until(lambda: arrived.issuperset(topics), 0.003 + waited / 50, 0.001)


@contextlib.asynccontextmanager
async def metered(queue: int, *, with_plugin: bool) -> AsyncIterator[Meter]:
    lines = *(line for line in STANDARD_LINES if "max_queued" not in line), f"max_queued_messages {queue}"
    async with fleet_of_2_1("cloud edge other", with_plugin=with_plugin, lines=lines) as rig:
        await rig.subscribe("edge", "steady")
        fleet, stalls = rig.write_fleet(share=["t/#", "first/#", "steady"]), rig.sandbox.directory / "stalls"
        process = rig.spawn(sys.executable, "-m", "benchmarks.stalls", stalls, "run", fleet, log="daemon.log")
        await rig.await_metric("table_state", dict.fromkeys(rig.brokers, 1), state="verified")
        await rig.await_metric("converged", {"": 1})
        stalls.write_text("")
        yield Meter(rig, psutil.Process(process.pid), stalls)


async def churning(options: argparse.Namespace, *, with_plugin: bool, covered: bool) -> str:
    async with metered(options.queue, with_plugin=with_plugin) as meter:
        if covered:
            await meter.rig.subscribe("edge", "t/#")
        wait_at_rest = await meter.first_messages("resting", 5)
        at_rest = await meter.part_of_a_core(4)
        async with (
            crowd_on(meter.rig.brokers["edge"].address, options.clients) as crowd,
            in_background(crowd.churn(SHAPES[options.shape or "siblings"], options.rate)),
        ):
            thirds = [await meter.part_of_a_core(options.seconds / 3) for _ in range(3)]
            wait = await meter.first_messages("churning", 9)
        return (
            f"{', '.join(f'{part:.0%}' for part in thirds)} of a core in each third of {options.seconds:.0f} s, "
            f"{at_rest:.1%} at rest; a first message after {wait}, at rest {wait_at_rest}; {meter.troubles()}"
        )


async def at_once(options: argparse.Namespace, *, with_plugin: bool, shape: str, size: int) -> str:
    """The broker's own time is that of a broker which no daemon watches."""
    filters = [SHAPES[options.shape or shape](number) for number in range(options.filters or size)]
    async with (
        fleet_of_2_1("alone", with_plugin=False, lines=STANDARD_LINES) as rig,
        crowd_on(rig.brokers["alone"].address, options.clients) as crowd,
    ):
        alone = await crowd.subscribe_all(filters)
    sample, arrived = [topic_filter.replace("#", "x") for topic_filter in filters[:: -len(filters) // 10]], set[str]()
    async with (
        metered(options.queue, with_plugin=with_plugin) as meter,
        crowd_on(edge := meter.rig.brokers["edge"].address, options.clients) as crowd,
        connect(edge, "bridgewright:spy", lambda message: arrived.add(message.topic)) as spy,  # which is no demand
    ):
        await spy.subscribe("t/#")
        began, cpu = time.monotonic(), meter.cpu_seconds()
        await crowd.subscribe_all(filters)
        await meter.await_routes(sample, arrived)
        routed = time.monotonic() - began
        await meter.rig.await_metric("broker_filters", lambda held: held.get("edge", 0) > len(filters), PATIENCE, 0.5)
        await meter.rig.await_metric("converged", {"": 1}, PATIENCE, 0.5)
        converged, cpu = time.monotonic() - began, meter.cpu_seconds() - cpu
        wait = await meter.first_messages("afterwards", 3)
        return (
            f"{len(filters):,} filters routed after {routed:.2f} s, {routed / alone:.1f} times the broker's "
            f"{alone:.2f} s; converged after {converged:.1f} s and {cpu:.1f} s of CPU; then a first message after "
            f"{wait}; {meter.troubles()}"
        )


async def grown(options: argparse.Namespace, *, with_plugin: bool) -> str:
    """Eight brokers in four data centers get their subscriptions one at a time, while each publishes."""
    chance, names = random.Random(options.seed), [f"{center}{number}" for center in "abcd" for number in (1, 2)]
    places = {center: complex(chance.random(), chance.random()) for center in "abcd"}
    latency = {
        one: {far: round(10 + 300 * abs(places[one] - places[far])) for far in places if far > one} for one in "abc"
    }
    steps = [(name, f"t/{number}") for name in names for number in chance.sample(range(20), 4)]
    chance.shuffle(steps)
    async with fleet_of_2_1(" ".join(names), with_plugin=with_plugin, lines=STANDARD_LINES) as rig:
        for name in names:
            rig.entries[name]["datacenter"] = name[0]
        steady = await rig.subscribe(*steps[0])
        async with rig.running(latency=latency) as daemon:

            def weight(connections: Iterable[Connection]) -> float:
                links = {connection.link for connection in connections if connection.filters}
                return sum(daemon.fleet.weights.of(*link) for link in links)

            await rig.converge()
            async with Streams(rig, " ".join(names), steps[0][1], rate=5) as streams:
                for step in steps[1:]:
                    await rig.subscribe(*step)
                    await rig.converge()
                at_first = weight(rig.live())
                await asyncio.sleep(120)
                at_last = weight(rig.live())
            fresh = weight(make_plan(daemon.fleet, daemon.plans.view(daemon.situation())).connections)
            copies = await streams.copies(steady)
    return (
        f"{at_first / fresh:.2f} times a fresh plan's weight, and {at_last / fresh:.2f} times two minutes later; "
        f"of {len(copies):,} messages {copies.count(0)} lost and {sum(count > 1 for count in copies)} doubled"
    )


ROWS = {
    "covered": lambda options, **carrier: churning(options, covered=True, **carrier),
    "uncovered": lambda options, **carrier: churning(options, covered=False, **carrier),
    "siblings": lambda options, **carrier: at_once(options, shape="siblings", size=100_000, **carrier),
    "unlike": lambda options, **carrier: at_once(options, shape="unlike", size=10_000, **carrier),
    "grown": grown,
}


async def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", default=list(ROWS))
    parser.add_argument("--carrier", choices=["bridges", "plugin"], help="both, if none is named")
    parser.add_argument("--shape", choices=SHAPES)
    parser.add_argument("--filters", type=int, help="of those that come at once")
    parser.add_argument("--clients", type=int, default=10, help="sixteen would have their filters widened early")
    parser.add_argument("--rate", type=int, default=200, help="of the churn, in subscriptions a second")
    parser.add_argument("--seconds", type=float, default=90, help="of churn; routes begin to end after 60")
    parser.add_argument("--queue", type=int, default=100_000, help="at Mosquitto's 1000, a flood overflows its log")
    parser.add_argument("--seed", type=int, default=0, help="of the overlay that grows")
    options = parser.parse_args()
    for row, carrier in itertools.product(
        options.rows, [options.carrier] if options.carrier else ["bridges", "plugin"]
    ):
        print(f"{row}, {carrier}: {await ROWS[row](options, with_plugin=carrier == 'plugin')}", flush=True)


if __name__ == "__main__":
    asyncio.run(main())
