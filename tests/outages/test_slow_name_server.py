"""A Mosquitto without asynchronous DNS serves nobody while one of its own bridges looks up a name."""

import pytest

from bridges.address import Address
from bridges.connection import Connection, Mode, Protocol
from bridges.mosquitto.generated.config import broker_file
from tests.daemon.test_lookups import add_a_that_dials_b_by_name, dns  # noqa: F401 (a fixture)


async def test_by_default_no_broker_looks_up_a_name_itself(rig, dns, monkeypatch):  # noqa: F811
    monkeypatch.undo()  # the fixture has forbidden relays
    await add_a_that_dials_b_by_name(rig)
    async with rig.running():
        await rig.subscribe("a", "x")
        await rig.converge()
        await rig.assert_once("b", "x")
    assert "b.test" not in rig.brokers["a"].log.read_text()


@pytest.mark.parametrize("mode", [Mode.RELOAD, Mode.RESTART])
@pytest.mark.parametrize(("host", "seconds"), [("b.test", "5 30"), ("192.0.2.1", "1 1"), ("::1", "1 1")])
def test_a_broker_that_has_to_dials_a_name_no_more_often_than_mosquitto_would(mode, host, seconds):
    connection = Connection("a", "b", Address(host, 1883), (), ("x",), Protocol.V5_DURABLE, mode)
    assert f"\nrestart_timeout {seconds}\n" in broker_file("a", [connection], {}, probes=True)
