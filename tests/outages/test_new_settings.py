"""A queue belongs to a link's direction, not to its settings. Nothing here waits for a failover."""

import asyncio
import re
import signal

import psutil
import pytest

from bridges.connection import Mode
from bridges.drivers.local.relays import LocalRelays
from orchestrator.fleet.load import load_fleet
from tests.bridges.hosts import relay_pids
from tests.support.plugin import await_routing, install
from tests.support.rig import LINES, eventually
from tests.support.secure import Vault, password_line
from tests.support.streams import Streams

pytestmark = pytest.mark.either_version
NO_FAILOVER = {"failover": {"wait": 3_600}}
KINDS = pytest.mark.parametrize("kind", ["2.0", "2.1", "2.1 with the plugin"])


async def add(rig, kind, daemon_user=None, **options):
    await rig.add("a b", kind[:3], start=False, **options)
    for broker in rig.brokers.values():
        if "plugin" in kind:
            install(broker, daemon_user, sanitized=False)
        await broker.start()


async def subscribe_both_ways(rig, kind=""):
    subscribers = [await rig.subscribe(name, "both") for name in "ab"]
    await (await_routing(rig) if "plugin" in kind else rig.converge())
    return subscribers


async def subscribe(rig, kind):
    """One topic goes both ways, and another one way. On 2.1 that is a relay, and a bridge inside the broker."""
    subscribers = [*await subscribe_both_ways(rig, kind), await rig.subscribe("b", "one")]
    await rig.converge()
    modes = {"2.0": {Mode.RELAY}, "2.1": {Mode.RELAY, Mode.RELOAD}, "2.1 with the plugin": {Mode.RELOAD}}
    assert {connection.mode for connection in rig.live()} == modes[kind]
    return subscribers


def names(rig):
    return {connection.name for connection in rig.live()}


def configs(rig):
    return [
        path.read_text() for name in ("relay.conf", "bridgewright.conf") for path in rig.sandbox.directory.rglob(name)
    ]


async def is_down(rig):
    await eventually(lambda: not any(map(rig.daemon.situation().observed.is_up, rig.live())), "the end of the links")


@KINDS
@pytest.mark.parametrize("user", ["bridge", "another"])
async def test_a_password_that_changes_on_the_brokers_first_loses_nothing(rig, kind, user):
    vault = Vault(rig.sandbox.directory)

    def admit(user, password):
        vault.put("passwords", password_line("daemon", "d") + password_line(user, password))
        bridges = {"username": user, "password": {"file": vault.put("of-bridges", password)}}
        return {"username": "daemon", "password": {"file": vault.put("of-daemon", "d")}, "bridges": bridges}

    security = admit("bridge", "old secret")
    await add(rig, kind, "daemon", lines=[*LINES, f"password_file {vault.passwords}"])
    async with rig.running(security=security, **NO_FAILOVER):
        subscribers, before = await subscribe(rig, kind), names(rig)
        async with Streams(rig, "a b", "both", "one") as streams:
            security = admit(user, "new secret")
            for broker in rig.brokers.values():
                broker.process.send_signal(signal.SIGHUP)
            await is_down(rig)
            await streams.flow_for(40)
            await rig.reconfigure(security=security)
        await streams.assert_none_lost(*subscribers, most_copies=3)
        assert names(rig) == before
    assert not [text for text in configs(rig) if "old secret" in text or "immediate" in text]


@KINDS
@pytest.mark.parametrize("old_address", ["closes first", "closes later"])
async def test_brokers_that_move_lose_nothing(rig, kind, old_address):
    await add(rig, kind, wan=True)
    async with rig.running(**NO_FAILOVER):
        subscribers, before = await subscribe(rig, kind), names(rig)
        old = [entry["address"] for entry in rig.entries.values()]
        async with Streams(rig, "a b", "both", "one") as streams:
            if old_address == "closes first":
                await rig.wan.close()
                await is_down(rig)
                await streams.flow_for(40)
            for name, entry in rig.entries.items():
                entry["address"] = str(rig.brokers[name].address)
            await rig.reconfigure()
            await rig.wan.close()
            await streams.flow_for(40)
        await streams.assert_none_lost(*subscribers, most_copies=3)
        assert names(rig) == before
    assert not [text for text in configs(rig) for address in old if address in text]


async def test_a_relay_follows_its_own_broker_to_a_new_address(rig):
    await rig.add("a", wan=True, inbound=False)
    await rig.add("b")
    async with rig.running(**NO_FAILOVER):
        subscriber = await rig.subscribe("b", "t")
        await rig.converge()
        async with Streams(rig, "a", "t") as streams:
            rig.entries["a"]["address"] = str(rig.brokers["a"].address)
            await rig.reconfigure()
            await rig.wan.close()
            await streams.flow_for(10)
        await streams.assert_none_lost(subscriber, most_copies=2)


