"""What clients can do on one broker, and with bridges alone cannot do across two."""

import asyncio

import pytest

from bridges.mqtt.client import connect
from tests.support.devices import answering, come_online, request
from tests.support.plugin import add_with_plugin, await_routing, restart
from tests.support.rig import eventually


async def test_a_request_on_a_fresh_reply_topic_is_answered_once_over_two_hops_with_no_daemon(rig):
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
    assert [answer.topic for answer in answers] == [f"reply/{number}" for number in range(50)]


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


@pytest.mark.parametrize("ending", ["times out", "is closed"])
async def test_a_device_that_moves_stays_online_however_its_old_connection_ends(rig, ending):
    await add_with_plugin(rig, "a b c")
    async with rig.running(never_link=[["a", "c"]]):
        watchers = [await rig.subscribe(name, "state") for name in "abc"]
        await await_routing(rig)
    reader, old = await come_online(rig.brokers["a"].address, keepalive=2 if ending == "times out" else 600)
    _, new = await come_online(rig.brokers["c"].address)
    await eventually(lambda: all(watcher.received["state", b"online"] >= 2 for watcher in watchers))
    if ending == "is closed":
        old.write_eof()
    assert await asyncio.wait_for(reader.read(), 30) == b""
    assert [await rig.stored(name, "state") for name in "abc"] == [b"online"] * 3
    new.close()
    await eventually(lambda: all(watcher.latest["state"].payload == b"offline" for watcher in watchers), "the will")
    assert [watcher.received["state", b"offline"] for watcher in watchers] == [1, 1, 1]


async def assert_online(rig, watchers):
    await eventually(lambda: not any(rig.outages.suspects))
    await rig.converge()
    await rig.assert_once("a b", "flush")
    assert [await rig.stored(name, "state") for name in "ab"] == [b"online"] * 2
    assert [watcher.latest["state"].payload for watcher in watchers] == [b"online"] * len(watchers)


@pytest.mark.parametrize("dialler", "ab")
@pytest.mark.parametrize("dies", ["before it moves", "after it has moved", "after the cut"])
async def test_a_device_that_moves_during_a_cut_is_online_afterwards(rig, dialler, dies):
    for name in "ab":
        await add_with_plugin(rig, name, wan=True, inbound=name != dialler)
    async with rig.running():
        watchers = [await rig.subscribe(name, "+") for name in "ab"]
        await await_routing(rig)
        reader, old = await come_online(rig.brokers["a"].address)
        await eventually(lambda: watchers[1].received["state", b"online"])

        async def die_if(moment):
            if dies == moment:
                old.write_eof()
                await asyncio.wait_for(reader.read(), 30)

        rig.wan.cut("a", "b")
        await eventually(lambda: any(rig.outages.suspects))
        await die_if("before it moves")
        _kept_open = await come_online(rig.brokers["b"].address)
        await die_if("after it has moved")
        async with connect(rig.brokers["a"].address, "unrelated"):
            pass
        rig.wan.heal("a", "b")
        await assert_online(rig, watchers)
        await die_if("after the cut")
        await assert_online(rig, watchers)
        assert [watcher.received["state", b"offline"] for watcher in watchers][1] == (dies != "after the cut")


async def test_two_clients_with_one_id_both_stay_and_each_has_its_will(rig):
    await add_with_plugin(rig, "a b")
    async with rig.running():
        watchers = [await rig.subscribe(name, "+") for name in "ab"]
        await await_routing(rig)
        twins = [await come_online(rig.brokers[name].address) for name in "ab"]
        for count, (reader, writer) in enumerate(twins, 1):
            await rig.assert_once("a b", "flush")
            writer.write(b"\x32\x08\0\4tick\0\2")
            assert (await asyncio.wait_for(reader.readexactly(4), 30))[0] == 0x40
            writer.close()
            await eventually(
                lambda count=count: all(watcher.received["state", b"offline"] == count for watcher in watchers)
            )


@pytest.mark.parametrize("moves", ["before", "while"])
async def test_a_device_that_moves_as_its_broker_restarts_is_online_afterwards(rig, moves):
    await add_with_plugin(rig, "a b", subscribes=["state", "flush"])
    async with rig.running():
        watcher = await rig.subscribe("b", "+")
        await await_routing(rig)
        _kept_open = [await come_online(rig.brokers["a"].address)]
        await eventually(lambda: watcher.received["state", b"online"])
        if moves == "while":
            await rig.brokers["a"].stop()
        _kept_open.append(await come_online(rig.brokers["b"].address))
        if moves == "before":
            await rig.assert_once("b", "flush", to=[await rig.subscribe("a", "flush")])
        connects = rig.seen("a").connects
        await restart(rig, "a")
        await eventually(lambda: rig.seen("a").connects > connects and not any(rig.outages.suspects))
        await rig.converge()
        assert [await rig.stored(name, "state") for name in "ab"] == [b"online"] * 2
        await eventually(lambda: watcher.latest["state"].payload == b"online")
