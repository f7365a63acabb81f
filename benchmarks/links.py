"""What one link carries and how long it takes, beside a hand-written bridge and NATS leaf nodes in the same run.

python -m benchmarks.links [--round-trips 100 0] [--variants plugin one-way] [--trials burst] [--tls]

Each variant has two brokers of its own. They take turns, so that a slow moment of the machine hits all alike, and a
ratio compares the bursts of one round. It fails if a link of Mosquitto's loses or doubles a message of a burst.
"""

import argparse
import asyncio
import contextlib
import multiprocessing
import shutil
import statistics
import sys
from collections.abc import Callable
from concurrent.futures import Executor, ProcessPoolExecutor
from dataclasses import dataclass, field
from typing import Any

from benchmarks import load
from benchmarks.pairs import NATS_PROGRAM, VARIANTS, Line, Pair, linked

BASELINE = "plain"
TRIALS = "burst", "delay", "subscribe"
_FIRST_BURST, _MOST_BURST_BYTES = 100, 200_000_000
_BEHIND = {  # how many go first, their size, and the small one's QoS
    "Alone": (0, 100, 1),
    "Behind 300 of 100 bytes": (300, 100, 1),
    "The same at QoS 0": (300, 100, 0),
    "Behind 1 MB": (1, 1_000_000, 1),
}


@dataclass
class Way:
    """One direction of one variant's link."""

    variant: str
    ends: str
    pair: Pair
    clients: Executor

    @property
    def title(self) -> str:
        return f"{VARIANTS[self.variant].title} | {' to '.join(self.ends)}"

    async def run(self, trial: Callable[..., Any], *arguments: Any) -> Any:
        addresses = (self.pair.addresses[end] for end in self.ends)
        return await asyncio.wrap_future(self.clients.submit(trial, *addresses, *arguments))


@dataclass
class Tally:
    count: int = _FIRST_BURST  # of the next burst
    bursts: list[load.Burst] = field(default_factory=list)
    processor_seconds: float = 0
    lost: int = 0
    doubled: int = 0

    @property
    def rates(self) -> list[float]:
        return [burst.messages / burst.seconds for burst in self.bursts]


