"""More retained values than Mosquitto's default queue holds, so that no replay and no single reading has them all."""

import asyncio
import time
from functools import partial

import pytest

from bridges.mqtt.client import connect
from bridges.mqtt.message import Message
from bridges.mqtt.retained import read_retained
from orchestrator.fleet.load import load_fleet
from orchestrator.runtime.act.retained.carrying import Carrying
from orchestrator.waiting import all_of
from tests.support.durable import Durable
from tests.support.plugin import add_with_plugin, await_routing
from tests.support.rig import LINES, eventually
from tests.support.streams import Streams
from tests.support.wan import DAEMON

DEFAULT_QUEUE = [line for line in LINES if not line.startswith(("max_queued", "max_inflight"))]
FORGETFUL = [line for line in DEFAULT_QUEUE if line != "persistence true"]
MORE_THAN_A_REPLAY = 2_200  # which brings up to 2,000 on 2.1: the queue's 1,000, and twice our window
CHAIN = {"a": {"b": 1, "c": 9}, "b": {"c": 1}}


async def retain_many(rig, name, number=MORE_THAN_A_REPLAY, size=0, qos=1):
    publisher = await rig.clients.publisher(rig.brokers[name].address)
    values = {f"r/{index}": (b"%d" % index).ljust(size) for index in range(number)}
    messages = [Message(topic, payload, True, qos) for topic, payload in values.items()]
    for start in range(0, number, 20):
        await all_of(map(publisher.send, messages[start : start + 20]))
    await publisher.ping()
    return values


async def stored(rig, name, before_first=lambda: None):
    values, connect_there = {}, partial(connect, rig.brokers[name].address)

    def take(message):
        if not values:
            before_first()
        values[message.topic] = message.payload

    is_whole = await read_retained(connect_there, "bridgewright:late", ["r/#"], take)
    assert is_whole
    return values


async def add(rig, names, kind, **options):
    await (add_with_plugin(rig, names, **options) if kind == "plugin" else rig.add(names, kind, **options))


@pytest.mark.parametrize("kind", ["2.0", "2.1", "plugin"])
@pytest.mark.parametrize("dialling", "ab")
async def test_the_fleet_converges_only_once_a_broker_has_them_all_at_first_and_after_a_restart(rig, kind, dialling):
    await add(rig, "a", kind, lines=FORGETFUL)
    await add(rig, "b", kind, lines=[*FORGETFUL, "max_queued_messages 10000"])  # for a subscriber that reads slowly
    rig.entries[dialling]["inbound"] = False
    values = await retain_many(rig, "a", 3_000)
    async with rig.running(linger=600):
        # On a busy machine, reading the replay can take longer than the keepalive of the rig's own clients.
        subscriber = Durable(rig.brokers["b"].address, "patient")
        await subscriber.subscribe("r/#")
        await eventually(lambda: rig.seen("b").demand.filters)
        await (await_routing(rig) if kind == "plugin" else rig.converge())
        assert await stored(rig, "b") == values
        assert [connection.owner for connection in rig.live()] == [dialling]
        await eventually(lambda: len(subscriber.latest) == len(values))

        await subscriber.close()
        await rig.brokers["b"].stop()
        await rig.brokers["b"].start()
        await eventually(lambda: rig.seen("b").connects == 2 and all(rig.seen("b").bridges.up.values()))
        await eventually(lambda: all(map(rig.daemon.situation().observed.is_up, rig.live())))
        await rig.converge()
        assert await stored(rig, "b") == values


@pytest.mark.parametrize(
    "kind", ["2.1", *(pytest.param(kind, marks=pytest.mark.combination) for kind in ("2.0", "plugin"))]
)
async def test_they_all_cross_two_hops_of_two_way_links(rig, kind):
    await add(rig, "a b c", kind, lines=DEFAULT_QUEUE, subscribes=["r/#"])
    values = await retain_many(rig, "a")
    async with rig.running(latency=CHAIN):
        await (await_routing(rig) if kind == "plugin" else rig.converge())
        assert rig.links() == {"ab", "bc"}
        assert [await stored(rig, name) == values for name in "abc"] == [True] * 3


async def test_a_replay_that_overflows_a_queue_farther_on_is_made_up_for(rig):
    await rig.add("a", "2.1", wan=True, publishes=[])  # whose own queue takes the whole replay
    await rig.add("b", "2.1", lines=DEFAULT_QUEUE, wan=True, subscribes=["r/#"], publishes=["r/#"])
    await rig.add("c", "2.1", wan=True, subscribes=["r/#"], publishes=[], inbound=False)
    values, rig.wan.delay = await retain_many(rig, "a", 4_000), 0.03
    async with rig.running(latency={"a": {"b": 1, "c": 900}, "b": {"c": 1}}):
        await rig.converge()
        (slow,) = rig.live()
        rig.entries["a"]["publishes"], rig.wan.delay = ["r/#"], 0
        await rig.reconfigure()
        assert slow in rig.live()
        assert slow.name in rig.seen("b").traffic.overflowing
        assert await stored(rig, "c") == values


