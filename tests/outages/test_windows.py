"""A wide window costs no message and sets off no detour, and a narrow one is named."""

import json

import pytest

from tests.support import trials
from tests.support.outside import command, succeed
from tests.support.rig import LINES, eventually
from tests.support.trials import OURS, trial

STOCK = [line for line in LINES if not line.startswith(("max_queued", "max_inflight"))]


async def test_a_sender_with_a_short_queue_drops_no_packet_of_a_burst(rig):
    """In a window of 4,000, most of these would find 1,000 packets waiting for the socket, and never be sent."""
    await rig.add("a", "2.1", lines=STOCK, wan=True)
    await rig.add("b", "2.1", publishes=[])
    async with rig.running():
        subscriber = await rig.subscribe("b", "t")
        await rig.converge()
        rig.wan.stall("a", "b")
        publisher = await rig.clients.publisher(rig.brokers["a"].address)
        for number in range(1_900):
            await publisher.publish("t", (b"%d" % number).ljust(20_000))
        rig.wan.heal("a", "b")
        await eventually(lambda: len(subscriber.received) == 1_900, "all of the burst")
        assert set(subscriber.received.values()) == {1}


@pytest.mark.either_version
async def test_a_full_window_on_a_slow_link_is_no_outage_and_hides_none(rig, version):
    async with trial(rig, OURS, version) as chain:
        await trials.backlog(chain, 8)
        assert set(await chain.copies()) == {1}
        assert "Messages queue for" not in rig.log
        rig.wan.stall("a", "b")
        async with chain.streaming(300):
            await eventually(lambda: "Messages queue for a/b" in rig.log, "the notice of a real silence")


async def test_the_lines_that_doctor_gives_lift_a_link_once_the_broker_has_restarted(rig):
    await rig.add("a", "2.1", lines=STOCK, subscribes=["t"])
    await rig.add("b", "2.1", inbound=False, subscribes=["t"])
    fleet_file, broker = rig.write_fleet(latency={"a": {"b": 80}}), rig.brokers["a"]

    async def findings():
        brokers = json.loads((await command("doctor", fleet_file, "--format=json")).stdout)["brokers"]
        return [finding for own in brokers.values() for finding in own if finding["check"] == "window"]

    (finding,) = await findings()
    assert "250 from b to a" in finding["text"]
    assert "250 from b to a" in " ".join((await succeed("plan", fleet_file)).stdout.split())
    (broker.include_dir / "window.conf").write_text("\n".join(finding["lines"]) + "\n")
    async with rig.running():
        await rig.converge()
        (before,), (finding,) = rig.live(), await findings()
        assert (before.tuning.window, finding["lines"], "restart it" in finding["text"]) == (200, [], True)
        await broker.stop()
        await broker.start()
        await eventually(lambda: rig.live()[0].tuning.window == 4_000, "the wide window")
        await rig.converge()
        assert (rig.live()[0].name, await findings()) == (before.name, [])
