"""A relay's queue outlasts its container."""

import asyncio

import pytest

from orchestrator.fleet.load import load_fleet
from tests.support.containers import answering, docker
from tests.support.durable import Durable
from tests.support.rig import eventually

pytestmark = pytest.mark.slow


def relay_of(engine):
    return docker("ps", "--quiet", "--filter", f"label=bridgewright.relay-of={engine.name('a')}")


async def test_new_settings_keep_the_queue_and_a_kill_is_told(engine, rig):
    for name in "ab":
        await engine.start(name)
        engine.enter(name)
    rig.entries["a"]["inbound"] = False
    subscriber = Durable(rig.brokers["b"].address, "subscriber")
    await subscriber.subscribe("t")
    async with rig.running(failover={"wait": 3_600}) as daemon:
        await eventually(rig.links, "a route")
        await rig.converge()
        before = relay_of(engine)
        await asyncio.to_thread(docker, "stop", engine.name("b"))
        sent = [await rig.publish("a", "t") for _ in range(20)]
        daemon.reconfigure(load_fleet(rig.write_fleet(delivery={"window": 7}), to_apply=True))
        await eventually(lambda: daemon.plans.wanted and rig.live()[0].tuning.window == 7, "a new plan")
        # Until its successor has taken over, the relay cannot deliver what it holds.
        await asyncio.to_thread(docker, "stop", before)
        await asyncio.to_thread(docker, "start", engine.name("b"))
        await answering(rig.brokers["b"].address)
        await eventually(lambda: all(subscriber.received[message] for message in sent), "delivery")
        await rig.reconfigure(delivery={"window": 8})
        assert len(engine.containers()) == 3
        assert "relay-killed" not in (await rig.get("/status.json"))[1]

        await asyncio.to_thread(docker, "kill", relay_of(engine))
        await rig.await_metric("losses_total", {"": 1})
    await subscriber.close()
