"""With the plugin, the newest retained value wins on every broker."""

import asyncio
import re
import shutil
import subprocess
import sys
from functools import partial

import pytest
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from bridges.mqtt.client import connect
from bridges.mqtt.message import Message
from bridges.mqtt.retained import read_retained
from bridges.plugin.build import LIBRARY_NAME
from orchestrator.runtime.act.retained import copying, surveying
from orchestrator.runtime.watch.monitor import BrokerMonitor
from orchestrator.waiting import all_of
from tests.support.devices import CONFLICTS, retain
from tests.support.plugin import add_with_plugin, await_routing, restart
from tests.support.release import SECOND_RELEASE, running_from, unpack_release
from tests.support.rig import LINES, eventually
from tests.support.wan import DAEMON


async def settle(rig):
    await eventually(lambda: all(rig.seen(name).connected for name in rig.brokers) and not any(rig.outages.suspects))
    await rig.converge()


async def write(rig, name, values):
    """At QoS 0, so that no queue makes up for a cut."""
    publisher = await rig.clients.publisher(rig.brokers[name].address)
    await publisher.send_all(Message(topic, payload, True) for topic, payload in values.items())
    return values


async def assert_all_store(rig, values):
    for broker in rig.brokers.values():
        found = []
        assert await read_retained(partial(connect, broker.address), "bridgewright:late", ["r/#"], found.append)
        assert {each.topic: each.payload for each in found} == {topic: each for topic, each in values.items() if each}


def numbered(numbers, payload):
    return {f"r/{number}": payload for number in numbers}


def read_by_copiers(rig):
    """The filters, by the brokers' own logs."""
    logs = "".join(broker.log.read_text() for broker in rig.brokers.values())
    return re.findall(r"bridgewright:copier:\w+ [01] (.+)", logs)


async def cut(rig, *ends):
    rig.wan.cut(*ends)
    await eventually(lambda: any(rig.outages.suspects))


@pytest.mark.parametrize("qos", [0, 1])
async def test_changes_and_deletions_on_either_side_of_a_cut_end_as_the_newest(rig, qos):
    await add_with_plugin(rig, "a b", wan=True, subscribes=["r/#"])
    async with rig.running():
        await await_routing(rig)
        watcher = await rig.subscribe("b", "r/#")
        for topic in CONFLICTS:
            await retain(rig, "a", topic, b"old", qos)
        await eventually(lambda: len(watcher.latest) == len(CONFLICTS))
        rig.wan.cut("a", "b")
        await eventually(lambda: any(rig.outages.suspects))
        for topic, steps in CONFLICTS.items():
            for name, payload in steps:
                await retain(rig, name, topic, payload, qos)
        rig.wan.heal("a", "b")
        await settle(rig)
        await rig.assert_once("a b", "r/flush")
        newest = {topic: steps[-1][1] for topic, steps in CONFLICTS.items()}
        for name in "ab":
            assert {topic: await rig.stored(name, topic) or b"" for topic in CONFLICTS} == newest
        assert {topic: watcher.latest[topic].payload for topic in CONFLICTS} == newest
        assert {message for message, copies in watcher.received.items() if copies > 1} <= set(newest.items())
        sent = {(topic, payload) for topic, steps in CONFLICTS.items() for _, payload in steps}
        assert not qos or sent <= watcher.received.keys()


async def test_a_new_route_brings_stored_values_as_such_and_only_to_those_who_lack_them(rig):
    await add_with_plugin(rig, "a b c")
    await retain(rig, "a", "r/before", b"from before the first order")
    async with rig.running():
        early = [await rig.subscribe(name, "r/#") for name in "ab"]
        await await_routing(rig)
        properties = Properties(PacketTypes.PUBLISH)
        properties.MessageExpiryInterval, properties.UserProperty = 600, ("unit", "K")
        await retain(rig, "a", "r/since", b"1", properties=properties)
        await retain(rig, "c", "r/far", b"2", qos=0)
        await eventually(lambda: all(len(each.latest) == 3 for each in early))
        got = []
        async with connect(rig.brokers["c"].address, "late", got.append) as late:
            await late.subscribe("r/+", as_published=False)
            await rig.converge()
            await late.ping()
        assert sorted((each.topic, each.retained) for each in got) == [
            (f"r/{each}", True) for each in ("before", "far", "since")
        ]
        (since,) = (each for each in got if each.topic == "r/since")
        assert since.tags == [("unit", "K")]
        assert 0 < since.properties.MessageExpiryInterval <= 600
        await rig.assert_once("a b c", "r/flush")
        assert {number for each in early for number in each.received.values()} == {1}