@KINDS
async def test_new_tuning_is_taken_up_during_a_cut(rig, kind):
    await add(rig, kind, wan=True)
    async with rig.running(**NO_FAILOVER) as daemon:
        subscribers, before = await subscribe(rig, kind), names(rig)
        async with Streams(rig, "a b", "both", "one") as streams:
            rig.wan.cut("a", "b")
            await is_down(rig)
            await streams.flow_for(40)
            daemon.reconfigure(load_fleet(rig.write_fleet(delivery={"keepalive": 44, "window": 7}), to_apply=True))
            await eventually(lambda: all("keepalive_interval 44" in text for text in configs(rig)), "the new tuning")
            rig.wan.heal("a", "b")
            await rig.converge()
        await streams.assert_none_lost(*subscribers, most_copies=3)
        assert names(rig) == before
    assert all(
        re.search(rf"as {name} \(p\d, c0, k44", rig.brokers[name.split(":")[2]].log.read_text()) for name in before
    )


async def test_a_value_that_is_retained_during_a_restart_is_not_overwritten_by_the_replay(rig, version, monkeypatch):
    await rig.add("a b", version)
    async with rig.running():
        await subscribe_both_ways(rig)
        await rig.retain("a", "both", b"old")
        await rig.assert_once("a", "both")
        start, loop = LocalRelays.start, asyncio.get_running_loop()

        def start_late(*arguments):
            asyncio.run_coroutine_threadsafe(rig.retain("a", "both", b"new"), loop).result()
            start(*arguments)

        monkeypatch.setattr(LocalRelays, "start", start_late)
        await rig.reconfigure(delivery={"window": 7})
        assert [await rig.stored(name, "both") for name in "ab"] == [b"new", b"new"]


async def test_a_relay_that_is_killed_in_a_cut_keeps_all_but_its_last_seconds_and_says_so(rig, version):
    await rig.add("a", version, inbound=False)
    await rig.add("b", version, wan=True)
    async with rig.running(**NO_FAILOVER):
        subscriber = await rig.subscribe("b", "t")
        await rig.converge()
        (log,) = rig.sandbox.directory.rglob("relay.log")
        logged = log.read_text()
        rig.wan.cut("a", "b")
        sent = [await rig.publish("a", "t") for _ in range(20)]

        def is_saved():
            return any(sent[-1][1] in path.read_bytes() for path in rig.sandbox.directory.glob("state/**/mosquitto.db"))

        await eventually(is_saved, "a save", seconds=15)
        assert log.read_text() == logged  # though it has dialled in vain
        assert "relay-killed" not in (await rig.get("/status.json"))[1]
        psutil.Process(*relay_pids(rig)).kill()
        rig.wan.heal("a", "b")
        await eventually(lambda: all(subscriber.received[message] for message in sent), "delivery")
        await rig.converge()
        assert "The relay of the link a/b was killed" in (await rig.get("/status.json"))[1]


async def test_an_agent_takes_up_new_settings_and_tells_of_a_relay_that_was_killed(rig):
    await rig.add("a", inbound=False)
    await rig.add("b", wan=True)
    vault, gateway = Vault(rig.sandbox.directory), rig.sandbox.free_address()
    rig.entries["a"]["apply"] = vault.enrol("a")
    rig.spawn(*vault.agent_command(rig.brokers["a"], gateway))
    async with rig.running(agents=vault.agents(gateway), **NO_FAILOVER):
        await eventually(lambda: rig.seen("a").connected, "the agent's connection")
        subscribers, before = await subscribe_both_ways(rig), names(rig)
        async with Streams(rig, "a b", "both") as streams:
            rig.wan.cut("a", "b")
            await is_down(rig)
            await streams.flow_for(20)
            rig.entries["b"]["address"] = str(rig.brokers["b"].address)
            await rig.reconfigure()
        await streams.assert_none_lost(*subscribers, most_copies=3)
        assert names(rig) == before
        assert "relay-killed" not in (await rig.get("/status.json"))[1]
        psutil.Process(*relay_pids(rig)).kill()
        await rig.await_metric("losses_total", {"": 1})


async def test_a_relay_that_ends_in_order_is_not_said_to_have_lost_anything(rig, version):
    await rig.add("a b", version)
    async with rig.running():
        for name in "ab":
            await rig.subscribe(name, "t")
        await rig.converge()
        before = relay_pids(rig)
        for pid in before:
            psutil.Process(pid).terminate()
        await eventually(lambda: len(set(relay_pids(rig)).difference(before)) == len(before), "a new relay")
        await rig.converge()
        assert "relay-killed" not in (await rig.get("/status.json"))[1]
