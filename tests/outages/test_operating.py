"""What an operator does about maintenance and outages, through the commands."""

import json

import pytest

from orchestrator.fleet.load import load_fleet
from tests.support.outside import await_route, await_status, command, has_converged, relays, stop, succeed
from tests.support.rig import eventually
from tests.support.secure import Vault
from tests.support.trials import OURS, trial

pytestmark = pytest.mark.either_version


async def test_a_restart_between_drain_and_undrain_loses_nothing_and_does_not_concern_the_others(rig, version):
    async with trial(rig, OURS, version) as chain:
        fleet = rig.sandbox.fleet_file
        async with chain.streaming():
            assert "b passes nothing on" in (await succeed("drain", fleet, "b")).stdout
            assert "up, drained" in (await command("status", fleet)).stdout
            await rig.brokers["b"].stop()
            sent = chain.publish("a")
            await eventually(lambda: chain.subscribers["c"].received[sent], "delivery while b is down")
            await rig.brokers["b"].start()
            await await_status(rig.sandbox.listen, lambda status: status["state"] == "converged")
            assert json.loads((await succeed("undrain", fleet, "b", "--format=json")).stdout)["done"] == "undrain"
            await chain.settle()
        assert set(await chain.copies()) <= {1, 2, 3}


async def test_status_tells_of_the_wait_and_failover_ends_it_and_loses_nothing(rig, version):
    async with trial(rig, OURS, version) as chain:
        fleet, arrived = rig.sandbox.fleet_file, chain.subscribers["c"].received
        async with chain.streaming():
            rig.wan.stall("a", "b")
            await await_status(rig.sandbox.listen, lambda status: [e for e in status["outages"] if e["has_detour"]])
            shown = " ".join((await command("status", fleet)).stdout.split())
            for text in (
                "a/b is silent",
                "'t/#' queue for it for",
                "s more",
                "`bridgewright failover b`",
                "staged as a detour",
            ):
                assert text in shown
            await rig.await_metric("link_queue_fill_ratio", lambda fill: 0 < fill["a/b"] < 0.1)
            sent = chain.publish("a")
            assert "The detour around a/b is in place" in (await succeed("failover", fleet, "b")).stdout
            await eventually(lambda: arrived[sent], "what was published during the wait")
        assert chain.lost()
        assert "are delivered once that link works" in await chain.attention()
        rig.wan.heal("a", "b")
        await eventually(lambda: not chain.lost(), "what was queued before the first sign")
        assert max(await chain.copies()) <= 4
        assert await rig.metric("given_up_queues_total") == {"": 0}


async def test_the_commands_refuse_what_makes_no_sense_and_say_why(rig):
    await rig.add("a b", subscribes=["x"])
    fleet = rig.write_fleet()

    async def assert_refused(status, text, *arguments):
        result = await command(arguments[0], fleet, *arguments[1:])
        assert (result.returncode, text in result.stderr) == (status, True), result.stderr

    await assert_refused(2, "'../c' is no broker of this fleet", "drain", "../c")
    await assert_refused(1, "Only a running daemon", "failover", "a")
    await assert_refused(1, "The request is saved", "drain", "a")
    async with rig.running():
        await rig.await_metric("broker_drained", {"a": 1, "b": 0})
        await assert_refused(2, "'c' is no broker of this fleet", "forget", "c")
        await assert_refused(1, "a is running", "forget", "a")
        await assert_refused(1, "Nothing waits for a", "failover", "a")


async def test_after_a_reboot_the_agent_alone_brings_back_its_relay_with_its_queue(rig, version):
    vault, gateway = Vault(rig.sandbox.directory), rig.sandbox.free_address()
    await rig.add("a", version, inbound=False)
    await rig.add("b", version, wan=True, publishes=[])
    rig.entries["a"]["apply"] = vault.enrol("a")
    daemon = rig.spawn_daemon(agents=vault.agents(gateway))
    agent = rig.spawn(*vault.agent_command(rig.brokers["a"], gateway))
    subscriber = await rig.subscribe("b", "x")
    await await_route(rig, "a", "x", subscriber)
    await await_status(rig.sandbox.listen, lambda status: has_converged(status, {"ab"}))
    await stop(daemon)
    rig.wan.cut("a", "b")
    sent = [await rig.publish("a", "x") for _ in range(20)]

    await stop(agent)
    await rig.brokers["a"].stop()
    (relay,) = relays(rig).values()
    relay.terminate()
    await eventually(lambda: not relays(rig), "the relay's end")
    await rig.brokers["a"].start()
    rig.wan.heal("a", "b")
    rig.spawn(*vault.agent_command(rig.brokers["a"], gateway))
    await eventually(lambda: all(subscriber.received[message] for message in sent), "the queued messages")

    # One that the daemon has stopped must never come back, for it could loop with its successor.
    daemon = rig.spawn_daemon(share=["y"])
    await await_status(rig.sandbox.listen, lambda status: has_converged(status, set()))
    assert (relays(rig), list((rig.brokers["a"].home / "agent/relays").iterdir())) == ({}, [])


async def test_a_host_that_cannot_run_relays_is_dialled_by_its_peer_and_says_so_if_it_cannot_be(rig):
    await rig.add("a", "2.1", apply={"mosquitto": str(rig.programs("2.0"))})
    await rig.add("b", "2.1")
    async with rig.running() as daemon:
        for name in "ab":
            await rig.subscribe(name, "x")
        await rig.converge()
        await rig.assert_once("a b", "x")
        rig.entries["a"]["inbound"] = False
        daemon.reconfigure(load_fleet(rig.write_fleet(), to_apply=True))
        await eventually(lambda: any(notice.code == "no-relay" for notice in daemon.plans.plan.notices))
        await eventually(lambda: "2.1 or later" in daemon.verdict.because)
        await rig.assert_once("a b", "x")
