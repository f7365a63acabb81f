"""Outages that outlast `failover.wait`. A plain bridge loses nothing in them, and so neither may a detour."""

import pytest

from tests.support.outside import await_route, await_status, has_converged, stop, succeed
from tests.support.plugin import add_with_plugin, await_routing
from tests.support.rig import eventually
from tests.support.secure import Vault
from tests.support.streams import Streams
from tests.support.trials import OURS, trial
from tests.support.wan import DAEMON

pytestmark = pytest.mark.either_version
SHORT = {"wait": 1, "steady": 1}
THROUGH_B = {"a": {"b": 10, "c": 50}, "b": {"c": 10}}


async def stranded(rig):
    await await_status(rig.sandbox.listen, lambda status: "delivered once that link works" in str(status["attention"]))


async def all_arrive(chain):
    await eventually(lambda: not chain.lost(), "every message")
    await await_status(
        chain.rig.sandbox.listen, lambda status: status["state"] == "converged" and not status["attention"]
    )
    assert await chain.rig.metric("given_up_queues_total") == {"": 0}


@pytest.mark.parametrize("two_way", [True, False], ids=["both ways", "one way"])
async def test_what_a_detour_strands_arrives_when_the_link_is_back(rig, version, two_way):
    async with trial(rig, OURS, version, two_way=two_way, failover=SHORT) as chain:
        before = set(rig.sandbox.directory.rglob("relay.conf"))
        async with chain.streaming():
            rig.wan.silence("a", "b")
            await stranded(rig)
            await chain.flows_again()
        assert chain.lost()
        rig.wan.heal("a", "b")
        await all_arrive(chain)
        await chain.settle()
        assert set(rig.sandbox.directory.rglob("relay.conf")) == before
        assert len(await rig.sessions("b")) == 2


async def test_a_stranded_queue_outlasts_a_restart_of_the_daemon_and_of_both_brokers(rig, version):
    async with trial(rig, OURS, version, failover=SHORT) as chain:
        async with chain.streaming():
            rig.wan.silence("a", "b")
            await stranded(rig)
            await chain.flows_again()
        await stop(chain.daemon)
        for name in "ab":
            await rig.brokers[name].stop()
            await rig.brokers[name].start()
        assert chain.lost()
        rig.wan.heal("a", "b")
        chain.daemon = rig.spawn_daemon()
        await all_arrive(chain)


async def test_a_daemon_that_has_lost_its_state_finds_a_stranded_queue(rig, version):
    async with trial(rig, OURS, version, failover=SHORT) as chain:
        async with chain.streaming():
            await rig.brokers["b"].stop()
            await stranded(rig)
            await await_status(rig.sandbox.listen, lambda status: status["state"] == "degraded")
        await stop(chain.daemon)
        for file in rig.sandbox.directory.rglob("connections.json"):
            file.unlink()
        chain.daemon = rig.spawn_daemon()
        await stranded(rig)
        await rig.brokers["b"].start()
        await all_arrive(chain)


async def test_a_stranded_retained_value_is_delivered_and_replaces_no_newer_one(rig, version):
    async with trial(rig, OURS, version, failover=SHORT) as chain:
        rig.wan.silence("a", "b")
        old = chain.publish(topic="t/lamp", retain=True)
        await stranded(rig)
        new, received = chain.publish(topic="t/lamp", retain=True), chain.subscribers["c"].received
        await eventually(lambda: received[new], "the newer value")
        rig.wan.heal("a", "b")
        await all_arrive(chain)
        assert received[old]
        assert [await rig.stored(name, "t/lamp") for name in "abc"] == [new[1]] * 3


@pytest.mark.parametrize("cut_off", "abc")
async def test_a_broker_that_is_cut_off_from_its_peers_and_the_daemon_loses_nothing(rig, version, cut_off):
    others = [*"abc".replace(cut_off, ""), DAEMON]
    async with trial(rig, OURS, version, failover=SHORT) as chain:
        async with chain.streaming():
            for other in others:
                rig.wan.cut(cut_off, other)
            await await_status(rig.sandbox.listen, lambda status: status["state"] == "degraded")
            sent = chain.publish(cut_off)
            await eventually(lambda: sent in chain.publishers[cut_off].acknowledged)
            for other in others:
                rig.wan.heal(cut_off, other)
        await all_arrive(chain)


@pytest.mark.parametrize("cut_off", "abc")
async def test_a_site_behind_nat_that_nothing_reaches_gets_all_that_was_sent_to_it(rig, cut_off):
    vault, gateway, others = Vault(rig.sandbox.directory), rig.sandbox.free_address(), "abc".replace(cut_off, "")
    await rig.add(" ".join(others), wan=True)
    await rig.add(cut_off, inbound=False)
    rig.entries[cut_off]["apply"] = vault.enrol(cut_off)
    rig.spawn_daemon(agents=vault.agents(gateway), latency=THROUGH_B, failover=SHORT)
    agent = rig.spawn(*vault.agent_command(rig.brokers[cut_off], gateway))
    subscribers = [await rig.subscribe(name, "x") for name in "abc"]
    await await_route(rig, "a", "x", subscribers[-1])
    await await_status(rig.sandbox.listen, lambda status: has_converged(status, {"ab", "bc"}))
    async with Streams(rig, "a b c", "x", rate=10) as streams:
        for other in others:
            rig.wan.cut(cut_off, other)
        await stop(agent)
        await await_status(rig.sandbox.listen, lambda status: status["state"] == "degraded")
        await streams.flow_for(15)
        for other in others:
            rig.wan.heal(cut_off, other)
        rig.spawn(*vault.agent_command(rig.brokers[cut_off], gateway))
        await await_status(rig.sandbox.listen, lambda status: has_converged(status, {"ab", "bc"}))
    await streams.assert_none_lost(*subscribers, most_copies=4)


async def test_forget_gives_a_stranded_queue_up_and_says_how_much_it_held(rig, version):
    async with trial(rig, OURS, version, failover=SHORT) as chain:
        await rig.brokers["b"].stop()
        sent = [chain.publish("a") for _ in range(5)]
        await eventually(lambda: set(sent) <= set(chain.publishers["a"].acknowledged))
        await stranded(rig)
        await succeed("forget", rig.sandbox.fleet_file, "b")
        status = await await_status(rig.sandbox.listen, lambda status: status["given_up"])
        assert sum(queue["messages"] for queue in status["given_up"]) >= len(sent)
        assert "given-up" in [loss["cause"] for loss in status["losses"]]
        assert len(list(rig.sandbox.directory.rglob("relay.conf"))) == 1


async def test_with_the_plugin_a_forwarder_that_is_silent_past_the_wait_loses_nothing(rig):
    names = "abcde"
    await add_with_plugin(rig, " ".join(names), wan=True, subscribes=["x"])
    latency = {one: {other: (j - i) ** 2 for j, other in enumerate(names) if j > i} for i, one in enumerate(names[:-1])}
    async with rig.running(latency=latency, failover=SHORT) as daemon:
        subscribers = [await rig.subscribe(name, "x") for name in names]
        await await_routing(rig)
        assert rig.links() == {"ab", "bc", "cd", "de"}
        async with Streams(rig, "a c e", "x", rate=10) as streams:
            for other in "abde":
                rig.wan.silence("c", other)
            await eventually(lambda: len(rig.outages.links) == 4 and not daemon.verdict.is_at_work)
            await streams.flow_for(15)
            for other in "abde":
                rig.wan.heal("c", other)
            await eventually(lambda: not rig.outages.links)
            await rig.converge()
        await streams.assert_none_lost(*subscribers, most_copies=1)
