"""An agent tells which retained values have passed a relay on its host."""

import pytest

from bridges.mosquitto.relay_record import Passed, read_record
from bridges.mqtt.message import digest
from tests.agent.test_agent import enrol, start_agent, vault  # noqa: F401 (a fixture)
from tests.daemon.test_retained import stands
from tests.support.rig import eventually


async def test_the_record_has_each_values_sender_and_a_deletion_that_is_still_queued(rig, vault, version):  # noqa: F811
    await enrol(rig, vault, "a b", version, subscribes=["r/#"])
    rig.entries["a"]["inbound"] = False
    for name in "ab":
        start_agent(rig, vault, name)
    async with rig.running() as daemon:
        await eventually(rig.live)
        await rig.converge()
        for name, topic in (("a", "r/of a"), ("a", "r/deleted"), ("b", "r/of b")):
            await rig.retain(name, topic, topic.encode())
            await stands(rig, "ab", topic, topic.encode())
        await rig.brokers["b"].stop()
        await rig.retain("a", "r/deleted", b"")
        driver, name = daemon.registry.monitors["a"].driver, rig.live()[0].name
        while (record := await driver.relay_record(name)).values["r/deleted"].has_arrived:
            assert record.age < 60
        assert {topic: passed for topic, passed in record.values.items() if topic.startswith("r/")} == {
            "r/of a": Passed(digest(b"r/of a"), from_owner=True, has_arrived=True),
            "r/of b": Passed(digest(b"r/of b"), from_owner=False, has_arrived=True),
            "r/deleted": Passed(digest(b""), from_owner=True, has_arrived=False),
        }


async def test_a_database_that_is_cut_short_or_of_another_kind_is_refused(rig, version):
    await rig.add("a", version)
    await rig.retain("a", "r", b"1")
    await rig.brokers["a"].stop()
    database = (rig.brokers["a"].home / "mosquitto.db").read_bytes()
    assert read_record(database, 0).values["r"].digest == digest(b"1")
    for damaged in (b"", database[:-1], database[1:]):
        with pytest.raises(ValueError, match=r"cut short|unknown format"):
            read_record(damaged, 0)
