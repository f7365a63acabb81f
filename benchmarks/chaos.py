"""Route changes and faults under traffic, on real brokers with delay on the links.

python -m benchmarks.chaos [--short] [--modes 2.1,2.0,mix] [--trials changes,...]
"""

import argparse
import asyncio
import contextlib
import itertools
import random
import signal
import statistics
import sys
import time
from collections import Counter, defaultdict
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass
from typing import Any

import psutil

from tests.support.rig import Rig, eventually, new_rig
from tests.support.streams import Streams

MODES = {"2.1": ["2.1"], "2.0": ["2.0"], "mix": ["2.1", "2.0"]}
BROKERS = "a b c d e"
MIDDLE = "bcd"
LATENCY = {
    "a": {"b": 20, "c": 21, "d": 22, "e": 90},
    "b": {"c": 20, "d": 20, "e": 20},
    "c": {"d": 20, "e": 21},
    "d": {"e": 22},
}
QUICK = {"broker_after": 2, "link_after": 8, "steady": 2}  # `benchmarks.outages` tries the default, which waits
ONE_WAY_DELAY = 0.005
RATE = 25  # messages a second, on each topic from each broker
LOOP = 10  # copies of one message


@dataclass(frozen=True)
class Size:
    changes: int
    kills: int
    samples: int
    churn_seconds: int


@dataclass(frozen=True)
class Result:
    text: str
    correct: bool  # nothing lost, looped or leaked
    on_time: bool = True


class Arena:
    """The ends, a and e, cannot dial each other, so their topic goes through whichever member is between them."""

    def __init__(self, rig: Rig, size: Size) -> None:
        self.rig, self.size, self.chance = rig, size, random.Random(1)
        self.daemon: Any = None

    async def start(self, **settings: Any) -> None:
        self.daemon = self.rig.spawn_daemon(fork=False, **settings)  # its memory is measured
        await self.converge()

    async def converge(self) -> None:
        # Seldom, for this process is also the links' proxy, and a scrape holds it up.
        await self.rig.await_metric("converged", {"": 1}, interval=0.5)

    async def want(self, topic: str, names: str) -> None:
        """Makes the topic standing interest of just these brokers, and tells the daemon."""
        for name, entry in self.rig.entries.items():
            others = [other for other in entry.get("subscribes", ()) if other != topic]
            entry["subscribes"] = [*others, topic] if name in names else others
        rereads = self.rig.log.count("was reread")
        self.rig.write_fleet()
        self.daemon.send_signal(signal.SIGHUP)
        await eventually(lambda: self.rig.log.count("was reread") > rereads)

    def middles(self) -> Any:
        """An endless walk on which each step takes away a broker in the middle."""
        present = "b"
        while True:
            others = [name for name in MIDDLE if name != present[0]]
            yield (present := "".join(self.chance.sample(others, self.chance.randint(1, 2))))

    async def listen(self, topic: str, names: str) -> list[Any]:
        return [await self.rig.subscribe(name, topic, name="meter") for name in names]

    async def route(self, topic: str, names: str) -> list[Any]:
        await self.want(topic, names)
        await self.converge()
        return await self.listen(topic, "ae")

    async def gap_after(self, streams: Streams, ends: list[Any], moment: float) -> float:
        await eventually(lambda: streams.is_flowing("e", ends[0], moment) and streams.is_flowing("a", ends[1], moment))
        return time.monotonic() - moment


@contextlib.asynccontextmanager
async def arena(mode: str, size: Size, dialable: str) -> AsyncIterator[Arena]:
    async with new_rig() as rig:
        for name, version in zip(BROKERS.split(), itertools.cycle(MODES[mode])):
            await rig.add(name, version, wan=True, inbound=name in dialable)
        rig.wan.delay = ONE_WAY_DELAY
        rig.settings = {"latency": LATENCY, "ignore_clients": ["meter-*"], "failover": QUICK, "linger": 2}
        made = Arena(rig, size)
        await made.start()
        yield made


