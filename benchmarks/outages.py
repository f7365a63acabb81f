"""Hand-written bridges and the product, side by side through the same outages, on real brokers.

python -m benchmarks.outages [--only PATTERN] [--at-once 20] [--round-trip MS] [--rate BYTES]

A plain bridge is `topic t/# both 1` with `cleansession false`, and Mosquitto's defaults otherwise. The product has its
defaults. Brokers and subscribers are persistent, and 20 QoS 1 messages a second are published. Each trial has a fleet
and a process of its own; most of its time is spent waiting.
"""

import argparse
import asyncio
import itertools
import multiprocessing
import re
import sys
import time
from collections.abc import Awaitable, Callable
from concurrent.futures import Future, ProcessPoolExecutor
from functools import partial
from typing import Any, NamedTuple

from tests.support import trials
from tests.support.outside import succeed
from tests.support.rig import LINES, new_rig
from tests.support.trials import OURS, PLAIN, ROUTED, Trial

VERSIONS = "2.0", "2.1"
OUTAGES = {
    "The first broker is cut off from its peers and the daemon for 325 s": (partial(trials.isolation, name="a"), 325),
    "The middle broker is cut off from its peers and the daemon for 325 s": (trials.isolation, 325),
    "A link is cut for 4 minutes": (trials.cut, 240),
    "The middle broker is down for 4 minutes": (trials.restart, 240),
    "A link is silent for 150 s, past the keepalive": (trials.silence, 150),
    "A link is silent for 30 s": (trials.silence, 30),
    "logrotate's SIGHUP, then a link is silent for 20 s": (trials.silence_after_logrotate, 20),
    "New subscriptions, then a link is cut for 5 s": (trials.cut_after_a_change, 5),
    "A link is cut for 1 s": (trials.cut, 1),
    "The first broker restarts, and takes 10 s": (partial(trials.restart, name="a"), 10),
    "The middle broker restarts, and takes 10 s": (trials.restart, 10),
    "The last broker restarts, and takes 10 s": (partial(trials.restart, name="c"), 10),
    "A host shuts down, and its relays end 2 s after its broker": (trials.shut_down_hosts, 5),
}
_DEFAULT_LIMITS = tuple(line for line in LINES if not line.startswith("max_packet_size"))


class Column(NamedTuple):
    version: str
    bridging: str
    out_of_reach: bool = False


COLUMNS = [Column(version, *variant) for version in VERSIONS for variant in ([PLAIN], [OURS], [OURS, True])]
COLUMNS.append(Column("2.1", ROUTED))


class Case(NamedTuple):
    play: Callable[[Trial], Awaitable[str]]
    options: dict[str, Any]
    fleets: tuple[tuple[str, ...], ...] = (("2.0",), ("2.1",))


async def _unrelated(trial: Trial) -> str:
    return f"{await trials.unrelated_subscription_during_a_cut(trial, 15)} of 100"


async def _retained(trial: Trial) -> str:
    copies, live = await trials.retained_values_during_a_cut(trial, 20)
    return f"{copies} more copies, {live} of 20"


async def _slow(trial: Trial) -> str:
    began = time.monotonic()
    return (
        f"{await trials.large_message_on_a_slow_link(trial, 1_000_000, 60)} of 11 in {time.monotonic() - began:.0f} s"
    )


async def _large(trial: Trial) -> str:
    return f"{await trials.large_message(trial, 3_000_000, 15)} of 11"


async def _redial(trial: Trial) -> str:
    async with trial.streaming():
        await trials.silence(trial, 20)
        healed = time.monotonic()
        await trial.flows_again()
        return f"flows after {time.monotonic() - healed:.1f} s"


async def _housekeeping(trial: Trial, qos: int) -> str:
    copies = await trials.other_subscriptions_come_and_go(trial, qos)
    return f"{copies.count(0)} lost, {sum(number > 1 for number in copies)} doubled"


async def _lamp(trial: Trial) -> str:
    return "A `{}`, B `{}`".format(*await trials.value_changed_during_a_cut(trial))