@pytest.mark.parametrize("ending", [[], [b""]], ids=["a value", "a deletion"])
async def test_a_queue_of_retained_values_is_delivered_whole_after_a_cut(rig, ending):
    # The receiver dials. A bridge that sends can swap two messages as it redials, and the older value is then dropped.
    await add_with_plugin(rig, "a", wan=True)
    await add_with_plugin(rig, "b", wan=True, inbound=False)
    async with rig.running():
        subscriber = await rig.subscribe("b", "r")
        await await_routing(rig)
        await retain(rig, "a", "r", b"before")
        await eventually(lambda: subscriber.received)
        rig.wan.cut("a", "b")
        # So many, and so slow, that the daemon sees the link come back long before the last has crossed.
        for payload in (payloads := [b"%d" % number for number in range(1_000)] + ending):
            await retain(rig, "a", "r", payload)
        rig.wan.delay = 0.15
        rig.wan.heal("a", "b")
        await eventually(lambda: subscriber.received["r", payloads[-1]])
        assert list(subscriber.received.items()) == [(("r", each), 1) for each in (b"before", *payloads)]


async def test_a_value_that_changes_during_the_copy_does_not_overtake_those_before_it(rig, monkeypatch):
    payloads, flush = [], copying.flush_rounds

    async def flush_and_publish(*arguments):
        """Leaves the link with a queue at the moment when the daemon takes it to be empty."""
        await flush(*arguments)
        if not payloads:
            rig.wan.stall("a", "b")
            for number in range(10):
                payloads.append(b"%d" % number)
                await retain(rig, "a", "r", payloads[-1])

    await add_with_plugin(rig, "a b", wan=True)
    await retain(rig, "a", "r", b"before")
    monkeypatch.setattr(copying, "flush_rounds", flush_and_publish)
    async with rig.running():
        subscriber = await rig.subscribe("b", "r")
        await eventually(lambda: payloads and not rig.daemon.situation().attempts.copying, "the end of the copy")
        rig.wan.heal("a", "b")
        await eventually(lambda: subscriber.received["r", payloads[-1]])
        await rig.converge()
        assert list(subscriber.received.items()) == [(("r", payload), 1) for payload in payloads]


async def test_a_broker_that_restarts_without_its_values_gets_them_all_back(rig):
    await add_with_plugin(rig, "a", subscribes=["r/#"], lines=[line for line in LINES if "max_queued" not in line])
    await add_with_plugin(rig, "b", subscribes=["r/#"], lines=[line for line in LINES if line != "persistence true"])
    publisher = await rig.clients.publisher(rig.brokers["a"].address)
    topics = [f"r/{number}" for number in range(1_500)]  # more than a's queues hold
    for start in range(0, len(topics), 100):
        await all_of(publisher.publish(topic, b"1", retain=True) for topic in topics[start : start + 100])
    async with rig.running():
        await await_routing(rig)
        for _ in range(2):
            subscriber = await rig.subscribe("b", "r/#")
            await eventually(lambda subscriber=subscriber: len(subscriber.latest) == len(topics))
            await rig.leave(subscriber)
            await restart(rig, "b")


async def test_a_value_that_another_broker_deleted_before_there_was_a_route_does_not_come_back(rig):
    await add_with_plugin(rig, "a b c")
    async with rig.running():
        await rig.subscribe("a", "other")
        await await_routing(rig)
        for name, topic, payload in (("a", "r/gone", b"1"), ("b", "r/gone", b""), ("a", "r/kept", b"2")):
            await retain(rig, name, topic, payload)
        subscriber = await rig.subscribe("c", "r/#")
        await rig.converge()
        await eventually(lambda: subscriber.received["r/kept", b"2"])
        assert list(subscriber.latest) == ["r/kept"]


async def test_a_deletion_on_a_broker_that_could_not_be_asked_holds_once_it_is_back(rig):
    await add_with_plugin(rig, "a b c", wan=True)
    async with rig.running():
        await rig.subscribe("a", "other")
        await await_routing(rig)
        await retain(rig, "a", "r/gone", b"1")
        await retain(rig, "b", "r/gone", b"")
        rig.wan.cut("b", DAEMON)
        await eventually(lambda: not rig.seen("b").connected)
        subscriber = await rig.subscribe("c", "r/#")
        await eventually(lambda: subscriber.received["r/gone", b"1"])
        rig.wan.heal("b", DAEMON)
        await eventually(lambda: subscriber.received["r/gone", b""])
        await settle(rig)
        assert await rig.stored("c", "r/gone") is None


