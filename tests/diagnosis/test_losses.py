"""Every loss that is known or suspected is in `status` and in the log, and no counter ever falls."""

import signal

import pytest
from prometheus_client.parser import text_string_to_metric_families

from bridges.connection import DROPPED
from bridges.mqtt.client import connect
from tests.support.outside import await_status, command, relays
from tests.support.plugin import add_with_plugin, await_routing, restart
from tests.support.rig import LINES, eventually

pytestmark = pytest.mark.either_version
SHORT_QUEUES = [line.replace("100000", "10") for line in LINES]


async def overflow(rig, name, by):
    """Fills the queue of a client that is away."""
    async with connect(rig.brokers[name].address, f"sleeper-{by}", hold_seconds=600) as session:
        await session.subscribe(f"own/{by}")
    async with connect(rig.brokers[name].address, "sender") as session:
        for _ in range(10 + by):
            await session.publish(f"own/{by}", b"x")


def lost(status):
    return {(loss["place"], loss["messages"]) for loss in status["losses"]}


async def test_an_overflow_in_a_cut_is_told_with_its_number(rig, version, caplog):
    await rig.add("a", version, wan=True, lines=SHORT_QUEUES)
    await rig.add("b", version, wan=True, subscribes=["x"], publishes=[], inbound=False)
    async with rig.running():
        await rig.converge()
        rig.wan.cut("a", "b")
        await await_status(rig.sandbox.listen, lambda status: status["outages"])
        for _ in range(35):
            await rig.publish("a", "x")
        # A heartbeat or a probe may take a place in the queue too.
        status = await await_status(rig.sandbox.listen, lambda status: any(n >= 25 for _, n in lost(status)))
        assert [(loss["cause"], loss["place"]) for loss in status["losses"]] == [("overflow", "a")]
        rig.wan.heal("a", "b")
        await rig.converge()
        text = " ".join((await command("status", rig.sandbox.fleet_file)).stdout.split())
    assert "On a, the queue for the link a/b has overflowed: 2" in text
    assert "the queue for the link a/b has overflowed" in caplog.text
    assert "nothing was given up" not in caplog.text


async def test_the_count_of_drops_goes_on_through_restarts_and_a_removal(rig, version):
    await rig.add("a b", version, lines=SHORT_QUEUES)
    await overflow(rig, "a", by=7)
    counts = []
    async with connect(rig.brokers["a"].address, "counter", lambda message: counts.append(message.payload)) as session:
        await session.subscribe(DROPPED)
        await eventually(lambda: b"7" in counts, "the broker's count")
    async with rig.running(share=["x"]):
        # Another daemon may have raised the alarm for these, so they are listed and not counted.
        await await_status(rig.sandbox.listen, lambda status: lost(status) == {("a", 7)})
        assert await rig.metric("broker_dropped_messages_total") == {"a": 0, "b": 0}
        await overflow(rig, "a", by=30)
        await rig.await_metric("broker_dropped_messages_total", {"a": 30, "b": 0})
        await rig.brokers["a"].stop()
        await rig.brokers["a"].start()
        await overflow(rig, "a", by=4)
        await rig.await_metric("broker_dropped_messages_total", {"a": 34, "b": 0})
        entry = rig.entries.pop("a")
        await rig.reconfigure()
        await eventually(lambda: "a" not in rig.daemon.registry.monitors)
        rig.entries["a"] = entry
        await rig.reconfigure()
        await overflow(rig, "a", by=2)
        await rig.await_metric("broker_dropped_messages_total", {"a": 36, "b": 0})
        await await_status(rig.sandbox.listen, lambda status: lost(status) == {("a", 7), ("a", 36)})


async def test_the_drops_of_a_relay_are_counted_once_through_its_restart(rig, version):
    await rig.add("a", version, inbound=False, wan=True)
    await rig.add("b", version, subscribes=["x"], publishes=[], wan=True)

    subscriber, sent = await rig.subscribe("b", "x"), []

    async def overflow_in_a_cut(published):
        """Returns how many have been lost so far."""
        rig.wan.cut("a", "b")
        await await_status(rig.sandbox.listen, lambda status: status["outages"])
        before = await rig.metric("broker_dropped_messages_total")
        sent.extend([await rig.publish("a", "x") for _ in range(published)])
        await rig.await_metric("broker_dropped_messages_total", lambda dropped: dropped["a"] > before["a"])
        rig.wan.heal("a", "b")
        await rig.converge()
        await rig.assert_once("a", "x", times=1)
        missing = sum(not subscriber.received[message] for message in sent)
        await eventually(lambda: any(rig.seen("b").traffic.dropped_by_relays.values()), "the count at the far end")
        await rig.await_metric("broker_dropped_messages_total", {"a": missing, "b": 0})
        return missing

    async with rig.running(delivery={"relay_queue": 20}):
        await rig.converge()
        first = await overflow_in_a_cut(400)
        (relay,) = relays(rig).values()
        relay.terminate()
        await eventually(lambda: set(rig.seen("a").traffic.dropped_by_relays.values()) == {0}, "a new relay")
        await rig.converge()
        both = await overflow_in_a_cut(250)
        assert first < both < 2 * first
        await await_status(rig.sandbox.listen, lambda status: lost(status) == {("a/b", both)})


