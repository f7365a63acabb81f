"""A share list whose entries cross: each message comes once, and what lies between the entries stays where it is."""

import pytest

from tests.support.plugin import add_with_plugin, await_routing
from tests.support.rig import eventually

SHARE = ["events/+/data/#", "events/health/#"]
SHARED = "events/pump/data/1", "events/health/ok", "events/health/data/1"
PRIVATE = "events/pump/secret"  # which the narrowest filter that covers both entries would match


async def test_each_message_comes_once_and_nothing_else_does(rig, version):
    await rig.add("a b c", version)
    for name in "abc":
        await rig.subscribe(name, "events/#")
    async with rig.running(share=SHARE, never_link=[["a", "c"]]):
        await eventually(lambda: rig.links() == {"ab", "bc"}, "both links")
        await rig.converge()
        await rig.assert_once("a b c", *SHARED)
        for source, target in ("ab", "ba", "bc", "cb"):
            await rig.assert_not_routed(source, PRIVATE, target, then=SHARED[0])


async def test_with_the_plugin_too(rig):
    await add_with_plugin(rig, "a b c")
    for name in "abc":
        await rig.subscribe(name, "events/#")
    async with rig.running(share=SHARE, never_link=[["a", "c"]]):
        await await_routing(rig)
        await eventually(lambda: rig.links() == {"ab", "bc"}, "both links")
        await rig.converge()
        await rig.assert_once("a b c", *SHARED)
        for source, target in ("ab", "ba"):
            await rig.assert_not_routed(source, PRIVATE, target, then=SHARED[0])


@pytest.mark.parametrize("dialler", ["a", "b"])
async def test_a_cut_loses_nothing_and_lets_nothing_private_through(rig, version, dialler):
    await rig.add("a b", version, wan=True)
    rig.entries["a"]["publishes"], rig.entries["b"]["publishes"], rig.entries["b"]["subscribes"] = SHARE, [], SHARE
    rig.entries[dialler]["inbound"] = False
    for topic in (PRIVATE, SHARED[2]):
        await rig.retain("a", topic, b"kept")
    subscriber = await rig.subscribe("b", "events/#")
    async with rig.running(share=SHARE):
        await rig.converge()
        rig.wan.cut("a", "b")
        await eventually(lambda: rig.outages, "the outage")
        private, *sent = [await rig.publish("a", topic) for topic in (PRIVATE, *SHARED)]
        rig.wan.heal("a", "b")
        await eventually(lambda: all(subscriber.received[message] for message in sent), "the queue's delivery")
        await rig.converge()
        await rig.assert_once("a", *SHARED)
        assert not subscriber.received[private]
        assert [await rig.stored("b", topic) for topic in (PRIVATE, SHARED[2])] == [None, b"kept"]