async def test_after_a_cut_only_the_values_that_differ_are_read(rig):
    await add_with_plugin(rig, "a b", wan=True, subscribes=["r/#"])
    values = await write(rig, "a", numbered(range(600), b"old"))
    await write(rig, "b", values)  # on both from before the plugin, and so without a clock
    async with rig.running():
        await await_routing(rig)
        await cut(rig, "a", "b")
        rig.wan.cut("b", DAEMON)
        values |= await write(rig, "a", {"r/1": b"new", "r/added": b"new", **numbered(range(100, 300), b"")})
        values |= await write(rig, "b", {"r/2": b"new", "r/3": b"", "r/100": b"back"})
        await eventually(lambda: not rig.seen("b").connected)
        rig.wan.heal("a", "b")
        rig.wan.heal("b", DAEMON)
        await settle(rig)
        await assert_all_store(rig, values)
        assert set(read_by_copiers(rig)) == {"r/1", "r/added", "r/2", "r/100"}


@pytest.mark.parametrize("second", ["b", DAEMON])
async def test_a_second_cut_during_the_comparison_costs_no_value(rig, monkeypatch, second):
    values, compare = {}, surveying.Surveyor.differences

    async def cut_and_compare(*arguments):
        monkeypatch.undo()
        rig.wan.cut("a", second)
        values.update(await write(rig, "a", {"r/1": b"third", "r/2": b"", "r/3": b"third"}))
        return await compare(*arguments)

    await add_with_plugin(rig, "a b", wan=True, subscribes=["r/#"])
    values |= await write(rig, "a", numbered(range(9), b"first"))
    async with rig.running():
        await await_routing(rig)
        await cut(rig, "a", "b")
        values |= await write(rig, "a", {"r/1": b"second", "r/2": b"second", "r/3": b"", "r/4": b"second"})
        monkeypatch.setattr(surveying.Surveyor, "differences", cut_and_compare)
        rig.wan.heal("a", "b")
        await eventually(lambda: values["r/3"] and (any(rig.outages.suspects) or not rig.seen("a").connected))
        rig.wan.heal("a", second)
        await settle(rig)
        await assert_all_store(rig, values)


@pytest.mark.parametrize("kill", [False, True], ids=["its plugin knows better", "after a crash"])
async def test_a_broker_that_restarts_from_an_old_save_is_brought_up_to_date(rig, kill):
    await add_with_plugin(rig, "a b", subscribes=["r/#"])
    values, b = await write(rig, "a", numbered(range(300), b"old")), rig.brokers["b"]
    async with rig.running():
        await await_routing(rig)
        await restart(rig, "b")
        saved = shutil.copy(b.home / "mosquitto.db", b.home / "saved")
        await eventually(lambda: rig.seen("b").connects == 2)
        await settle(rig)
        values |= await write(rig, "a", {"r/1": b"new", "r/2": b"", "r/added": b"new"})
        await rig.subscribe("b", "r/flush")
        await rig.assert_once("a", "r/flush")
        await b.stop(kill=kill)
        shutil.copy(saved, b.home / "mosquitto.db")
        await b.start()
        await eventually(lambda: rig.seen("b").connects == 3)
        await settle(rig)
        await assert_all_store(rig, values)


async def test_the_fleet_has_not_converged_while_the_daemon_is_still_connecting_to_a_broker(rig, monkeypatch):
    resumed, begin = asyncio.Event(), BrokerMonitor._send_claim

    async def wait_and_claim(*arguments):
        await resumed.wait()
        await begin(*arguments)

    await add_with_plugin(rig, "a b", wan=True, subscribes=["r/#"])
    async with rig.running() as daemon:
        await await_routing(rig)
        monkeypatch.setattr(BrokerMonitor, "_send_claim", wait_and_claim)
        rig.wan.cut("b", DAEMON)
        await eventually(lambda: not rig.seen("b").connected)
        rig.wan.heal("b", DAEMON)
        await eventually(lambda: rig.seen("b").plugin.routing_table and rig.seen("b").bridges.up)
        await daemon.next_pass()
        assert "b cannot be reached" in daemon.verdict.sentence
        resumed.set()
        await settle(rig)


async def test_beside_a_plugin_that_cannot_be_asked_all_values_are_read(rig, tmp_path):
    await add_with_plugin(rig, "a b", wan=True, subscribes=["r/#"])
    build = "import sys, bridges.plugin.build as build; sys.stdout.buffer.write(build.compile_plugin())"
    old = subprocess.check_output(
        [sys.executable, "-c", build], **running_from(unpack_release(tmp_path, SECOND_RELEASE))
    )
    await rig.brokers["b"].stop()
    (rig.brokers["b"].include_dir / LIBRARY_NAME).write_bytes(old)
    await rig.brokers["b"].start()
    values = await write(rig, "a", numbered(range(300), b"old"))
    async with rig.running():
        await await_routing(rig)
        await cut(rig, "a", "b")
        values |= await write(rig, "a", {"r/1": b"new", **numbered(range(100, 250), b"")})
        values |= await write(rig, "b", {"r/2": b"new", "r/3": b""})
        rig.wan.heal("a", "b")
        await settle(rig)
        await assert_all_store(rig, values)
        assert "r/#" in read_by_copiers(rig)