_BRISK = {"linger": 5, "tidy": {"after": 5}}
CASES = {
    "100 are queued, and B subscribes to something else": Case(_unrelated, {}),
    "1,000 retained topics, a cut of 20 s, 20 live messages": Case(
        _retained, {"lines": (*LINES, "max_queued_messages 10000")}
    ),
    "1 MB at 50 kB/s, then 10 small ones": Case(_slow, {}),
    "3 MB that both brokers allow, then 10 small ones": Case(_large, {"lines": (*LINES, "max_packet_size 9000000")}),
    "3 MB from 2.0 to 2.1, then 10 small ones": Case(_large, {"lines": _DEFAULT_LIMITS}, (VERSIONS,)),
    "Two-way traffic, and 20 s of packet loss": Case(_redial, {"two_way": True}),
    "24 subscriptions come and go beside a flow at QoS 0": Case(partial(_housekeeping, qos=0), _BRISK),
    "The same at QoS 1": Case(partial(_housekeeping, qos=1), _BRISK),
    "Both hold `on`, and in a cut A retains `off`": Case(_lamp, {"two_way": True}),
}


async def _rolling_restart(trial: Trial) -> str:
    rig, turns = trial.rig, []
    async with trial.streaming():
        for name in "bac":
            began = time.monotonic()
            await succeed("drain", rig.sandbox.fleet_file, name)
            await trials.restart(trial, 5, name)
            await trial.flows_again()
            await succeed("undrain", rig.sandbox.fleet_file, name)
            await trial.settle()
            turns.append((name, began, time.monotonic()))
    lost = (await trial.copies()).count(0)
    delays = (
        subscriber.arrived_at[message] - moment
        for drained, began, ended in turns
        for message, (source, moment) in trial.sent.items()
        for name, subscriber in trial.subscribers.items()
        if began <= moment <= ended and drained not in (source, name) and message in subscriber.arrived_at
    )
    return f"{lost} lost; the others wait at most {max(delays):.2f} s"


async def _backlog(trial: Trial) -> str:
    began = time.monotonic()
    await trials.backlog(trial, 45)
    seconds, copies = time.monotonic() - began, await trial.copies()
    dials = trial.rig.wan.dials[frozenset("ac")]
    return (
        f"{copies.count(0)} lost and {sum(copies) - sum(map(bool, copies))} doubled in {seconds:.0f} s; {dials} detours"
    )


async def _with_a_detour_at_hand(trial: Trial, outage: Callable[..., Awaitable[None]], seconds: float) -> str:
    """Delays are those from a to c, which a detour serves."""
    copies = await trials.under_traffic(trial, outage, seconds)
    arrived_at = trial.subscribers["c"].arrived_at
    delays = [
        arrived_at[message] - at
        for message, (source, at) in trial.sent.items()
        if source == "a" and message in arrived_at
    ]
    doubled, late = sum(number > 1 for number in copies), sum(delay > 5 for delay in delays)
    return f"{copies.count(0)} lost and {doubled} doubled of {len(copies)}; {late} over 5 s late"


# What plain bridges have no counterpart to, on the chain of three.
OPERATIONS = {
    **{
        f"{title}, with `failover.wait` at {wait} s": Case(
            partial(_with_a_detour_at_hand, outage=outage, seconds=seconds), {"failover": {"wait": wait}}
        )
        for title, outage, seconds in (
            ("A link is silent for 150 s", trials.silence, 150),
            ("The middle broker is down for 15 s", trials.restart, 15),
        )
        for wait in (5, 30, 120)
    },
    "A backlog of 45 s on links of 50 kB/s, one way": Case(_backlog, {"two_way": False}),
    "A backlog of 45 s on links of 50 kB/s from each broker": Case(_backlog, {}),
    "Each broker in turn: `drain`, a restart of 5 s, `undrain`": Case(_rolling_restart, {}),
}


async def _in_a_fleet(
    play: Callable[[Trial], Awaitable[Any]], bridging: str, versions: tuple[str, ...], **options: Any
) -> Any:
    async with new_rig() as rig, trials.trial(rig, bridging, *versions, **options) as trial:
        return await play(trial)


