"""A client that sends the same message again and again looks like a loop, and is none."""

import asyncio
import time
from collections import Counter

import pytest

from bridges.mqtt.client import connect
from bridges.mqtt.message import Message
from orchestrator.waiting import until
from tests.support.outside import await_status, has_converged
from tests.support.rig import PATIENCE

TOPIC, SIBLING = "lamp/hall", "lamp/porch"
TICKS_A_SECOND = 20
TICKS_AFTER_THE_WARNING = 60  # time enough for a cut to be rolled out, if the daemon made one


@pytest.mark.parametrize(("version", "also_at_qos_0"), [("2.1", True), ("2.0", False)], ids=["two", "one"])
async def test_repeating_publishers_get_a_warning_and_subscribers_get_exactly_what_was_sent(
    rig, version, also_at_qos_0
):
    await rig.add("a b", version, subscribes=["lamp/#"])
    rig.spawn_daemon()
    await await_status(rig.sandbox.listen, lambda status: has_converged(status, {"ab"}))
    near, far = rig.brokers["a"].address, rig.brokers["b"].address
    sent, got_near, got_far = Counter(), Counter(), Counter()

    def counted_in(counter):
        return lambda message: counter.update([(message.topic, message.payload, message.qos)])

    async def send(session, topic, payload, qos):
        await session.send(Message(topic, payload, retained=False, qos=qos))
        sent[topic, payload, qos] += 1

    async with (
        connect(near, "near", counted_in(got_near)) as near_subscriber,
        connect(far, "far", counted_in(got_far)) as far_subscriber,
        connect(near, "fast") as fast,
        connect(near, "slow") as slow,
    ):
        await near_subscriber.subscribe("lamp/#")
        await far_subscriber.subscribe("lamp/#")
        began, tick, last_tick, warned = time.monotonic(), 0, PATIENCE * TICKS_A_SECOND, False
        while (tick := tick + 1) <= last_tick:
            await send(fast, TOPIC, b"ON", 1)
            if tick % 10 == 0:
                if also_at_qos_0:
                    await send(slow, TOPIC, b"ON", 0)
                await send(fast, SIBLING, b"%d" % tick, 1)
                # The warning shows that the daemon has looked at the traffic.
                if not warned and await rig.metric("warnings", code="suspected-loop") == {"": 1}:
                    warned, last_tick = True, tick + TICKS_AFTER_THE_WARNING
            await asyncio.sleep(began + tick / TICKS_A_SECOND - time.monotonic())
        await until(lambda: got_near >= sent and got_far >= sent, PATIENCE)
        await near_subscriber.ping()
        await far_subscriber.ping()

    for got in (got_far, got_near):
        assert {"lost": sent - got, "never sent": got - sent} == {"lost": {}, "never sent": {}}
    assert await rig.metric("loops") == {"": 0}
    assert warned
