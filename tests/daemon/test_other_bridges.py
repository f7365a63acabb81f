import signal

import pytest

from tests.support.rig import LINES, eventually
from tests.support.streams import Streams


def bridge(name, address, line, host=None):
    return f"connection {name}\naddress {host or address.host}:{address.port}\nrestart_timeout 1 1\ntopic {line}\n"


async def settle_without_a_route(rig):
    for monitor in rig.daemon.registry.monitors.values():
        await monitor.settle()
    await eventually(lambda: rig.daemon.verdict.state == "degraded", "a plan that gives way")
    assert "the hand-written bridge" in rig.daemon.verdict.because


@pytest.mark.parametrize("line", ["x/# both 1", "x/1 out 1", "# in 1 x/ x/"])
async def test_a_handwritten_bridge_is_named_and_nothing_closes_a_loop_with_it(rig, version, caplog, line):
    await rig.add("a b c", version, start=False, subscribes=["x/#", "y"])
    (rig.brokers["a"].include_dir / "mine.conf").write_text(
        bridge("legacy", rig.brokers["b"].address, line, "localhost")
    )
    for name in "bca":
        await rig.brokers[name].start()
    spies = [await rig.subscribe(name, "x/#") for name in "abc"]
    async with rig.running():
        others = [await rig.subscribe(name, "y") for name in "abc"]
        await settle_without_a_route(rig)
        assert "the hand-written bridge 'legacy' on a (" in caplog.text
        assert "mine.conf:1" in caplog.text
        for name in "abc":
            await rig.publish(name, "x/1")
        await rig.assert_once("a b c", "y", to=others)
        assert {count for spy in spies for count in spy.received.values()} == {1}


async def test_a_bridge_that_is_added_later_is_noticed_and_its_removal_too(rig):
    await rig.add("a b", "2.1", subscribes=["x"])
    async with rig.running():
        await rig.converge()
        mine = rig.brokers["a"].include_dir / "mine.conf"
        mine.write_text(bridge("late", rig.brokers["b"].address, "x both 1"))
        rig.brokers["a"].process.send_signal(signal.SIGHUP)
        await eventually(lambda: not rig.live(), "our bridge giving way")
        assert await rig.metric("loops") == {"": 1}
        mine.unlink()
        rig.brokers["a"].process.send_signal(signal.SIGHUP)
        await eventually(rig.live, "our bridge coming back")


async def test_bridges_that_a_reload_has_skipped_or_left_unchanged_are_not_taken_for_gone(rig):
    await rig.add("a", "2.1", start=False, subscribes=["x/#"])
    await rig.add("b", "2.1", subscribes=["x/#"], inbound=False)
    mine, there = rig.brokers["a"].include_dir / "mine.conf", rig.brokers["b"].address
    mine.write_text("".join(bridge(f"n{number}", there, f"x/{number} both 1") for number in range(4)))
    await rig.brokers["a"].start()
    async with rig.running() as daemon:
        await settle_without_a_route(rig)
        mine.write_text(bridge("n0", there, "other both 1"))
        rig.brokers["a"].process.send_signal(signal.SIGHUP)
        await eventually(
            lambda: (
                sorted(each.bridge.topics[0].local for each in daemon.situation().observed.unmanaged)
                == ["other", "x/0"]
            )
        )
        mine.unlink()
        rig.brokers["a"].process.send_signal(signal.SIGHUP)
        await eventually(rig.live)
        for name in "ab":
            await rig.subscribe(name, "x/#")
        await rig.converge()
        await rig.assert_once("a b", "x/0", "x/1", "x/2", "x/3")


@pytest.mark.parametrize(("version", "qos"), [("2.0", 1), ("2.1", 0)])
async def test_a_loop_that_no_config_shows_ends_when_its_topic_is_no_longer_shared(rig, version, qos):
    await rig.add("a b", version, wan=True, subscribes=["x", "y"])
    rig.wan.delay = 0.01
    await rig.add("stranger", version, start=False)
    del rig.entries["stranger"]
    text = "".join(bridge(name, rig.brokers[name].address, f"x both {qos}") for name in "ab")
    (rig.brokers["stranger"].include_dir / "loop.conf").write_text(text)
    async with rig.running():
        await rig.converge()
        await rig.brokers["stranger"].start()
        spy, before = await rig.subscribe("b", "x"), rig.live()
        async with Streams(rig, "a", "x", rate=1):
            await eventually(lambda: max(spy.received.values(), default=0) > 10, "the loop")
        assert rig.live() == before
        await rig.reconfigure(share=["y"])
        await rig.assert_once("a b", "y", "x", to=[spy, await rig.subscribe("b", "y")])


@pytest.mark.either_version
async def test_a_bridge_to_another_listener_of_a_broker_is_known_to_lead_there(rig, version, caplog):
    other = rig.sandbox.free_address()
    await rig.add("b", version, lines=[*LINES, f"listener {other.port} {other.host}"], subscribes=["x"])
    await rig.add("a", version, start=False, subscribes=["x"])
    (rig.brokers["a"].include_dir / "mine.conf").write_text(bridge("legacy", other, "x both 1"))
    await rig.brokers["a"].start()
    async with rig.running():
        await settle_without_a_route(rig)
        assert (rig.live(), "the hand-written bridge 'legacy' on a (" in caplog.text) == ((), True)


async def test_a_broker_whose_own_bridge_sends_is_not_reloaded_since_that_would_cost_its_queue(rig):
    await rig.add("a cloud", "2.1")
    await rig.add("sending receiving", "2.1", start=False, publishes=[], subscribes=["x"])
    del rig.entries["cloud"]
    for name, line in (("sending", "up/# out 1"), ("receiving", "down/# in 1")):
        (rig.brokers[name].include_dir / "mine.conf").write_text(bridge(name, rig.brokers["cloud"].address, line))
        await rig.brokers[name].start()
    async with rig.running(share=["x"], never_link=[["sending", "receiving"]]):
        await rig.subscribe("sending", "x")
        await rig.converge()
        await rig.assert_once("a", "x")
    reloaded = {name: "Reloading config" in rig.brokers[name].log.read_text() for name in ("sending", "receiving")}
    assert reloaded == {"sending": False, "receiving": True}