def lost_in(title: str, column: Column, two_way: bool, line: dict[str, Any]) -> tuple[int, int]:
    """The deliveries that were lost, and those that were due."""
    outage, seconds = OUTAGES[title]
    play = partial(trials.under_traffic, outage=outage, seconds=seconds, out_of_reach=column.out_of_reach)
    copies = asyncio.run(_in_a_fleet(play, column.bridging, (column.version,), two_way=two_way, **line))
    return copies.count(0), len(copies)


def result_of(title: str, versions: tuple[str, ...], bridging: str, line: dict[str, Any]) -> str:
    case = CASES[title]
    return str(
        asyncio.run(
            _in_a_fleet(case.play, bridging, versions, **{"names": "ab", "two_way": False} | case.options | line)
        )
    )


def outcome_of(title: str, version: str, bridging: str, line: dict[str, Any]) -> str:
    return str(
        asyncio.run(_in_a_fleet(OPERATIONS[title].play, bridging, (version,), **OPERATIONS[title].options, **line))
    )


def _lost(trial: Future[tuple[int, int]]) -> str:
    return repr(trial.exception()) if trial.exception() else str(trial.result()[0])


def _print_outages(rows: dict[str, dict[Column, list[Future[tuple[int, int]]]]]) -> bool:
    """Returns whether the product lost nothing."""
    print("Lost deliveries: one-way, two-way. `Out of reach` also cuts the daemon off from the middle broker.\n")
    print("| Situation | 2.0: plain | ours | out of reach | 2.1: plain | ours | out of reach | the plugin |")
    print("|---" * 8 + "|")
    for title, row in rows.items():
        print(f"| {title} |", " | ".join(", ".join(map(_lost, cell)) for cell in row.values()), "|", flush=True)
    every = [(column, trial) for row in rows.values() for column, cell in row.items() for trial in cell]
    print(f"\n{sum(trial.result()[1] for _, trial in every if not trial.exception()):,} deliveries were due in all.")
    return all(_lost(trial) == "0" for column, trial in every if column.bridging != PLAIN)


def _print_cases(header: list[str], rows: dict[str, list[Future[str]]]) -> bool:
    """Returns whether all came to an end."""
    print("\n| Case |", " | ".join(header), "|")
    print("|---" * (len(header) + 1) + "|")
    for title, row in rows.items():
        print(
            f"| {title} |", " | ".join(str(outcome.exception() or outcome.result()) for outcome in row), "|", flush=True
        )
    return not any(outcome.exception() for row in rows.values() for outcome in row)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", default="", metavar="PATTERN", help="the rows whose title has this")
    parser.add_argument("--at-once", type=int, default=20)
    parser.add_argument("--round-trip", type=float, default=0, metavar="MS", help="of each link")
    parser.add_argument("--rate", type=float, metavar="BYTES", help="that a connection carries in a second, each way")
    options = parser.parse_args()
    line = {"round_trip": options.round_trip / 1e3, "rate": options.rate}
    with ProcessPoolExecutor(options.at_once, multiprocessing.get_context("fork")) as pool:
        operations = {
            title: [
                pool.submit(outcome_of, title, *kind, line) for kind in (("2.0", OURS), ("2.1", OURS), ("2.1", ROUTED))
            ]
            for title in OPERATIONS
            if re.search(options.only, title)
        }
        outages = {
            title: {
                column: [pool.submit(lost_in, title, column, two_way, line) for two_way in (False, True)]
                for column in COLUMNS
            }
            for title in OUTAGES
            if re.search(options.only, title)
        }
        cases = {
            title: [
                pool.submit(result_of, title, *column, line) for column in itertools.product(case.fleets, (PLAIN, OURS))
            ]
            for title, case in CASES.items()
            if re.search(options.only, title)
        }
        passed = _print_outages(outages)
        passed &= _print_cases(["2.0: plain", "ours", "2.1: plain", "ours"], cases)
        passed &= _print_cases([*VERSIONS, ROUTED], operations)
    return not passed


if __name__ == "__main__":
    sys.exit(main())
