"""What the operator sees of a fleet that the plugin routes: its metrics, its status and the commands."""

import asyncio
import json

from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from bridges.mqtt.client import connect
from bridges.mqtt.message import Message
from bridges.plugin.build import CONFIG_NAME
from tests.support.devices import come_online
from tests.support.outside import await_status, command, status_at, succeed
from tests.support.plugin import add_with_plugin, install
from tests.support.rig import eventually

IN_A_ROW = {"a": {"b": 1, "c": 50}, "b": {"c": 1}}
TWO_PATHS = [{"filter": "x/#", "paths": 2}]


async def said(rig, name, *arguments):
    result = await command(name, rig.sandbox.fleet_file, *arguments)
    return " ".join((result.stdout + result.stderr).split())


async def send(rig, name, topic, times):
    """Ten bytes each."""
    async with connect(rig.brokers[name].address, "sender") as session:
        for _ in range(times):
            await session.publish(topic, b"0123456789")


async def counted(rig, name, expected, **labels):
    """All other series are at zero."""
    await rig.await_metric(name, lambda found: {k: v for k, v in found.items() if v} == expected, **labels)


async def test_links_and_channels_are_counted_exactly_and_only_the_busiest_channels_have_series(rig):
    hostile = "q/},a=\\n<img>"
    await add_with_plugin(rig, "a b c")
    rig.entries["b"]["subscribes"], rig.entries["c"]["subscribes"] = ["x/#", "idle"], ["x/1", hostile]
    async with rig.running(latency=IN_A_ROW, never_link=[["a", "c"]], max_topic_labels=2):
        await rig.converge()
        await send(rig, "a", "x/1", 7)
        await send(rig, "c", "x/2", 2)
        await send(rig, "b", hostile, 3)
        await counted(rig, "link_messages_total", {"a/b": 7, "b/c": 10, "c/b": 2})
        await counted(rig, "link_payload_bytes_total", {"a/b": 70, "b/c": 100, "c/b": 20})
        await counted(rig, "link_duplicates_total", {})
        # The plugin on c counts by x/1, which lies in the channel x/#.
        await rig.await_metric("topic_messages_total", {"x/#": 16, hostile: 3})
        assert await rig.metric("topic_payload_bytes_total") == {"x/#": 160, hostile: 30}
        assert await rig.metric("routed") == {"": 1}
        status = await status_at(rig.sandbox.listen)
        assert [(each["channel"], each["messages"]) for each in status["channel_traffic"]] == [
            ("x/#", 16),
            (hostile, 3),
        ]
        assert {(each["from"], each["to"]): each["messages"] for each in status["link_traffic"]} == {
            ("a", "b"): 7,
            ("b", "a"): 0,
            ("b", "c"): 10,
            ("c", "b"): 2,
        }


async def test_totals_outlast_a_filter_a_connection_and_a_broker_and_start_from_zero_with_the_daemon(rig):
    await add_with_plugin(rig, "a b", subscribes=["x/#"])
    total = 0

    async def five_more():
        nonlocal total
        await send(rig, "a", "x/1", 5)
        total += 5
        await counted(rig, "link_messages_total", {"a/b": total})
        await counted(rig, "topic_messages_total", {"x/#": total})

    async with rig.running():
        await rig.converge()
        await five_more()
        connects = rig.seen("b").connects
        await rig.brokers["b"].stop()
        await rig.brokers["b"].start()
        await eventually(lambda: rig.seen("b").connects > connects)
        await rig.converge()
        await five_more()
        rig.entries["b"]["subscribes"] = ["x/1"]
        await rig.reconfigure()
        await eventually(lambda: rig.seen("b").plugin.routing_table.counted == ("x/1",))
        await five_more()
        before = {connection.name for connection in rig.live()}
        rig.entries[rig.live()[0].peer]["inbound"] = False
        await rig.reconfigure()
        await eventually(lambda: before.isdisjoint(connection.name for connection in rig.live()))
        await rig.converge()
        await five_more()
    async with rig.running():
        await rig.converge()
        assert await rig.metric("link_messages_total") == {"a/b": 0, "b/a": 0}
        await send(rig, "a", "x/1", 1)
        await counted(rig, "link_messages_total", {"a/b": 1})
        assert (await rig.metric("topic_messages_total"))["x/#"] <= 1


async def test_second_paths_are_shown_and_their_duplicates_counted(rig):
    await add_with_plugin(rig, "a b c", publishes=[])
    rig.entries["a"]["publishes"], rig.entries["b"]["subscribes"] = ["x/#"], ["x/#"]
    async with rig.running(latency=IN_A_ROW, share=TWO_PATHS):
        await rig.converge()
        await send(rig, "a", "x/1", 6)
        await counted(rig, "link_messages_total", {"a/b": 6, "a/c": 6, "c/b": 6})
        duplicates = await rig.metric("link_duplicates_total")
        assert (duplicates["a/b"] + duplicates["c/b"], sum(duplicates.values())) == (6, 6)
        assert await rig.metric("topic_duplicates_total") == {"x/#": 6}
        assert await rig.metric("link_up") == {"a/b": 1, "a/c": 1, "b/c": 1}
        assert "a/c up, as a second path" in await said(rig, "status")
        assert "a -> b, round trip 1.0 ms a -> c -> b, as a second path" in await said(rig, "trace", "x/1", "--from=a")
        plan = json.loads((await succeed("plan", rig.sandbox.fleet_file, "--format=json")).stdout)
    assert plan["routed"]
    assert plan["second_paths"] == [{"from": a, "to": b, "filters": ["x/#"]} for a, b in ("ac", "cb")]
    assert "An offline plan is one for plain bridges" in await said(rig, "plan", "--offline")


