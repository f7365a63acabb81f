"""Links of two one-way connections, each dialled by its receiver."""

import signal
from dataclasses import replace

import pytest

from bridges.connection import Mode
from bridges.mqtt.client import connect
from bridges.plugin.routing_table import RECEIVES, SENDS, LinkRoutes
from orchestrator.fleet.load import load_fleet
from tests.plugin import alone
from tests.plugin.alone import LINK, OTHER_LINK, ROUTED, from_afar, plain, unwrapped
from tests.support.durable import Durable
from tests.support.plugin import add_with_plugin, await_routing, dialling, restart
from tests.support.rig import eventually
from tests.support.streams import Streams

bench = alone.bench
BACK = "bridgewright:b:a:0123456789ab"
PAIRED = replace(
    ROUTED,
    links={
        LINK: LinkRoutes(allow=("#",), way=RECEIVES),
        BACK: LinkRoutes(frozenset(("x/+/t", "y/#")), ("#",), way=SENDS),
        OTHER_LINK: ROUTED.links[OTHER_LINK],
    },
)


def topics(messages):
    return [(unwrapped(message).topic, message.qos) for message in messages]


async def pair_up(bench):
    await bench.start(PAIRED)
    await bench.connect(BACK, lasts=True)


@pytest.mark.parametrize("qos", [0, 1])
async def test_nothing_echoes_and_the_routes_back_stay_whole(bench, qos):
    await pair_up(bench)
    for topic in ("x/1/t", "y", "y/1/2", "x/1/t"):
        got = await bench.send(LINK, from_afar(plain(topic, qos=qos)))
        assert (got[BACK], got[LINK], topics(got[OTHER_LINK])) == ([], [], [(topic, qos)])
        got = await bench.send("publisher", plain(topic))
        assert (topics(got[BACK]), got[LINK]) == ([(topic, 1)], [])


@pytest.mark.parametrize("is_connected", [True, False])
async def test_what_passes_no_plugin_keeps_its_qos_right_behind_a_message_of_the_link(bench, is_connected):
    """A QoS 2 message is handed out at its release, and the will of a connection that is taken over at once."""
    await pair_up(bench)
    link, publisher = bench.clients[LINK], bench.clients["publisher"]
    if not is_connected:
        await bench.clients.pop(BACK).die()
    publisher.hold()
    await bench.send("publisher", plain("y/late", qos=2))
    bench.broker.process.send_signal(signal.SIGSTOP)  # so that it reads both in one round
    link.publish(from_afar(plain("y/early")))
    publisher.release()
    bench.broker.process.send_signal(signal.SIGCONT)
    await bench.settle()
    back = bench.clients[BACK] if is_connected else await bench.connect(BACK, lasts=True)
    assert topics(bench.clients["client"].got) == [("y/early", 1), ("y/late", 1)]
    assert topics(back.got) == [("y/late", 1)]


async def test_an_answer_goes_back_by_the_other_connection(bench):
    await pair_up(bench)
    await bench.send(LINK, from_afar(plain("ask", ResponseTopic="answers/1")))
    got = await bench.send("publisher", plain("answers/1"))
    assert (topics(got[BACK]), got[LINK]) == ([("answers/1", 1)], [])


async def test_the_subscriptions_of_a_fence_replay_nothing(bench):
    await pair_up(bench)
    await bench.send("publisher", plain("z", retained=True))
    bench.clients[BACK].subscribe("#")
    assert (await bench.send("publisher", plain("z")))[BACK] == bench.clients[BACK].got == []


async def test_two_way_topics_need_no_relay_and_cross_once(rig):
    await add_with_plugin(rig, "a b", subscribes=["x"])
    async with rig.running():
        subscribers = [await rig.subscribe(name, "x") for name in "ab"]
        await await_routing(rig)
        assert (dialling(rig), {connection.mode for connection in rig.live()}) == (["ab", "ba"], {Mode.RELOAD})
        async with Streams(rig, "a b", "x", rate=200) as streams:
            await streams.flow_for(100)
        await streams.assert_none_lost(*subscribers, most_copies=1)

        def crossed():
            return sum(tally.messages for name in "ab" for tally in rig.seen(name).plugin.status.received.values())

        await eventually(lambda: crossed() >= len(streams.sent))
        assert crossed() == len(streams.sent)


async def test_reloads_during_a_cut_cost_no_queue(rig):
    await add_with_plugin(rig, "a b", wan=True, subscribes=["x"])
    async with rig.running():
        subscribers = [await rig.subscribe(name, "x") for name in "ab"]
        await await_routing(rig)
    async with Streams(rig, "a b", "x") as streams:
        rig.wan.cut("a", "b")
        await streams.flow_for(20)
        for broker in rig.brokers.values():
            broker.process.send_signal(signal.SIGHUP)
        await streams.flow_for(20)
        rig.wan.heal("a", "b")
    await streams.assert_none_lost(*subscribers, most_copies=1)


