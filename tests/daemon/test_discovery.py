"""Tables from real brokers."""

import contextlib
import random
import signal

import aiomqtt
import pytest

from bridges.mqtt.client import connect
from orchestrator.observe.broker.table import TableState
from tests.support.rig import LINES, eventually


async def audits(host, number=2):
    awaited = host.discovery.audits + number
    await eventually(lambda: host.discovery.audits >= awaited, "a tick")


async def test_clients_from_before_the_daemon_are_found_by_a_dump(rig, version):
    await rig.add("a b", version)
    filters = {"early/#", "/", "a//b", "x y/ (z)/é", "$other/+", "$share/g/jobs/#"}
    for topic_filter in filters:
        await rig.subscribe("b", topic_filter)
    async with rig.running():
        found = filters - {"$share/g/jobs/#"} | {"$share/?/jobs/#"}  # a dump names no group
        await eventually(lambda: rig.seen("b").demand.filters == found)
        await rig.converge()
        await rig.assert_once("a", "early/1", "jobs/1")
        await rig.await_metric("table_state", {"a": 1, "b": 1}, state="verified")


@pytest.mark.either_version
async def test_without_a_dump_the_table_is_incomplete_and_no_route_is_removed(rig, version, caplog):
    await rig.add("a b", version)
    del rig.entries["b"]["apply"]["stdout"]
    async with rig.running(linger=0):
        await rig.subscribe("b", "x")
        await rig.converge()
    async with rig.running():
        await audits(rig.seen("b"), 3)
        assert rig.seen("b").discovery.state is TableState.INCOMPLETE
        assert "The subscription table of b is incomplete" in caplog.text
        await rig.converge()
        await rig.assert_once("a", "x")


@pytest.mark.either_version
async def test_a_broker_whose_subscriptions_cannot_be_listed_gets_all_that_is_shared_until_they_are(rig, version):
    await rig.add("a b", version)
    await rig.add("bare", version, lines=["sys_interval 1"])
    await rig.add("thrifty", version, lines=["sys_interval 1"], send_all_if_unknown=False)
    stdout = rig.entries["b"]["apply"].pop("stdout")
    early = [await rig.subscribe(name, "x/early") for name in ("b", "bare")]
    async with rig.running(linger=0, share=["x/#", "y/#"]):
        await eventually(lambda: rig.seen("b").demand.filters == rig.seen("bare").demand.filters == {"x/#", "y/#"})
        await rig.converge()
        await rig.assert_once("a thrifty", "x/early", to=early)
        assert not rig.seen("thrifty").demand.filters
        status = (await rig.get("/status.json"))[1]
        assert "have not been listed, so it is sent all that is shared" in status
        assert "thrifty is not set up for discovery, so some of its subscribers may get nothing" in status

        rig.entries["b"]["apply"]["stdout"] = stdout
        await rig.reconfigure()
        await eventually(lambda: rig.seen("b").demand.filters == {"x/early"})
        await rig.converge()
        await rig.assert_once("a thrifty", "x/early", to=early)


async def test_a_broker_that_is_not_set_up_is_told_from_an_idle_one_and_given_its_lines(rig, version, caplog):
    await rig.add("idle", version)
    await rig.add("bare", version, lines=["sys_interval 1"])
    await rig.add("partial", version, lines=[line for line in LINES if line != "log_type unsubscribe"])
    async with rig.running():
        assert await rig.metric("broker_discovery_configured") == {"idle": 1, "bare": 0, "partial": 0}
        assert rig.seen("partial").discovery.evidence.lacking == ("log_type unsubscribe",)
        (advice,) = (message for message in caplog.messages if message.startswith("bare is not set up"))
        lines = advice.split("SIGHUP: ")[1].partition(".")[0].split("; ")
        (rig.brokers["bare"].include_dir / "logging.conf").write_text("\n".join(lines) + "\n")
        rig.brokers["bare"].process.send_signal(signal.SIGHUP)
        await rig.await_metric("table_state", {"idle": 1, "bare": 1, "partial": 0}, state="verified")


@pytest.mark.parametrize("setting", ["log_timestamp false", "log_timestamp_format %b %d %H:%M:%S: x"])
async def test_any_timestamp_format_is_understood(rig, version, setting):
    await rig.add("a", version, lines=[*LINES, setting])
    async with rig.running():
        await rig.subscribe("a", "x: y/#", name="id: 1 ")
        await eventually(lambda: rig.seen("a").discovery.state is TableState.VERIFIED)
        assert rig.seen("a").demand.filters == {"x: y/#"}


async def test_the_table_follows_random_clients_and_agrees_with_the_counts(rig, version):
    await rig.add("a", version, apply={"mode": "relay"})
    del rig.entries["a"]["apply"]["stdout"]
    chance, address = random.Random(7), rig.brokers["a"].address
    async with rig.running(linger=0), contextlib.AsyncExitStack() as staying:
        expected = set()
        for number in range(30):
            persistent, stays = chance.random() < 0.3, chance.random() < 0.5
            async with contextlib.AsyncExitStack() as leaving:
                client = aiomqtt.Client(*address, identifier=f"c {number}", clean_session=not persistent)
                await (staying if stays else leaving).enter_async_context(client)
                filters = chance.sample([f"t/{number}/+", f"t/{number} 1 x", f"$share/g/s/{number}", "common/#"], 3)
                await client.subscribe([(topic_filter, 1) for topic_filter in filters])
                await client.unsubscribe([filters.pop(), "never/subscribed"])
                expected.update(filters * (persistent or stays))
        async with connect(address, "mqtt5") as session:
            await session.subscribe("gone/with/its/session")
        host = rig.seen("a")
        await eventually(lambda: host.discovery.state is TableState.VERIFIED and host.demand.filters == expected)


async def test_a_burst_of_subscriptions_is_seen_whole(rig, version):
    await rig.add("a", version, lines=[line for line in LINES if not line.startswith("max_queued")])
    del rig.entries["a"]["apply"]["stdout"]
    async with rig.running(), connect(rig.brokers["a"].address, "many") as session:
        await session.subscribe(*(f"device/{number}" for number in range(1500)))
        host = rig.seen("a")
        await eventually(lambda: len(host.demand) == 1500 and host.discovery.state is TableState.VERIFIED)


async def test_a_table_recovers_after_its_broker_restarts(rig, version):
    await rig.add("a b", version)
    async with rig.running():
        subscriber = await rig.subscribe("b", "x")
        await rig.converge()
        await rig.leave(subscriber)
        host = rig.seen("b")
        await rig.brokers["b"].stop()
        await rig.brokers["b"].start()
        await eventually(lambda: host.connects == 2 and host.discovery.state is TableState.VERIFIED)
        await rig.subscribe("b", "x")
        await rig.converge()
        await rig.assert_once("a", "x")