@pytest.mark.either_version
async def test_a_replay_that_fills_the_queue_costs_a_running_flow_no_message(rig, version):
    await rig.add("a b", version, lines=DEFAULT_QUEUE, wan=True)
    rig.entries["b"]["inbound"], rig.wan.delay = False, 0.05
    values = await retain_many(rig, "a")
    async with rig.running():
        subscriber = await rig.subscribe("b", "r/live")
        await rig.converge()
        await rig.subscribe("b", "r/#")
        await eventually(lambda: rig.seen("a").traffic.overflowing, "the replay")
        rig.wan.stall("a", "b")  # which keeps the queue full for longer than a moment
        sent = await all_of(rig.publish("a", "r/live") for _ in range(800))
        rig.wan.heal("a", "b")
        await eventually(lambda: all(map(subscriber.received.__getitem__, sent)), "every message")
        await rig.converge()
        assert await stored(rig, "b") == values


async def test_the_copies_leave_room_in_the_queue_of_a_slower_link_farther_on(rig):
    await add_with_plugin(rig, "a", lines=DEFAULT_QUEUE, wan=True, inbound=False, publishes=["other"])
    await add_with_plugin(rig, "b", lines=DEFAULT_QUEUE, wan=True, subscribes=["r/#", "other"])
    await add_with_plugin(rig, "c", lines=DEFAULT_QUEUE, wan=True, inbound=False)
    values = await retain_many(rig, "a", 2_000)
    async with rig.running(latency=CHAIN) as daemon:
        subscriber = await rig.subscribe("c", "r/#")
        await await_routing(rig)
        rig.wan.stall("b", "c")
        del rig.entries["a"]["publishes"]
        daemon.reconfigure(load_fleet(rig.write_fleet(), to_apply=True))
        await eventually(lambda: daemon.situation().attempts.copying)
        async with Streams(rig, "b", "r/live", rate=100) as streams:
            await streams.flow_for(300)
        rig.wan.heal("b", "c")
        await streams.assert_none_lost(subscriber, most_copies=1)
        await rig.converge()
        assert await stored(rig, "c") == values


async def test_the_plugins_copy_overflows_no_queue_and_goes_on_after_the_source_was_out_of_reach(rig, monkeypatch):
    read, batches, last_of, written = Carrying._read, [], {}, set()

    async def read_and_cut(carrying, topics):
        batches.append(topics)
        if len(batches) == 7:  # when one has been written, and the others are under way
            written.update(last_of[asyncio.current_task()])
            rig.wan.cut("a", DAEMON)
        last_of[asyncio.current_task()] = topics
        return await read(carrying, topics)

    monkeypatch.setattr(Carrying, "_read", read_and_cut)
    await add_with_plugin(rig, "a b", lines=DEFAULT_QUEUE, wan=True, subscribes=["r/#"])
    values = await retain_many(rig, "a", 3_000, size=2_000)
    async with rig.running():
        await eventually(lambda: len(batches) >= 7 and not rig.seen("a").connected, "the cut")
        rig.wan.heal("a", DAEMON)
        await await_routing(rig)
        assert not any("being dropped" in broker.log.read_text() for broker in rig.brokers.values())
        assert written
        assert written.isdisjoint(topic for topics in batches[7:] for topic in topics)
        assert await stored(rig, "b") == values


@pytest.mark.either_version
async def test_values_that_a_change_finds_uncopied_are_not_taken_for_deleted(rig, version):
    await rig.add("a b", version, lines=DEFAULT_QUEUE)
    values = await retain_many(rig, "a")
    async with rig.running():
        await rig.subscribe("b", "r/#")
        await eventually(lambda: rig.daemon.situation().attempts.proven)
        await rig.subscribe("a", "r/#")
        await rig.converge()
        assert [await stored(rig, name) == values for name in "ab"] == [True] * 2


@pytest.mark.either_version
async def test_a_reading_is_whole_though_the_socket_has_no_room_for_it(rig, version):
    await rig.add("a", version, lines=DEFAULT_QUEUE)
    values = await retain_many(rig, "a", 2_500, size=8_000)

    def has_dropped():
        return "being dropped for client bridgewright:late" in rig.brokers["a"].log.read_text()

    def read_nothing():
        deadline = time.monotonic() + 3  # within the keepalive
        while not has_dropped() and time.monotonic() < deadline:
            time.sleep(0.01)

    assert await stored(rig, "a", read_nothing) == values
    assert has_dropped()


async def test_values_that_no_reading_can_list_keep_the_fleet_from_converging_and_name_the_setting(rig):
    await rig.add("a b", "2.1", lines=[*DEFAULT_QUEUE, "max_queued_messages 110"])
    await retain_many(rig, "a", 1_000, size=60_000, qos=0)
    async with rig.running() as daemon:
        rig.entries["b"]["subscribes"] = ["r/#"]
        daemon.reconfigure(load_fleet(rig.write_fleet(), to_apply=True))
        await eventually(lambda: "to list them; raise its `max_queued_messages`" in str(daemon.verdict))
        assert not daemon.converged
