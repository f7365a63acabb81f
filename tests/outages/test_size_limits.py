"""A message that is too large for the next broker is dropped alone, and counted."""

import json

import pytest

from tests.support.plugin import await_routing, install
from tests.support.rig import LINES, eventually

DEFAULTS = [line for line in LINES if not line.startswith(("max_packet_size", "max_inflight_messages"))]
PAYLOAD_LIMIT, PACKET_LIMIT = "message_size_limit 100000", "max_packet_size 100000"


async def pair(rig, sender, receiver, limit, dialler, *, plugin=False):
    """a sends to b."""
    for name, version, lines in (("a", sender, DEFAULTS), ("b", receiver, [*DEFAULTS, limit])):
        await rig.add(name, version, lines=lines, start=False, inbound=name != dialler)
        if plugin:
            install(rig.brokers[name], sanitized=False)
        await rig.brokers[name].start()


async def send(rig, subscriber, *sizes):
    """Each is followed by a small one. Returns how often each of those has arrived."""
    publisher, small = await rig.clients.publisher(rig.brokers["a"].address), []
    for size in sizes:
        await publisher.publish("t", b"x" * size)
        small.append(await rig.publish("a", "t"))
    await eventually(lambda: all(subscriber.received[message] for message in small), "delivery of the small ones")
    return [subscriber.received[message] for message in small]


async def counted(rig, number):
    async def losses():
        listed = json.loads((await rig.get("/status.json"))[1])["losses"]
        return [(loss["cause"], loss["messages"]) for loss in listed]

    await rig.await_metric("losses_total", lambda values: any(values.values()))
    return await losses() == [("oversize", number)]


@pytest.mark.parametrize("dialler", "ab")
@pytest.mark.parametrize(
    ("sender", "receiver", "limit", "size", "plugin"),
    [
        ("2.1", "2.1", PAYLOAD_LIMIT, 100_001, False),
        ("2.1", "2.1", PAYLOAD_LIMIT, 100_001, True),
        ("2.1", "2.1", PACKET_LIMIT, 100_001, False),
        ("2.1", "2.1", PACKET_LIMIT, 100_001, True),
        ("2.0", "2.0", PAYLOAD_LIMIT, 100_001, False),
        ("2.1", "2.0", PACKET_LIMIT, 100_001, False),
        ("2.0", "2.1", "", 2_000_001, False),
    ],
)
async def test_only_the_large_message_is_dropped(rig, sender, receiver, limit, size, plugin, dialler):
    await pair(rig, sender, receiver, limit, dialler, plugin=plugin)
    async with rig.running():
        subscriber = await rig.subscribe("b", "t")
        await (await_routing(rig) if plugin else rig.converge())
        reconnects = dict(rig.seen("b").bridges.reconnects)
        assert await send(rig, subscriber, size, size - 200) == [1, 1]
        assert {len(payload) for _, payload in subscriber.received if len(payload) > 100} == {size - 200}
        assert await counted(rig, 1)
        assert rig.seen("b").bridges.reconnects == reconnects


async def test_more_of_them_than_the_window_holds_block_nothing(rig):
    await pair(rig, "2.1", "2.1", PAYLOAD_LIMIT, "b")
    async with rig.running():
        subscriber = await rig.subscribe("b", "t")
        await rig.converge()
        assert max(await send(rig, subscriber, *[100_001] * 50)) <= 2


@pytest.mark.parametrize("dialler", "ab")
async def test_a_limit_that_is_lowered_while_a_large_message_is_queued_blocks_nothing(rig, dialler):
    """Where b dials, its own bridge is blocked until the wait is over. A relay then takes its queue."""
    await pair(rig, "2.1", "2.1", "", dialler)
    async with rig.running(failover={"wait": 2, "steady": 2}):
        await rig.subscribe("b", "t")
        await rig.converge()
        await rig.brokers["b"].stop()
        await (await rig.clients.publisher(rig.brokers["a"].address)).publish("t", b"x" * 300_000)
        (rig.brokers["b"].include_dir / "limit.conf").write_text(f"{PAYLOAD_LIMIT}\n")
        await rig.brokers["b"].start()
        await send(rig, await rig.subscribe("b", "t"), 1)
