"""The docker driver tells which retained values have passed a relay's container."""

import asyncio

import pytest

from bridges.mosquitto.relay_record import Passed
from bridges.mqtt.message import digest
from tests.daemon.test_retained import stands

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("version", ["2.0"])
async def test_the_record_has_a_value_that_has_just_passed(engine, rig, version):
    await asyncio.gather(*map(engine.start, "ab"))
    for name in "ab":
        engine.enter(name)
    await rig.subscribe("b", "r")
    async with rig.running() as daemon:
        await rig.converge()
        await rig.retain("a", "r", b"\0\xff")
        await stands(rig, "b", "r", b"\0\xff")
        (relay,) = rig.live()
        record = await daemon.registry.monitors[relay.owner].driver.relay_record(relay.name)
        assert record.values["r"][:2] == Passed(digest(b"\0\xff"), relay.owner == "a", has_arrived=True)[:2]
        assert 0 < record.age < 600
