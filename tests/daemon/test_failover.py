import os
import signal
import time

import pytest

from tests.daemon.test_routing import apply_by_restarting
from tests.support.rig import eventually
from tests.support.streams import Streams
from tests.support.wan import DAEMON

THROUGH_B = {"a": {"b": 10, "c": 50}, "b": {"c": 10}}
QUICK = {"broker_after": 0.5, "link_after": 2, "steady": 1}


async def settles_on(rig, *links):
    await eventually(lambda: rig.links() == set(links) and rig.daemon.verdict.is_settled, f"the links {links}")


async def test_a_brief_cut_loses_nothing_in_either_direction_whatever_is_reloaded(rig, version):
    await rig.add("a b", version, wan=True, subscribes=["x"])
    rig.wan.delay = 0.02
    async with rig.running():
        subscribers = [await rig.subscribe(name, "x") for name in "ab"]
        await rig.converge()
        async with Streams(rig, "a b", "x") as streams:
            for broker in rig.brokers.values():
                broker.process.send_signal(signal.SIGHUP)  # as log rotation does
            await streams.flow_for(10)
            rig.wan.cut("a", "b")
            await streams.flow_for(20)
            await rig.subscribe(rig.live()[0].owner, "y")
            await streams.flow_for(100)
            rig.wan.heal("a", "b")
        await streams.assert_none_lost(*subscribers, most_copies=2)


@pytest.mark.either_version
async def test_a_dead_transit_broker_is_routed_around_and_taken_back(rig, version):
    await rig.add("a b c", version, subscribes=["x"])
    async with rig.running(latency=THROUGH_B, failover=QUICK):
        for name in "ac":
            await rig.subscribe(name, "x")
        await settles_on(rig, "ab", "bc")
        await rig.brokers["b"].stop(kill=True)
        await eventually(lambda: "ac" in rig.links() and rig.daemon.verdict.is_settled, "a detour")
        await rig.assert_once("a c", "x")
        assert await rig.metric("broker_routed_around") == {"a": 0, "b": 1, "c": 0}
        await rig.brokers["b"].start()
        await settles_on(rig, "ab", "bc")
        await rig.subscribe("b", "x")
        await rig.assert_once("a b c", "x")


@pytest.mark.either_version
async def test_a_silent_link_gets_a_detour_through_an_outsider_and_no_loop_when_it_heals(rig, version):
    await rig.add("a b", version, wan=True, subscribes=["x"])
    await rig.add("c", version, wan=True, publishes=[])
    async with rig.running(failover={"wait": 3, "steady": 1}) as daemon:
        subscribers = [await rig.subscribe(name, "x") for name in "ab"]
        await settles_on(rig, "ab")
        async with Streams(rig, "a b", "x", rate=10) as streams:
            rig.wan.silence("a", "b")
            await settles_on(rig, "ac", "bc")
            detoured = time.monotonic()
            assert [route.outsiders for route in daemon.plans.plan.routes] == [("c",)]
            assert (await rig.metric("link_up"))["a/b"] == 0
            rig.wan.heal("a", "b")
            await settles_on(rig, "ab")
        streams.sent = {message: sent for message, sent in streams.sent.items() if sent[1] > detoured}
        assert set(await streams.copies(*subscribers)) <= {1, 2, 3}
        await rig.assert_once("a b", "x")


@pytest.mark.parametrize(("version", "frozen"), [("2.0", False), ("2.1", True)], ids=["relays", "in the broker"])
async def test_no_loop_when_a_partition_heals(rig, version, frozen):
    """A detour is safe only if the bridges that it replaces could be stopped."""
    for name in "abc":
        await rig.add(name, version, wan=True, subscribes=["x"], inbound=name != "b")
    if frozen:
        apply_by_restarting(rig, "b")
    async with rig.running(latency=THROUGH_B, failover=QUICK) as daemon:
        subscribers = [await rig.subscribe(name, "x") for name in "ac"]
        await settles_on(rig, "ab", "bc")
        for other in (DAEMON, "a", "c", "b"):
            rig.wan.cut("b", other)
        await eventually(lambda: rig.outages.routed_around and daemon.verdict.is_settled)
        assert ("ac" in rig.links(), "frozen" in [notice.code for notice in daemon.plans.plan.notices]) == (
            not frozen,
            frozen,
        )
        async with Streams(rig, "a c", "x", rate=10) as streams:
            for other in "acb":
                rig.wan.heal("b", other)
            since = time.monotonic()
            await eventually(lambda: frozen is False or streams.is_flowing("a", subscribers[1], since))
            rig.wan.heal("b", DAEMON)
            await eventually(lambda: not rig.outages.routed_around)
            await settles_on(rig, "ab", "bc")
        assert max(max(subscriber.received.values()) for subscriber in subscribers) <= 3
        await rig.subscribe("b", "x")
        await rig.assert_once("a b c", "x")


async def test_a_relay_that_dies_is_started_again(rig):
    await rig.add("a b", "2.0")
    async with rig.running() as daemon:
        await rig.subscribe("b", "x")
        await rig.converge()
        (pid_file,) = rig.sandbox.directory.rglob("relay.pid")
        os.kill(int(pid_file.read_text()), signal.SIGKILL)
        await eventually(lambda: not daemon.converged)
        await rig.assert_once("a", "x")
