"""Changes under traffic."""

import asyncio
import time

import pytest

from bridges.mqtt.client import connect
from bridges.mqtt.message import Message
from tests.support.commands import bridgewright
from tests.support.rig import eventually
from tests.support.streams import Streams

DETOUR = {"a": {"b": 10, "c": 50}, "b": {"c": 10}}


async def test_a_stream_does_not_notice_another_filter_being_added(rig, version):
    await rig.add("a b", version)
    async with rig.running():
        old = await rig.subscribe("b", "old/#")
        await rig.converge()
        (connection,) = rig.live()
        states = await rig.subscribe("a", f"$SYS/broker/connection/{connection.name}/state")
        async with Streams(rig, "a", "old/1") as streams:
            await rig.subscribe("b", "new/#")
            await rig.converge()
            await streams.flow_for(10)
        assert set(await streams.copies(old)) == {1}
        assert [payload for _, payload in states.received.elements()] == [b"1"]


async def test_rerouting_loses_nothing_and_disconnects_nobody(rig, version):
    await rig.add("a b c", version, wan=True)
    rig.wan.delay = 0.01
    async with rig.running(latency=DETOUR, tidy={"after": 0}):
        subscribers = [await rig.subscribe(name, "x") for name in "abc"]
        await rig.converge()
        async with Streams(rig, "a b c", "x") as streams:
            for latency, links in [({"a": {"b": 50, "c": 10}, "b": {"c": 10}}, {"ac", "bc"}), (DETOUR, {"ab", "bc"})]:
                await rig.reconfigure(latency=latency)
                await eventually(lambda links=links: rig.links() == links and rig.daemon.converged, "the new overlay")
            await streams.flow_for(10)
        await streams.assert_none_lost(*subscribers, most_copies=3)
        await rig.assert_once("a b c", "x")
    assert rig.clients.disconnected == 0


@pytest.mark.either_version
async def test_an_old_route_with_a_backlog_is_drained_before_it_goes(rig, version):
    await rig.add("a b", version, wan=True)
    rig.wan.delay = 0.05
    async with rig.running(delivery={"window": 5}):
        narrow = await rig.subscribe("b", "x/1")
        await rig.converge()
        sent = [await rig.publish("a", "x/1") for _ in range(100)]
        await rig.subscribe("b", "x/#")
        await rig.converge()
        await eventually(lambda: all(narrow.received[message] for message in sent), "the whole backlog")


@pytest.mark.either_version
async def test_interest_that_has_gone_stops_crossing_and_leaves_no_session(rig, version):
    await rig.add("a b", version)
    async with rig.running(linger=1):
        wide = await rig.subscribe("b", "#")
        await rig.subscribe("b", "site/1/#")
        await rig.converge()
        await rig.leave(wide)
        await eventually(
            lambda: [connection.filters for connection in rig.live()] == [("site/1/#",)] and rig.daemon.converged
        )
        await rig.assert_not_routed("a", "site/2/x", "b", then="site/1/x")
        assert await rig.sessions("a") == await rig.sessions("b") == {connection.name for connection in rig.live()}


async def test_many_bridges_removed_at_once_are_all_gone(rig):
    leaves = [f"leaf{number}" for number in range(8)]
    await rig.add(" ".join(leaves), "2.1", publishes=["x"])
    await rig.add("hub", "2.1", subscribes=["x"])
    async with rig.running():
        await rig.converge()
        assert [connection.owner for connection in rig.live()] == ["hub"] * 8
        rig.entries["hub"]["subscribes"] = []
        await rig.reconfigure()
        assert await rig.sessions("hub") == set()


@pytest.mark.either_version
async def test_connections_are_compacted_in_quiet_times(rig, version):
    await rig.add("a b", version)
    async with rig.running():
        for topic in "xyz":
            await rig.subscribe("b", topic)
            await rig.converge()
        assert len(rig.live()) == 3
        await rig.reconfigure(tidy={"after": 0})
        await eventually(lambda: len(rig.live()) == 1 and rig.daemon.converged)
        await rig.assert_once("a", *"xyz")


