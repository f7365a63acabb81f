"""Outages in a fleet that the plugin routes, at default settings."""

import time

import pytest

from tests.support.plugin import add_with_plugin, await_routing
from tests.support.rig import eventually
from tests.support.streams import Streams

IN_A_ROW = {"a": {"b": 1, "c": 50}, "b": {"c": 1}}


async def flows(streams, subscribers):
    since = time.monotonic()
    await eventually(lambda: streams.is_flowing("a", subscribers[-1], since))
    await eventually(lambda: streams.is_flowing("c", subscribers[0], since))


@pytest.mark.parametrize("fault", ["cut", "silence"])
async def test_a_detour_is_taken_at_once_and_what_was_stranded_comes_when_the_link_is_back(rig, fault):
    await add_with_plugin(rig, "a b c", wan=True, subscribes=["x"])
    async with rig.running(latency=IN_A_ROW):
        subscribers = [await rig.subscribe(name, "x") for name in "abc"]
        await await_routing(rig)
        async with Streams(rig, "a b c", "x", rate=10) as streams:
            await flows(streams, subscribers)
            getattr(rig.wan, fault)("a", "b")
            await flows(streams, subscribers)
            assert not rig.outages.links  # so it has not waited for the link to count as failed
            rig.wan.heal("a", "b")
            await eventually(lambda: not any(rig.outages.suspects))
            await rig.converge()
        await streams.assert_none_lost(*subscribers, most_copies=1)


async def test_a_second_fault_and_a_new_subscriber_during_a_detour_lose_nothing(rig):
    await add_with_plugin(rig, "a b c d", wan=True, subscribes=["x"])
    latency = {"a": {"b": 1, "c": 50, "d": 60}, "b": {"c": 1, "d": 50}, "c": {"d": 1}}
    async with rig.running(latency=latency):
        subscribers = [await rig.subscribe(name, "x") for name in "abdc"]
        await await_routing(rig)
        async with Streams(rig, "a b c d", "x", rate=10) as streams:
            for link in ("bc", "ab"):
                rig.wan.cut(*link)
                await flows(streams, subscribers)
            late = await rig.subscribe("a", "y")
            async with Streams(rig, "d", "y") as others:
                await eventually(lambda: others.is_flowing("d", late, 0))
            for link in ("ab", "bc"):
                rig.wan.heal(*link)
            await eventually(lambda: not any(rig.outages.suspects))
            await rig.converge()
        await streams.assert_none_lost(*subscribers, most_copies=1)


async def test_a_transit_broker_that_stops_is_gone_around_and_delivers_its_queue_when_it_is_back(rig):
    await add_with_plugin(rig, "a b c", subscribes=["x"])
    async with rig.running(latency=IN_A_ROW):
        subscribers = [await rig.subscribe(name, "x") for name in "ac"]
        await await_routing(rig)
        async with Streams(rig, "a c", "x", rate=20) as streams:
            await rig.brokers["b"].stop()
            await flows(streams, subscribers)
            await rig.brokers["b"].start()
            await eventually(lambda: not any(rig.outages.suspects))
            await rig.converge()
        await streams.assert_none_lost(*subscribers, most_copies=1)


async def test_a_link_that_has_failed_for_good_loses_its_routes_and_keeps_its_queue(rig):
    await add_with_plugin(rig, "a b c", wan=True, subscribes=["x"])
    async with rig.running(latency=IN_A_ROW, failover={"wait": 1, "steady": 0}):
        subscribers = [await rig.subscribe(name, "x") for name in "abc"]
        await await_routing(rig)
        (failing,) = (connection.name for connection in rig.live() if connection.ends == ("b", "a"))
        rig.wan.cut("a", "b")
        stranded = await rig.publish("a", "x")
        await eventually(lambda: rig.outages.links and not rig.seen("a").plugin.routing_table.routes(failing))
        await rig.converge()
        await rig.assert_once("a b c", "x")
        rig.wan.heal("a", "b")
        await eventually(lambda: subscribers[1].received[stranded])


@pytest.mark.parametrize("link", ["ab", "bc", "ac"])
async def test_with_two_paths_any_one_link_can_fall_silent_with_no_daemon(rig, link):
    await add_with_plugin(rig, "a b c", wan=True)
    async with rig.running(latency=IN_A_ROW, share=[{"filter": "x", "paths": 2}]):
        subscriber = await rig.subscribe("c", "x")
        await await_routing(rig)
    async with Streams(rig, "a b", "x") as streams:
        await streams.flow_for(10)
        rig.wan.silence(*link)
        await streams.flow_for(20)
    await streams.assert_none_lost(subscriber, most_copies=1)
