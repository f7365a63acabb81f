"""What the plugin gains and costs, beside bridges alone in the same run. All settings are the defaults.

python -m benchmarks.plugin [TRIAL...]
"""

import argparse
import asyncio
import contextlib
import itertools
import statistics
import time
from collections import Counter
from collections.abc import AsyncIterator
from typing import Any
from unittest import mock

from benchmarks.brokers import fleet_of_2_1
from bridges.mqtt.client import connect
from bridges.mqtt.message import Message
from orchestrator.waiting import until
from tests.support.devices import CONFLICTS, answering, at_every_qos, come_online, request, retain
from tests.support.rig import Rig, eventually
from tests.support.streams import Streams

TOPIC = "x/1/t"
OVERLAPPING = ("x/1/+", "x/+/t", "x/1/#", "x/+/+", "x/#", "+/1/t", "+/+/t", "#")
IN_A_ROW = {"a": {"b": 1, "c": 50}, "b": {"c": 1}}
SILENCE_SECONDS = 25


@contextlib.asynccontextmanager
async def in_a_row(with_plugin: bool, *, wan: bool = False, **settings: Any) -> AsyncIterator[Rig]:
    """Three brokers, of which the outer two link only for a detour."""
    fleet = fleet_of_2_1("a b c", with_plugin=with_plugin, wan=wan, subscribes=[TOPIC, "r/#", "state"])
    async with fleet as rig, rig.running(latency=IN_A_ROW, **settings):
        await rig.converge()
        yield rig


async def healed(rig: Rig, *ends: str) -> None:
    rig.wan.heal(*ends)
    await eventually(lambda: not any(rig.outages.suspects))
    await rig.converge()


# A busy connection would otherwise keep a filter that nobody wants, and there would be no change to measure.
@mock.patch("orchestrator.runtime.watch.monitor._SHIELD_SECONDS", 0)
async def route_changes(with_plugin: bool) -> str:
    """Eight overlapping subscriptions come and go, with `linger: 0`"""
    async with in_a_row(with_plugin, linger=0) as rig:
        subscriber, wanted, most = await rig.subscribe("c", TOPIC), rig.seen("c").demand, 0
        reloads = -sum(rig.seen(name).bridges.logged_reloads for name in "abc")
        async with at_every_qos(rig, "a", TOPIC) as sent:
            for topic_filter in OVERLAPPING:
                passing = await rig.subscribe("c", topic_filter)
                await rig.converge()
                most = max(most, *Counter(connection.link for connection in rig.live()).values())
                await rig.leave(passing)
                await eventually(lambda: wanted.filters <= {TOPIC})
                await rig.converge()
        await rig.assert_once("a", TOPIC)
        reloads += sum(rig.seen(name).bridges.logged_reloads for name in "abc")
    copies = [Counter(subscriber.received[message] for message in sent[qos::3]) for qos in range(3)]
    each_qos = (
        f"QoS {qos}: {number[0]} lost, {number.total() - number[0] - number[1]} doubled"
        for qos, number in enumerate(copies)
    )
    return f"of {copies[0].total()} at each, {'; '.join(each_qos)}; {most} connections on a link; {reloads} reloads"


async def new_subscriptions(with_plugin: bool) -> str:
    """150 new subscriptions in a row on c, to the first message from a; the daemon is a process of its own"""
    async with fleet_of_2_1("a b c", with_plugin=with_plugin) as rig:
        rig.spawn_daemon(latency=IN_A_ROW)
        await rig.await_metric("converged", {"": 1})
        waits = []
        for number in range(150):
            # Topics that differed in one level only would soon be widened to one route.
            subscriber = await rig.subscribe("c", topic := f"new{number}/topic{number}")
            while not subscriber.first_at:
                await rig.publish("a", topic)
                await asyncio.sleep(0.002)
            waits.append(1000 * (subscriber.first_at - subscriber.subscribed_at))
    median, first, worst = statistics.median(waits), waits[0], max(waits[1:])
    return f"median {median:.0f} ms; the first, on new links, {first:.0f}; the worst other {worst:.0f}"