async def test_requests_and_takeovers_are_counted_and_a_shared_id_is_warned_of(rig):
    await add_with_plugin(rig, "a b", subscribes=["x"])
    async with rig.running():
        await rig.converge()
        publisher = await rig.clients.publisher(rig.brokers["a"].address)
        properties = Properties(PacketTypes.PUBLISH)
        properties.ResponseTopic = "answer"
        await publisher.send(Message("x", b"?", False, 1, properties))
        await counted(rig, "plugin_requests_total", {"b": 1})
        watcher = await rig.subscribe("a", "x")
        _, old = await come_online(rig.brokers["a"].address)
        await rig.assert_once("a", "x", to=[await rig.subscribe("b", "x")])
        _kept_open = await come_online(rig.brokers["b"].address)
        await rig.assert_once("b", "x", to=[watcher])
        old.close()
        await counted(rig, "plugin_takeovers_total", {"a/taken_over": 1})
        assert "share its id" not in await said(rig, "status")
        async with connect(rig.brokers["a"].address, "twin") as first, connect(rig.brokers["b"].address, "twin"):
            for _ in range(200):
                await first.publish("still here", b"")
                if rig.seen("a").plugin.status.counts.spared:
                    break
                await asyncio.sleep(0.2)
        await counted(rig, "plugin_takeovers_total", {"a/taken_over": 1, "a/spared": 1})
        assert "Warning: A client of a seems to share its id and account" in await said(rig, "status")
        assert await rig.metric("warnings", code="shared-client-id") == {"": 1}
        assert "share its id and account" in await said(rig, "doctor")


async def test_during_an_outage_each_command_tells_of_the_detour_that_is_already_taken(rig):
    await add_with_plugin(rig, "a b c", wan=True, subscribes=["x/#"])
    async with rig.running(latency=IN_A_ROW):
        await rig.converge()
        rig.wan.cut("a", "b")
        status = await await_status(rig.sandbox.listen, lambda now: now["outages"] and now["outages"][0]["detoured"])
        assert (status["state"], status["outages"][0]["has_detour"], status["given_up"]) == ("waiting", True, [])
        text = await said(rig, "status")
        assert "The link a/b is down. A detour carries 'x/#' already. Messages on 'x/#' that set out before" in text
        assert ("a/b DOWN" in text, "staged" in text, "has been due" in text) == (True, False, False)
        assert (await rig.metric("link_up"))["a/b"] == 0
        assert "reaches 3 of 3" in (text := await said(rig, "trace", "x/1", "--from=a"))
        assert "a -> c -> b" in text
        assert "The link a/b is down, and this plan is for when it is back." in await said(rig, "plan")
        assert "The detour around a/b is in place." in await said(rig, "failover", "b")


async def test_an_outage_with_no_detour_is_not_said_to_have_one(rig):
    await add_with_plugin(rig, "a b", wan=True, subscribes=["x"])
    async with rig.running():
        await rig.converge()
        rig.wan.cut("a", "b")
        await await_status(rig.sandbox.listen, lambda now: now["outages"])
        assert "Messages on 'x' queue for it, with no detour." in await said(rig, "status")
        assert "NOT DELIVERED: the link from a to b is down" in await said(rig, "trace", "x", "--from=a")
        assert "a b 1 1 0 the link is down" in await said(rig, "verify", "--probes=1")


async def test_doctor_and_status_say_why_the_plugin_does_not_route_and_what_it_cannot_save(rig):
    await rig.add("a b", "2.1", start=False, subscribes=["x"])
    config = rig.brokers["b"].config
    config.write_text(config.read_text().replace("persistence_location", "#").replace("persistence true", ""))
    for broker in rig.brokers.values():
        install(broker)
        await broker.start()
    async with rig.running(delivery={"qos": 2}):
        await rig.converge()
        assert await rig.metric("routed") == {"": 0}
        text = await said(rig, "status")
        assert "The plugin does not route this fleet, because `delivery.qos` is 2" in text
        assert "The plugin on b cannot save its routing table" in text
        text = await said(rig, "doctor")
        assert "does not route, because `delivery.qos` is 2" in text
        assert (
            text.count("Set `persistence_location`"),
            text.count("any client can give the plugin a routing table"),
        ) == (1, 2)
        await rig.reconfigure(delivery={})
        assert "The plugin routes this fleet." in await said(rig, "status")
        assert "it routes the fleet" in await said(rig, "doctor")


async def test_doctor_fails_a_plugin_that_refuses_our_account(rig):
    await add_with_plugin(rig, "a", "another")
    await add_with_plugin(rig, "b")
    result = await command("doctor", rig.write_fleet(), "--format=json")
    a, b = (next(f for f in own if f["check"] == "plugin") for own in json.loads(result.stdout)["brokers"].values())
    assert (result.returncode, a["result"], CONFIG_NAME in a["text"]) == (1, "failed", True)
    assert b["text"] == "it is loaded, but does not route, because it takes no routing table from our account on a"


async def test_apply_tells_a_change_of_routes_alone_and_teardown_what_it_leaves(rig, tmp_path):
    await add_with_plugin(rig, "a b", subscribes=["x"])
    await succeed("apply", rig.write_fleet(), "--yes")
    rig.entries["a"]["subscribes"] = ["x", "y"]
    rig.write_fleet()
    text = await said(rig, "apply", "--yes")
    assert "this changes only routes, and no connection starts or stops: + b -> a 'y'" in text
    assert text.endswith("Done: the brokers are as planned.")
    assert "no file has its topics" in await said(rig, "plan", "--out", tmp_path / "files")
    assert not (tmp_path / "files").exists()
    assert "Removed 2 connections. The plugin stays loaded on a and b, with no routes." in await said(rig, "teardown")
