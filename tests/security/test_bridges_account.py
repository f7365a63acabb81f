"""With `security.bridges`, no broker's host holds the daemon's account."""

import asyncio

import pytest

from bridges.access import Access, Endpoint
from bridges.mqtt.client import connect
from orchestrator.observe.broker.claims import CLAIM
from tests.support.commands import bridgewright
from tests.support.rig import eventually
from tests.support.secure import PASSWORD, Vault, password_line
from tests.support.streams import Streams


@pytest.fixture
async def vault(rig, version):
    vault = Vault(rig.sandbox.directory)
    vault.put("passwords", password_line("bridgewright", PASSWORD) + password_line("bridge", "of the bridges"))
    await rig.add("a b", version, lines=vault.lines(), start=False)
    bridges = {"username": "bridge", "password": {"file": vault.put("bridge", "of the bridges")}}
    security = {"username": "bridgewright", "password": vault.security["password"], "bridges": bridges}
    vault.grant_the_least(rig.write_fleet(security=security, share=["x/#", "y"]))
    for broker in rig.brokers.values():
        await broker.start()
    return vault


@pytest.mark.either_version
async def test_routes_work_and_change_without_loss_and_no_config_has_the_daemons_password(rig, vault):
    async with rig.running():
        subscribers = [await rig.subscribe(name, "x/1") for name in "ab"]
        await rig.converge()
        async with Streams(rig, "a b", "x/1") as streams:
            await rig.subscribe("b", "x/#")
            await rig.converge()
        await streams.assert_none_lost(*subscribers, most_copies=2)
        await rig.subscribe("b", "y")
        await rig.converge()
        await rig.assert_once("a", "y")
        for command in ("doctor", "verify", "status"):
            result = await asyncio.to_thread(bridgewright, command, rig.sandbox.fleet_file)
            assert result.returncode == 0, result.stdout
    configs = [path.read_text() for path in rig.sandbox.directory.rglob("*.conf")]
    assert any("remote_password of the bridges" in config for config in configs)
    assert not any(PASSWORD in config for config in configs)
    result = await asyncio.to_thread(bridgewright, "teardown", rig.sandbox.fleet_file)
    assert (result.returncode, await rig.stored("a", "$SYS/broker/connection/+/state")) == (0, None), result.stderr


async def test_the_bridges_account_reads_no_log_and_claims_no_broker(rig, vault):
    heard, own = [], []
    address = rig.brokers["a"].address
    async with (
        connect(Endpoint(address, Access("bridgewright", PASSWORD)), "daemon", own.append) as daemon,
        connect(Endpoint(address, Access("bridge", "of the bridges")), "edge", heard.append) as edge,
    ):
        await daemon.subscribe("$bridgewright/#", "x/#")
        await edge.subscribe("$SYS/#", "$bridgewright/#", "x/#")
        await daemon.publish(CLAIM.format("real"), b"here")
        await edge.publish(CLAIM.format("false"), b"here")
        await edge.publish("x/last")
        await eventually(lambda: all("x/last" in [each.topic for each in inbox] for inbox in (heard, own)))
    assert [each.topic for each in heard] == ["x/last"]
    assert [each.topic for each in own] == [CLAIM.format("real"), "x/last"]


@pytest.mark.either_version
async def test_doctor_names_a_wrong_password_and_a_missing_rule_of_the_bridges(rig, vault):
    vault.put("bridge", "wrong")
    acl = (vault.directory / "acl").read_text()
    vault.put("acl", "".join(acl.rsplit("topic readwrite y\n", 1)))
    result = await asyncio.to_thread(bridgewright, "doctor", rig.sandbox.fleet_file)
    shown = " ".join(result.stdout.split())
    assert result.returncode == 1
    assert "and reload it: user bridge topic readwrite y ok" in shown
    assert "FAILED bridges it refuses the user name or password" in shown