async def changes(arena: Arena) -> Result:
    steady, moving = await arena.route("steady", "abcde"), await arena.route("moving", "abe")
    began = []
    async with Streams(arena.rig, BROKERS, "steady", "moving", rate=RATE) as streams:
        for middle in itertools.islice(arena.middles(), arena.size.changes):
            await asyncio.sleep(0.3 * arena.chance.random())
            began.append(time.monotonic())
            await arena.want("moving", f"a{middle}e")
            await arena.converge()
    untouched, rerouted = await streams.copies(*steady), await streams.copies(*moving)
    twice: dict[object, int] = defaultdict(int)
    for subscriber, (message, (source, moment)) in itertools.product(moving, streams.sent.items()):
        if subscriber.received[message] > 1:
            twice[subscriber, source, sum(start <= moment for start in began)] += 1
    spans = sorted(1000 * count / RATE for count in twice.values()) or [0]
    worst = spans[-1]
    lost, doubled = (untouched + rerouted).count(0), sum(copies > 1 for copies in untouched)
    rollouts = sum((await arena.rig.metric("rollouts_total")).values()) - 2
    return Result(
        f"{rollouts:.0f} rollouts: {lost} lost of {len(untouched + rerouted):,}, {arena.rig.clients.disconnected} "
        f"disconnected, {doubled} duplicates on untouched flows; seen twice: median {statistics.median(spans):.0f} ms, "
        f"95th percentile {spans[len(spans) * 95 // 100]:.0f} ms, at most {worst:.0f} ms",
        correct=not (lost or doubled or arena.rig.clients.disconnected) and rollouts >= arena.size.changes,
        on_time=worst <= 250,
    )


async def kills(arena: Arena) -> Result:
    moving, midway = await arena.route("moving", "abe"), 0
    async with Streams(arena.rig, BROKERS, "moving", rate=RATE) as streams:
        for middle in itertools.islice(arena.middles(), arena.size.kills):
            await arena.want("moving", f"a{middle}e")
            await asyncio.sleep(0.6 * arena.chance.random() ** 2)
            arena.daemon.kill()
            await asyncio.to_thread(arena.daemon.wait)
            ledger = (arena.rig.sandbox.directory / "state" / "connections.json").read_text()
            midway += any(f'"{phase}"' in ledger for phase in ("arriving", "leaving", "stopping", "gone"))
            await arena.start()
    copies = await streams.copies(*moving)
    return Result(
        f"{arena.size.kills} kills, {midway} mid-rollout: {copies.count(0)} lost of {len(copies):,}, "
        f"at most {max(copies)} copies, converged each time",
        correct=not copies.count(0) and max(copies) < LOOP,
    )


async def transit(arena: Arena) -> Result:
    ends = await arena.route("moving", "abe")
    async with Streams(arena.rig, "a e", "moving", rate=RATE) as streams:
        await streams.flow_for(RATE)
        await arena.rig.brokers["b"].stop(kill=True)
        seconds = await arena.gap_after(streams, ends, time.monotonic())
    return Result(f"flows again after {seconds:.1f} s", correct=True, on_time=seconds <= 5)


async def silence(arena: Arena) -> Result:
    ends = await arena.route("moving", "abe")
    async with Streams(arena.rig, "a e", "moving", rate=RATE) as streams:
        await streams.flow_for(RATE)
        arena.rig.wan.silence("a", "b")
        seconds = await arena.gap_after(streams, ends, time.monotonic())
        arena.rig.wan.heal("a", "b")
        await arena.rig.await_metric("link_up", lambda links: links.get("a/b") == 1 and 0 not in links.values())
        await arena.converge()
        await streams.flow_for(2 * RATE)
    most = max(max(end.received.values()) for end in ends)
    text = f"detour after {seconds:.1f} s; healed with at most {most} copies"
    return Result(text, correct=most < LOOP, on_time=seconds <= 15)