async def _time_a_burst(way: Way, tally: Tally, seconds: float, size: int, qos: int) -> None:
    """Bursts grow until one lasts for about so long, and only that one is timed."""
    most = max(1, _MOST_BURST_BYTES // (size + len(load.TOPIC)))
    while True:
        before = way.pair.processor_seconds()
        burst = await way.run(load.burst, min(tally.count, most), size, qos)
        tally.lost, tally.doubled = tally.lost + burst.lost, tally.doubled + burst.doubled
        if tally.bursts or burst.seconds > seconds / 2 or tally.count >= most:
            tally.bursts.append(burst)
            tally.processor_seconds += way.pair.processor_seconds() - before
            return
        tally.count = round(tally.count * min(30, seconds / burst.seconds))


def _spread(rates: list[float], baselines: list[float]) -> str:
    ratios = [rate / baseline for rate, baseline in zip(rates, baselines, strict=True)]
    digits = 0 if min(ratios) >= 10 else 2
    return f"{statistics.median(ratios):.{digits}f} ({min(ratios):.{digits}f} to {max(ratios):.{digits}f})"


def _print_header(title: str, *columns: str) -> None:
    print(f"\n{title}\n\n| Link | Way |", " | ".join(columns), "|\n" + "|---" * (len(columns) + 2) + "|")


async def bursts(ways: list[Way], line: Line, qos: int, options: argparse.Namespace) -> bool:
    """Returns whether each message came once."""
    tallies = {(way.variant, way.ends): Tally() for way in ways}
    for _ in range(options.rounds):
        for way in ways:
            seconds = options.seconds + 10 * line.round_trip
            await _time_a_burst(way, tallies[way.variant, way.ends], seconds, options.payload, qos)
    columns = "Messages a second", "Over the hand-written bridge", "Processor, µs a message", "Lost, doubled"
    _print_header(f"Bursts of {options.payload:,} bytes at QoS {qos}: the median, and its range.", *columns)
    for way in ways:
        own = tallies[way.variant, way.ends]
        cost = own.processor_seconds / sum(burst.messages for burst in own.bursts) * 1e6
        ratio = _spread(own.rates, tallies[BASELINE, way.ends].rates)
        rate = statistics.median(own.rates)
        print(f"| {way.title} | {rate:,.0f} | {ratio} | {cost:.1f} | {own.lost}, {own.doubled} |", flush=True)
    return not any(own.lost or own.doubled for (variant, _), own in tallies.items() if variant != "nats")


async def delays(ways: list[Way], rounds: int) -> None:
    _print_header("The delay of a small message, in ms: the median.", *_BEHIND)
    for way in ways:
        samples = [[await way.run(load.delay_behind, *ahead) for _ in range(rounds)] for ahead in _BEHIND.values()]
        print(
            f"| {way.title} |", " | ".join(f"{statistics.median(own) * 1e3:,.1f}" for own in samples), "|", flush=True
        )


async def first_messages(ways: list[Way], rounds: int) -> None:
    """Each topic is new, and no sibling of another. A hand-written bridge carries them all beforehand."""
    _print_header("From a subscription to its first message, in ms.", "Median", "Worst")
    for way in ways:
        samples = [await way.run(load.first_message, f"bench/{number}/{number}") for number in range(rounds)]
        print(f"| {way.title} | {statistics.median(samples) * 1e3:,.1f} | {max(samples) * 1e3:,.1f} |", flush=True)


async def compare(line: Line, clients: Executor, options: argparse.Namespace) -> bool:
    limited = f", {line.rate:,.0f} bytes a second" if line.rate else ""
    print(f"\n## A round trip of {line.round_trip * 1e3:.0f} ms{limited}{', TLS' if line.tls else ''}", flush=True)
    async with contextlib.AsyncExitStack() as stack:
        pairs = {name: await stack.enter_async_context(linked(VARIANTS[name], line)) for name in options.variants}
        ways = [
            Way(name, ends, pair, clients)
            for name, pair in pairs.items()
            for ends in (["ab"] if VARIANTS[name].one_way else ["ab", "ba"])
        ]
        levels = options.qos or ([1] if line.round_trip else [1, 0])
        results = [await bursts(ways, line, qos, options) for qos in levels if "burst" in options.trials]
        if "delay" in options.trials:
            await delays([way for way in ways if way.ends == "ab"], options.rounds)
        if "subscribe" in options.trials:  # last, for it adds connections
            await first_messages([way for way in ways if way.ends == "ab"], options.rounds)
    return all(results)


async def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--variants", nargs="+", choices=VARIANTS, default=list(VARIANTS), help="beside `plain`")
    parser.add_argument("--trials", nargs="+", choices=TRIALS, default=TRIALS)
    parser.add_argument("--round-trips", nargs="+", type=float, default=[100, 0], metavar="MS")
    parser.add_argument("--rate", type=float, metavar="BYTES", help="that the line carries in a second, each way")
    parser.add_argument("--tls", action="store_true")
    parser.add_argument("--payload", type=int, default=100, metavar="BYTES")
    parser.add_argument("--qos", nargs="+", type=int, choices=(0, 1), help="by default 1, and on loopback 0 too")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--seconds", type=float, default=0.5, help="of a burst, beside ten round trips")
    options = parser.parse_args()
    if options.payload < load.NUMBER_BYTES or options.rounds < 1:
        parser.error(f"--payload must be at least {load.NUMBER_BYTES}, and --rounds at least 1")
    options.variants = list(dict.fromkeys([BASELINE, *options.variants]))
    if "nats" in options.variants and not shutil.which(NATS_PROGRAM):
        print(f"NATS is left out, because {NATS_PROGRAM} is not on PATH. Debian and conda-forge have it.")
        options.variants.remove("nats")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as clients:
        lines = [Line(round_trip / 1e3, options.rate, options.tls) for round_trip in options.round_trips]
        return not all([await compare(line, clients, options) for line in lines])


if __name__ == "__main__":
    sys.exit(asyncio.run(main()))