async def test_a_link_stays_as_it_is_while_its_other_end_cannot_dial_after_all(rig):
    await add_with_plugin(rig, "a b", subscribes=["x"])
    rig.entries["a"] |= {"inbound": False, "addresses": {"remote": str(rig.sandbox.free_address())}}
    async with rig.running() as daemon:
        for name in "ab":
            await rig.subscribe(name, "x")
        await await_routing(rig)
        rig.entries["a"]["inbound"] = True
        daemon.reconfigure(load_fleet(rig.write_fleet(), to_apply=True))
        await eventually(lambda: "a bridge to a at" in rig.trouble and dialling(rig) == ["ab"], "the refusal")
        await eventually(lambda: any(tried.in_a_row > 2 for tried in daemon.situation().attempts.failures.values()))
        await rig.assert_once("a b", "x")
        assert not rig.outages.links
        del rig.entries["a"]["addresses"]
        await rig.reconfigure()
        assert dialling(rig) == ["ab", "ba"]


async def test_a_longer_share_list_is_fenced_and_restarts_nothing(rig):
    await add_with_plugin(rig, "a b", subscribes=["x", "y/1"])
    async with rig.running(share=["x"]):
        for name in "ab":
            await rig.subscribe(name, "#")
        await await_routing(rig)
        before = [dict(rig.daemon.situation().observed.broker(name).reconnects) for name in "ab"]
        await rig.reconfigure(share=["x", "y/#"])
        await rig.assert_once("a b", "x", "y/1")
        assert [rig.daemon.situation().observed.broker(name).reconnects for name in "ab"] == before
    for broker in rig.brokers.values():
        assert 'topic y/# in 1 $bridgewright/bare/ ""' in (broker.include_dir / "bridgewright.conf").read_text()


@pytest.mark.parametrize("wanted", ["x/#", "x/1"])
async def test_a_sender_that_comes_up_without_the_plugin_loses_nothing(rig, wanted):
    """With no daemon. Once both are back, the link carries its routes alone."""
    await add_with_plugin(rig, "a b", subscribes=[wanted])
    async with rig.running(share=["x/#"]):
        subscriber = await rig.subscribe("b", wanted)
        await await_routing(rig)
    await restart(rig, "a", plugin=False)
    async with Streams(rig, "a", "x/1") as streams:
        await eventually(lambda: subscriber.received, "the link")
        await streams.flow_for(20)
    await streams.assert_none_lost(subscriber, most_copies=1 if wanted == "x/#" else 2)
    await restart(rig, "a", plugin=True)
    async with rig.running():
        await await_routing(rig)
        spy = await rig.subscribe("b", "x/#", name="bridgewright:spy")
        async with connect(rig.brokers["a"].address, "publisher") as publisher:
            for topic, payload in (("x/2", b"other"), ("x/1", b"wanted"), ("x/1", b"last")):
                await publisher.publish(topic, payload)
        await eventually(lambda: spy.received["x/1", b"last"])
        assert (spy.received["x/2", b"other"], spy.received["x/1", b"wanted"]) == (wanted == "x/#", 1)


async def test_a_sender_without_the_plugin_gives_nothing_away_that_is_not_shared(rig):
    await add_with_plugin(rig, "a b", subscribes=["x/#"])
    async with rig.running(share=["x/#"]):
        await await_routing(rig)
        for topic in ("secret", "x/kept"):
            await rig.retain("a", topic, b"1")
    await restart(rig, "a b", plugin=False)
    spy = Durable(rig.brokers["b"].address, "spy")
    try:
        await spy.subscribe("$bridgewright/bare/#")
        await eventually(lambda: spy.received["$bridgewright/bare/x/kept", b"1"], "the replay")
        assert set(spy.received) == {("$bridgewright/bare/x/kept", b"1")}
    finally:
        await spy.close()


@pytest.mark.parametrize(
    ("entry", "settings", "expected"),
    [
        ({"inbound": False}, {}, {"ba": Mode.RELAY}),
        ({"apply": {"mode": "relay"}}, {}, {"ab": Mode.RELOAD, "ba": Mode.RELAY}),
        ({}, {"share": ["#", {"filter": "eu/#", "datacenters": ["a"]}]}, {"ab": Mode.RELAY, "ba": Mode.RELAY}),
    ],
    ids=["behind NAT", "one relays", "an exception that no fence can make"],
)
async def test_a_relay_runs_where_a_bridge_in_the_broker_will_not_do(rig, entry, settings, expected):
    await add_with_plugin(rig, "a", subscribes=["x"])
    await add_with_plugin(rig, "b", subscribes=["x"], **entry)
    async with rig.running(**settings):
        for name in "ab":
            await rig.subscribe(name, "x")
        await await_routing(rig)
        assert {"".join(connection.ends): connection.mode for connection in rig.live()} == expected
        await rig.assert_once("a b", "x")
        assert [rig.seen(name).plugin.status.counts.dropped for name in "ab"] == [0, 0]