async def latency(arena: Arena) -> Result:
    """Every other subscription is to a new topic, and the rest join a topic that has a route."""
    seconds, blind, subscribers = [], [], []
    for number in range(arena.size.samples):
        if number % 2 == 0:
            target, joiner, source = arena.chance.sample(BROKERS.split(), 3)
        await asyncio.sleep(arena.chance.random())
        async with Streams(arena.rig, source, f"topic/{number // 2}", rate=100) as streams:
            subscriber = await arena.rig.subscribe(joiner if number % 2 else target, f"topic/{number // 2}")
            await eventually(lambda subscriber=subscriber: subscriber.first_at)
        seconds.append(subscriber.first_at - subscriber.subscribed_at)
        sent = [streams.sent[message][1] for message in subscriber.received if message in streams.sent]
        blind.append(max(0, min(sent, default=0) - subscriber.subscribed_at))
        subscribers.append(subscriber)
        while len(subscribers) > 6:
            await arena.rig.leave(subscribers.pop(0))
        await arena.converge()
    median, worst = statistics.median(seconds), statistics.quantiles(seconds, n=100, method="inclusive")[98]
    new, joining = (1000 * statistics.median(seconds[kind::2]) for kind in (0, 1))
    return Result(
        f"median {1000 * median:.0f} ms ({new:.0f} to a new topic, {joining:.0f} joining one), "
        f"99th percentile {1000 * worst:.0f} ms; "
        f"blind for a median of {1000 * statistics.median(blind):.0f} ms, at most {1000 * max(blind):.0f} ms",
        correct=True,
        on_time=median <= 0.5,
    )


async def churn(arena: Arena) -> Result:
    """Compares the daemon and the brokers at rest, after a fifth of the churn and after all of it."""
    rig, process, counts = arena.rig, psutil.Process(arena.daemon.pid), Counter[str]()
    await arena.route("steady", "abcde")

    async def churn_then_rest(seconds: float) -> tuple[float, int, int]:
        present, end = [], time.monotonic() + seconds
        while time.monotonic() < end:
            topic = f"churn/{counts['subscriptions'] // 4}/{arena.chance.choice('xy+')}"
            present.append(await rig.subscribe(arena.chance.choice(BROKERS.split()), topic))
            counts["subscriptions"] += 1
            if len(present) > 10:
                await rig.leave(present.pop(0))
            await asyncio.sleep(0.25)
        for subscriber in present:
            await rig.leave(subscriber)
        await rig.await_metric("topics", {"": 1})
        await arena.converge()
        sessions = sum([len(await rig.sessions(name)) for name in rig.brokers])
        return process.memory_info().rss / 2**20, await descriptors_at_rest(), sessions

    async def descriptors_at_rest() -> int:
        """Some readings hold a socket for a moment. At rest there is one a broker, and the listener."""
        counts = []

        def counted_often() -> bool:
            if len(process.net_connections("tcp")) == len(rig.brokers) + 1:
                counts.append(process.num_fds())
            return len(counts) >= 5

        await eventually(counted_often, "one connection a broker")
        return min(counts)

    early, late = (
        await churn_then_rest(arena.size.churn_seconds / 5),
        await churn_then_rest(arena.size.churn_seconds * 0.8),
    )
    return Result(
        f"{counts['subscriptions']} subscriptions: {early[0]:.0f} to {late[0]:.0f} MB, "
        f"{early[1]} to {late[1]} descriptors, {early[2]} to {late[2]} sessions",
        correct=late[1] <= early[1] and late[2] <= early[2],
        on_time=late[0] <= 1.1 * early[0],
    )


TRIALS: dict[str, Callable[[Arena], Any]] = {
    trial.__name__: trial for trial in (changes, kills, transit, silence, latency, churn)
}


async def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--short", action="store_true", help="a few of each; fails only on loss, loops or leaks")
    parser.add_argument("--modes", default=",".join(MODES))
    parser.add_argument("--trials", default=",".join(TRIALS))
    options = parser.parse_args()
    size, failed = Size(8, 3, 4, 10) if options.short else Size(100, 20, 100, 600), False
    print("| Trial | Mode | Result | Target |\n|---|---|---|---|")
    for trial, mode in itertools.product(options.trials.split(","), options.modes.split(",")):
        async with arena(mode, size, BROKERS if trial in ("latency", "churn") else MIDDLE) as made:
            try:
                result = await TRIALS[trial](made)
            except AssertionError as error:
                result = Result(str(error), correct=False)
            if not result.correct:
                print(made.rig.log[-20_000:], file=sys.stderr)
        verdict = "FAILED" if not result.correct else "met" if result.on_time else "missed"
        print(f"| {trial} | {mode} | {result.text} | {verdict} |", flush=True)
        failed |= not result.correct
    return failed


if __name__ == "__main__":
    sys.exit(asyncio.run(main()))
