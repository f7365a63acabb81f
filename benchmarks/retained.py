"""A new route to many retained values, from the subscription on, with the plugin and with bridges alone.

python -m benchmarks.retained [--values 10000 100000] [--bytes 100] [--qos 1] [--round-trip 0] [--only long plugin]

The daemon runs in this process, so that its CPU and its longest pause can be told. `--round-trip` lies between it and
each broker. Bridges alone are quick only with a long queue, which holds their whole replay; the short one is `--queue`.
"""

import argparse
import asyncio
import contextlib
import gc
import logging
import multiprocessing
import sys
import time
from collections.abc import AsyncIterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from typing import NamedTuple

from benchmarks.brokers import fleet_of_2_1
from benchmarks.load import await_values, retain
from orchestrator.waiting import in_background
from tests.support.plugin import await_routing
from tests.support.rig import LINES, Rig, eventually

PATIENCE = 170


class Variant(NamedTuple):
    title: str
    has_plugin: bool
    has_long_queue: bool


VARIANTS = (
    Variant("bridges alone, long queue", False, True),
    Variant("bridges alone, short queue", False, False),
    Variant("plugin, long queue", True, True),
    Variant("plugin, short queue", True, False),
)


class Pauses:
    """The most CPU time between two turns of the event loop. A busy machine does not add to that."""

    longest = 0.0

    async def watch(self) -> None:
        while True:
            before = time.thread_time()
            await asyncio.sleep(0.002)
            self.longest = max(self.longest, time.thread_time() - before)


@contextlib.asynccontextmanager
async def linked(variant: Variant, values: int, options: argparse.Namespace) -> AsyncIterator[Rig]:
    """Brokers a and b, whose link carries another topic."""
    queue = 2 * values if variant.has_long_queue else options.queue
    lines = [*(line for line in LINES if not line.startswith("max_queued")), f"max_queued_messages {queue}"]
    async with fleet_of_2_1("a b", with_plugin=variant.has_plugin, lines=lines, subscribes=["other"]) as rig:
        rig.entries["a"]["subscribes"] = ["other", "r/#"] if options.two_way else ["other"]
        for name, broker in rig.brokers.items() if options.round_trip else ():
            front, direct = rig.sandbox.free_address(), str(broker.address)
            line = "-m", "benchmarks.line", front.port, broker.address.port, options.round_trip / 2_000
            rig.spawn(sys.executable, *line, fork=False)
            rig.entries[name] |= {"address": str(front), "addresses": {"remote": direct, "datacenter": direct}}
        async with rig.running():
            await (await_routing(rig) if variant.has_plugin else rig.converge())
            yield rig


async def new_route(variant: Variant, values: int, size: int, options: argparse.Namespace) -> str:
    async with linked(variant, values, options) as rig:
        topics, pauses = tuple(f"r/device{number}/state" for number in range(values)), Pauses()
        await asyncio.to_thread(retain, rig.brokers["a"].address, topics, size, options.qos)
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as elsewhere:
            run = partial(asyncio.get_running_loop().run_in_executor, elsewhere)
            await run(time.monotonic)  # which starts the process
            began, cpu = time.monotonic(), time.process_time()
            async with in_background(pauses.watch()):
                arrived = await run(await_values, rig.brokers["b"].address, "r/#", rb"r/device(\d+)/state", values)
                await eventually(lambda: rig.daemon.converged, "convergence", PATIENCE)
            converged, cpu = time.monotonic() - began, time.process_time() - cpu
        overflows = sum(broker.log.read_text().count("being dropped") for broker in rig.brokers.values())
        return f"{arrived:.1f} | {converged:.1f} | {cpu:.1f} | {1_000 * pauses.longest:.0f} | {overflows}"


async def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--values", type=int, nargs="+", default=[10_000, 100_000])
    parser.add_argument("--bytes", type=int, nargs="+", default=[100], help="of each payload")
    parser.add_argument("--qos", type=int, choices=(0, 1), default=1)
    parser.add_argument("--round-trip", type=float, default=0, help="in ms")
    parser.add_argument("--two-way", action="store_true", help="a wants the topics too, so copies on b go back to it")
    parser.add_argument("--queue", type=int, default=1_000, help="`max_queued_messages`; the default is Mosquitto's")
    parser.add_argument(
        "--only", nargs="+", default=["long", "plugin"], metavar="WORD", help="the variants with one of these"
    )
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    gc.freeze()  # as `run` does
    print(
        "| Values | Bytes | Variant | All arrived, s | Converged | Daemon's CPU | Its longest pause, ms | Overflows |"
    )
    print("|---" * 8 + "|")
    variants = [variant for variant in VARIANTS if any(word in variant.title for word in options.only)]
    for values, size, variant in product(options.values, options.bytes, variants):
        figures = await new_route(variant, values, size, options)
        print(f"| {values:,} | {size:,} | {variant.title} | {figures} |", flush=True)


if __name__ == "__main__":
    asyncio.run(main())
