"""What clients can do on one broker, and with bridges alone cannot do across two."""

import asyncio

import pytest

from bridges.mqtt.client import connect
from tests.support.devices import answering, come_online, request
from tests.support.plugin import add_with_plugin, await_routing
from tests.support.rig import eventually


async def test_a_request_on_a_fresh_reply_topic_is_answered_once_over_two_hops_with_no_daemon(rig, either_mode):
    await add_with_plugin(rig, "a b c")
    answers = []
    async with answering(rig.brokers["c"].address, "ask"):
        async with rig.running(never_link=[["a", "c"]]):
            await await_routing(rig)
        async with connect(rig.brokers["a"].address, "client", answers.append) as client:
            for number in range(50):
                await client.subscribe(f"reply/{number}")
                await client.send(request("ask", f"reply/{number}"))
                await eventually(lambda number=number: len(answers) > number, "an answer")
    assert [each.topic for each in answers] == [f"reply/{number}" for number in range(50)]


async def test_share_and_residency_bind_reply_routes(rig):
    await add_with_plugin(rig, "a b")
    share = ["ask", "reply/#", {"filter": "reply/private/#", "datacenters": ["b"]}]
    async with rig.running(share=share):
        server = await rig.subscribe("b", "ask")
        await await_routing(rig)
        client = await rig.clients.publisher(rig.brokers["a"].address)
        for each in ("reply/1", "reply/private/1", "unshared"):
            await client.send(request("ask", each))
        await eventually(lambda: server.received.total() == 3)
        for each in ("reply/private/1", "unshared"):
            await rig.assert_not_routed("b", each, "a", then="reply/1")


async def test_a_device_that_moves_has_its_old_connection_ended_and_stays_online(rig):
    await add_with_plugin(rig, "a b c")
    async with rig.running(never_link=[["a", "c"]]):
        watchers = [await rig.subscribe(name, "state") for name in "abc"]
        await await_routing(rig)
    old, _kept_open = await come_online(rig.brokers["a"].address)
    _, new = await come_online(rig.brokers["c"].address)
    assert await asyncio.wait_for(old.read(), 30) == b""
    await eventually(lambda: all(each.received["state", b"online"] for each in watchers))
    assert [await rig.stored(name, "state") for name in "abc"] == [b"online"] * 3
    new.close()
    await eventually(lambda: all(each.latest["state"].payload == b"offline" for each in watchers), "the will")
    assert [each.received["state", b"offline"] for each in watchers] == [1, 1, 1]


@pytest.mark.slow
async def test_a_device_that_moves_during_a_cut_is_online_afterwards(rig):
    await add_with_plugin(rig, "a b", wan=True)
    async with rig.running():
        watchers = [await rig.subscribe(name, "state") for name in "ab"]
        await await_routing(rig)
        await eventually(lambda: rig.seen("a").ticks > 11)  # before that, a will counts as one from before the start
        rig.wan.cut("a", "b")
        await eventually(lambda: any(rig.outages.suspects))
        _kept_open = (
            await come_online(rig.brokers["a"].address, keepalive=1),
            await come_online(rig.brokers["b"].address),
        )
        await eventually(lambda: watchers[0].received["state", b"offline"], "the will")
        rig.wan.heal("a", "b")
        await eventually(lambda: not any(rig.outages.suspects))
        await rig.converge()
        assert [await rig.stored(name, "state") for name in "ab"] == [b"online"] * 2
        assert not watchers[1].received["state", b"offline"]


async def test_a_device_that_moves_while_its_broker_restarts_is_online_afterwards(rig):
    await add_with_plugin(rig, "a b", subscribes=["state"])
    async with rig.running():
        watcher = await rig.subscribe("b", "state")
        await await_routing(rig)
        _kept_open = [await come_online(rig.brokers["a"].address)]
        await eventually(lambda: watcher.received["state", b"online"])
        await rig.brokers["a"].stop()
        _kept_open.append(await come_online(rig.brokers["b"].address))
        await rig.brokers["a"].start()
        await eventually(lambda: rig.seen("a").connected and not any(rig.outages.suspects))
        await rig.converge()
        assert [await rig.stored(name, "state") for name in "ab"] == [b"online"] * 2
