"""Filters that cross, through a change of route and through a detour."""

import pytest

from tests.support.rig import eventually
from tests.support.streams import Streams

pytestmark = pytest.mark.either_version
SHARE = ["events/+/data/#", "events/health/#"]
SHARED = "events/pump/data/1", "events/health/data/1"
PRIVATE = "events/pump/secret"


async def test_a_second_filter_that_crosses_the_first_loses_nothing_and_copies_no_private_value(rig, version):
    await rig.add("a b", version)
    for topic in (PRIVATE, "events/health/ok"):
        await rig.retain("a", topic, b"kept")
    first = await rig.subscribe("b", SHARE[0])
    async with rig.running(share=SHARE):
        await eventually(rig.links, "a route")
        await rig.converge()
        async with Streams(rig, "a", *SHARED) as streams:
            await rig.subscribe("b", SHARE[1])
            await eventually(lambda: any(connection.sifted("a") for connection in rig.live()), "the new route")
            await rig.converge()
        # Until its relay has connected, the new session has both subscriptions.
        await streams.assert_none_lost(first, most_copies=3)
        await rig.assert_once("a", *SHARED)
        assert [await rig.stored("b", topic) for topic in (PRIVATE, "events/health/ok")] == [None, b"kept"]


async def test_a_stranded_queue_is_delivered_without_what_is_not_shared(rig, version):
    await rig.add("a b c", version, wan=True, subscribes=SHARE)
    subscriber = await rig.subscribe("b", "events/#")
    latency = {"a": {"b": 10, "c": 50}, "b": {"c": 10}}
    async with rig.running(share=SHARE, latency=latency, failover={"wait": 1, "steady": 1}):
        await rig.converge()
        rig.wan.cut("a", "b")
        private, *sent = [
            await rig.publish(name, topic) for name, topic in [("a", PRIVATE), *(("a", t) for t in SHARED)]
        ]
        other_way = await rig.subscribe("a", "events/#")
        private_back, *sent_back = [await rig.publish("b", topic) for topic in (PRIVATE, *SHARED)]
        await eventually(lambda: "ac" in rig.links(), "the detour")
        rig.wan.heal("a", "b")
        await eventually(lambda: all(subscriber.received[message] for message in sent), "a's queue")
        await eventually(lambda: all(other_way.received[message] for message in sent_back), "b's queue")
        await eventually(lambda: not rig.daemon.situation().ledger.stranded, "the end of the stranded queue")
        await rig.converge()
        await rig.assert_once("a b c", *SHARED)
        assert (subscriber.received[private], other_way.received[private_back]) == (0, 0)