async def test_an_ignored_client_pulls_in_nothing(rig):
    await rig.add("a b")
    async with rig.running(ignore_clients=["explorer-*"]):
        await rig.subscribe("b", "#", name="explorer")
        await rig.subscribe("b", "x")
        await rig.converge()
        assert [connection.filters for connection in rig.live()] == [("x",)]


async def test_changes_wait_while_paused(rig):
    await rig.add("a b")
    async with rig.running() as daemon:
        assert (await asyncio.to_thread(bridgewright, "pause", rig.sandbox.fleet_file)).returncode == 0
        await rig.subscribe("b", "x")
        await eventually(lambda: daemon.progress.waiting_for == ("changes are paused",))
        assert (list(daemon.store.ledger), await rig.metric("paused")) == ([], {"": 1})
        assert (await asyncio.to_thread(bridgewright, "resume", rig.sandbox.fleet_file)).returncode == 0
        await rig.converge()
        await rig.assert_once("a", "x")


async def test_clients_that_change_too_fast_are_served_in_batches(rig):
    await rig.add("a b")
    async with rig.running(limits={"changes_per_minute": 0.1}):
        await rig.subscribe("b", "x")
        await rig.converge()
        for topic in "yz":
            await rig.subscribe("b", topic)
        await rig.await_metric("throttled", {"": 1})
        assert [connection.filters for connection in rig.live()] == [("x",)]


@pytest.mark.either_version
async def test_standing_interest_catches_a_command_sent_right_after_the_subscription(rig, version):
    await rig.add("a", version, subscribes=["spBv1.0/G1/NCMD/#"])
    await rig.add("b", version)
    async with rig.running():
        await rig.converge()
        node = await rig.subscribe("a", "spBv1.0/G1/NCMD/E1")
        rebirth = await rig.publish("b", "spBv1.0/G1/NCMD/E1")
        await eventually(lambda: node.received[rebirth], "the rebirth command")


@pytest.mark.either_version
async def test_learned_interest_misses_nothing_from_the_moment_that_its_sessions_are_staged(rig, version):
    await rig.add("a b", version)
    async with rig.running(), Streams(rig, "b", "cmd") as streams:
        node = await rig.subscribe("a", "cmd")
        await eventually(rig.live, "a route")
        staged = time.monotonic()
        await rig.converge()
        await streams.flow_for(5)
    streams.sent = {message: sent for message, sent in streams.sent.items() if sent[1] > staged}
    assert set(await streams.copies(node)) == {1}


@pytest.mark.parametrize(
    ("version", "prefer", "kept"), [("2.1", "sessions", 1), ("2.0", "properties", 1), ("2.0", "sessions", 0)]
)
async def test_delivery_settings_decide_qos_and_properties(rig, version, prefer, kept):
    await rig.add("a b", version, subscribes=["x"])
    got = []
    async with (
        rig.running(delivery={"prefer": prefer, "qos": 2}),
        connect(rig.brokers["b"].address, "c", got.append) as client,
    ):
        await rig.converge()
        await client.subscribe("x", qos=2)
        await (await rig.clients.publisher(rig.brokers["a"].address)).send(
            Message("x", b"1", False, 2).tagged("k", "v")
        )
        await eventually(lambda: got)
    assert [(message.qos, message.tags) for message in got] == [(2, [("k", "v")] * kept)]


async def test_a_default_queue_is_warned_of(rig, caplog):
    await rig.add("tuned")
    await rig.add("stock", lines=["sys_interval 1"])
    async with rig.running():
        assert "A bridge's queue is short on stock (" in caplog.text
        assert await rig.metric("warnings", code="small-queue") == {"": 1}


async def test_a_connection_that_was_started_on_demand_reconnects_without_the_daemon(rig):
    await rig.add("a b", "2.1", wan=True)
    await rig.subscribe("b", "x")
    async with rig.running():
        await rig.converge()
    assert "lazy" not in (rig.brokers["b"].include_dir / "bridgewright.conf").read_text()
    states = await rig.subscribe("b", "$SYS/broker/connection/+/state")
    rig.wan.cut("a", "b")
    await eventually(lambda: [message.payload for message in states.latest.values()] == [b"0"])
    rig.wan.heal("a", "b")
    await rig.assert_once("a", "x")