def causes(status):
    return [(loss["cause"], loss["place"]) for loss in status["losses"]]


async def test_an_overflow_that_its_broker_never_gets_to_count_is_told(rig, version):
    await rig.add("a", version, lines=[line.replace("sys_interval 1", "sys_interval 30") for line in SHORT_QUEUES])
    async with rig.running(share=["x"]):
        await overflow(rig, "a", by=5)
        await eventually(lambda: rig.seen("a").traffic.overflowing, "the broker's log line")
        await rig.brokers["a"].stop()
        status = await await_status(rig.sandbox.listen, causes)
    assert "the queue for the client 'sleeper-5'" in status["losses"][0]["message"]


async def test_a_sender_that_restarts_without_its_sessions_is_a_suspected_loss(rig, version):
    forgetful = [line for line in LINES if not line.startswith("persistence ")]
    await rig.add("keeping", version)
    await rig.add("sending", version, lines=forgetful)
    await rig.add("receiving", version, lines=forgetful, subscribes=["x"], publishes=[])
    async with rig.running():
        for name in rig.brokers:
            await rig.converge()
            await rig.brokers[name].stop()
            await eventually(lambda name=name: not rig.seen(name).connected)
            await rig.brokers[name].start()
        await rig.converge()
        assert causes(await await_status(rig.sandbox.listen, causes)) == [("restart", "sending")]


async def test_a_senders_reload_before_and_during_an_outage_loses_nothing_and_is_not_said_to(rig):
    await rig.add("a", "2.1", wan=True, inbound=False)
    await rig.add("b", "2.1", wan=True, publishes=[])
    subscriber = await rig.subscribe("b", "x")

    async def reload():
        before = rig.seen("a").bridges.logged_reloads
        rig.brokers["a"].process.send_signal(signal.SIGHUP)
        await eventually(lambda: rig.seen("a").bridges.logged_reloads > before, "the reload")
        await rig.daemon.next_pass()

    async with rig.running():
        await rig.converge()
        await reload()
        rig.wan.stall("a", "b")
        sent = await rig.publish("a", "x")
        rig.wan.cut("a", "b")
        await await_status(rig.sandbox.listen, lambda status: status["outages"])
        await reload()
        rig.wan.heal("a", "b"), rig.wan.heal("a", "b")  # the stall, and then the cut
        await rig.converge()
        await rig.assert_once("a", "x", times=1)
        status = await await_status(rig.sandbox.listen, bool)
    assert (subscriber.received[sent], causes(status)) == (1, [])


async def test_no_counter_falls_through_restarts_and_removals_with_the_plugin(rig):
    await add_with_plugin(rig, "a b", subscribes=["x"])
    highest = {}

    async def carry_and_check(messages):
        """Fewer each time, so that a count which has begun anew stays below the earlier one."""
        await await_routing(rig)
        before = sum((await rig.metric("topic_messages_total")).values())
        async with connect(rig.brokers["a"].address, "sender") as session:
            for _ in range(messages):
                await session.publish("x", b"x")
        await rig.await_metric("topic_messages_total", lambda totals: sum(totals.values()) > before)
        for family in text_string_to_metric_families((await rig.get("/metrics"))[1]):
            for sample in family.samples if family.type in ("counter", "histogram") else ():
                series = sample.name, *sample.labels.values()
                assert sample.value >= highest.get(series, 0), series
                highest[series] = sample.value

    async with rig.running():
        await carry_and_check(40)
        await restart(rig, "a b")
        await eventually(lambda: rig.seen("a").connects == rig.seen("b").connects == 2)
        await carry_and_check(10)
        entry = rig.entries.pop("b")
        await rig.reconfigure()
        await rig.await_metric("link_messages_total", {})
        rig.entries["b"] = entry
        await rig.reconfigure()
        await carry_and_check(3)