async def requests(with_plugin: bool) -> str:
    """50 requests from a to c, each on a fresh reply topic"""
    answers: list[Message] = []
    async with in_a_row(with_plugin) as rig, answering(rig.brokers["c"].address, TOPIC):
        for number in range(50):
            async with connect(rig.brokers["a"].address, "client", answers.append) as client:
                before = len(answers)
                await client.subscribe(reply_to := f"reply{number}")
                await client.send(request(TOPIC, reply_to))
                await until(lambda before=before: len(answers) > before, 1)
    return f"{len({answer.topic for answer in answers})} answered, with {len(answers)} answers"


async def silence(with_plugin: bool, paths: int = 1) -> str:
    """A link is silent for 25 s, and a detour exists"""
    async with in_a_row(with_plugin, wan=True, share=[{"filter": "#", "paths": paths}]) as rig:
        subscriber, arrivals = await rig.subscribe("c", TOPIC), []
        async with connect(rig.brokers["c"].address, "clock", lambda _: arrivals.append(time.monotonic())) as clock:
            await clock.subscribe(TOPIC)
            async with Streams(rig, "a", TOPIC) as streams:
                await streams.flow_for(50)
                rig.wan.silence("a", "b")
                await asyncio.sleep(SILENCE_SECONDS)
                await healed(rig, "a", "b")
            copies = await streams.copies(subscriber)
    gap = max(later - earlier for earlier, later in itertools.pairwise(arrivals))
    return f"longest gap {gap:.2f} s; of {len(copies)}, {copies.count(0)} lost, {sum(n > 1 for n in copies)} twice"


async def two_paths(with_plugin: bool) -> str:
    """The same with `paths: 2`"""
    return await silence(with_plugin, paths=2) if with_plugin else "as with one"


async def conflicts(with_plugin: bool) -> str:
    """Retained values are changed or deleted on either side of a cut, at QoS 0 and 1"""
    changes = {(f"{topic} {qos}", qos): steps for topic, steps in CONFLICTS.items() for qos in (0, 1)}
    async with in_a_row(with_plugin, wan=True, never_link=[["a", "c"]]) as rig:
        for topic, qos in changes:
            await retain(rig, "a", topic, b"old", qos)
        await rig.subscribe("c", TOPIC)
        await rig.assert_once("a", TOPIC)
        rig.wan.cut("a", "b")
        await eventually(lambda: any(rig.outages.suspects))
        for (topic, qos), steps in changes.items():
            for name, payload in steps:
                await retain(rig, name, topic, payload, qos)
        await healed(rig, "a", "b")
        found = [({await rig.stored(n, topic) or b"" for n in "abc"}, steps) for (topic, _), steps in changes.items()]
    return f"{sum(values == {steps[-1][1]} for values, steps in found)} of {len(found)} end as the newest everywhere"


async def new_route(with_plugin: bool) -> str:
    """A new route to ten retained values, which a subscriber on b has"""
    got: list[Message] = []
    async with in_a_row(with_plugin) as rig:
        early = await rig.subscribe("b", "s/+")
        await rig.converge()
        for number in range(10):
            await retain(rig, "a", f"s/{number}", b"1")
        async with connect(rig.brokers["c"].address, "late", got.append) as late:
            await late.subscribe("s/#", as_published=False)
            await rig.converge()
            await until(lambda: len(got) >= 10, 5)
    flagged, again = sum(message.retained for message in got), early.received.total() - 10
    return f"{len(got)} arrive, {flagged} with the retain flag; the other subscriber gets {again} again"


async def moved_device(with_plugin: bool) -> str:
    """A device moves from a to c, and its old connection is left to time out"""
    async with in_a_row(with_plugin) as rig:
        old, _kept_open = await come_online(rig.brokers["a"].address, keepalive=2)
        _new, began = await come_online(rig.brokers["c"].address), time.monotonic()
        await old.read()
        seconds = time.monotonic() - began
        await rig.subscribe("c", TOPIC)
        await rig.assert_once("a", TOPIC)
        return f"that ends after {seconds:.2f} s, and the device is {(await rig.stored('c', 'state')).decode()}"


TRIALS = route_changes, new_subscriptions, requests, silence, two_paths, conflicts, new_route, moved_device


async def main() -> None:
    names = [trial.__name__ for trial in TRIALS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("trials", nargs="*", default=names, help=f"of {', '.join(names)}")
    options = parser.parse_args()
    for trial in (known for known in TRIALS if known.__name__ in options.trials):
        print(f"{trial.__doc__}\n  bridges alone: {await trial(False)}\n  the plugin: {await trial(True)}", flush=True)


if __name__ == "__main__":
    asyncio.run(main())
