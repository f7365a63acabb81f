import asyncio
import json
from pathlib import Path

import psutil
import pytest

from bridges.access import Access
from bridges.agent.gateway import Gateway
from bridges.agent.requests import Request
from bridges.connection import Connection, Mode, Protocol
from bridges.drivers import DriverError
from bridges.drivers.agent import AgentDriver
from orchestrator.observe.round_trips import RoundTrips
from tests.support.commands import bridgewright
from tests.support.rig import eventually
from tests.support.secure import Vault
from tests.support.streams import Streams


@pytest.fixture
def vault(rig):
    vault = Vault(rig.sandbox.directory)
    vault.address = rig.sandbox.free_address()
    rig.settings["agents"] = vault.agents(vault.address)
    return vault


async def enrol(rig, vault, names, version=None, **entry):
    await rig.add(names, version, **entry)
    for name in names.split():
        rig.entries[name]["apply"] = vault.enrol(name)


def start_agent(rig, vault, name, *, fork=True, **options):
    return rig.spawn(*vault.agent_command(rig.brokers[name], vault.address, **options), log=f"{name}.log", fork=fork)


def log_of(rig, name):
    return (rig.sandbox.directory / f"{name}.log").read_text()


async def test_an_agent_brings_discovery_applies_changes_and_may_be_killed(rig, vault, version):
    await enrol(rig, vault, "a b", version)
    rig.entries["b"] |= {"address": "unreachable.invalid", "inbound": False}
    subscribers = [await rig.subscribe(name, "x/1") for name in "ab"]
    agents = {name: start_agent(rig, vault, name, fork=name == "a") for name in "ab"}
    async with rig.running() as daemon:
        await eventually(lambda: rig.live() and all(rig.seen(name).connected for name in rig.entries))
        await rig.converge()
        assert "numpy" not in Path(f"/proc/{agents['b'].pid}/maps").read_text()
        assert not [
            connection
            for connection in psutil.Process(agents["b"].pid).net_connections()
            if connection.status == "LISTEN"
        ]
        async with Streams(rig, "a b", "x/1") as streams:
            agents["b"].kill()
            await eventually(lambda: not rig.seen("b").connected)
            await rig.subscribe("a", "x/#")
            await eventually(lambda: daemon.progress.waiting_for)
            start_agent(rig, vault, "b")
            await eventually(lambda: any("x/#" in connection.filters for connection in rig.live()) and daemon.converged)
        await streams.assert_none_lost(*subscribers, most_copies=2)
        for command in ("doctor", "verify", "plan"):
            result = await asyncio.to_thread(bridgewright, command, rig.sandbox.fleet_file)
            assert result.returncode == 0, result.stdout + result.stderr
    await rig.assert_once("a b", "x/1")


@pytest.mark.parametrize(("token_of", "cause"), [("stranger", "its token is wrong"), ("b", "its token is that of b")])
async def test_an_agent_without_its_own_credential_is_refused(rig, vault, caplog, token_of, cause):
    await enrol(rig, vault, "a b", subscribes=["x"])
    vault.enrol("stranger")
    start_agent(rig, vault, "a", token_of=token_of)
    async with rig.running():
        await eventually(lambda: f"was refused as 'a': {cause}" in caplog.text)
        await eventually(lambda: "refuses this name or token" in log_of(rig, "a"))
        assert not any(rig.seen(name).connected for name in rig.entries)
    assert not list(rig.sandbox.directory.rglob("bridgewright.conf"))


async def test_an_agent_does_not_trust_a_daemon_that_another_ca_signed(rig, vault, tmp_path):
    await enrol(rig, vault, "a")
    start_agent(rig, vault, "a")
    async with rig.running(agents=Vault(tmp_path).agents(vault.address)):
        await eventually(lambda: "certificate verify failed" in log_of(rig, "a"))
        assert not rig.seen("a").connected


async def test_a_replayed_or_malformed_request_changes_nothing_and_its_cause_is_logged(rig, vault):
    await enrol(rig, vault, "a", "2.1")
    gateway, file = Gateway(), rig.brokers["a"].include_dir / "bridgewright.conf"
    gateway.use_certificate(*(Path(rig.settings["agents"][part]).read_text() for part in ("cert", "key")))
    gateway.set_token("a", (vault.directory / "a.token").read_text())
    start_agent(rig, vault, "a")
    driver = AgentDriver("a", gateway, lambda name: Access(), None)
    connection = Connection("a", "b", rig.sandbox.free_address(), (), ("x",), Protocol.V5_DURABLE, Mode.RELOAD)
    request = Request(session="", number=1, operation="write_bridges", arguments=([connection], []))
    good = json.loads(request.model_dump_json())

    def with_connection(**change):
        return {"arguments": [[good["arguments"][0][0] | change], []]}

    requests = [
        ({"number": 1}, "repeated"),
        ({"session": "an earlier one"}, "from another connection"),
        (with_connection(owner="c"), "for another broker"),
        (with_connection(incoming=["x\nlistener 1"]), "may not be bridged"),
        (with_connection(outgoing=["$SYS/#"]), "may not be bridged"),
        (with_connection(peer="../b"), "not two brokers' names"),
        (with_connection(peer_address=["h\nuser root", 1]), "malformed"),
        ({"access": {"b": {"username": "u", "password": "hunter2\nuser root"}}}, "not one line"),
        ({"access": {"b": {"ca": "/etc/shadow"}}}, "not a certificate"),
        ({"operation": "revive_relays"}, "unknown operation"),
        ({"operation": "reload"}, "'arguments'"),
        ({"path": "/etc/passwd"}, "'path'"),
    ]
    async with gateway.serving(vault.address):
        for number, (change, cause) in enumerate(requests, 1):
            await eventually(lambda: "a" in gateway._present)
            attendance = gateway._present["a"]
            await driver.write_bridges([connection])
            await driver.write_bridges([])
            await attendance.websocket.send_json(good | {"session": attendance.session, "number": 99} | change)
            await eventually(lambda number=number: log_of(rig, "a").count("A request was refused") == number)
            assert cause in log_of(rig, "a").rpartition("A request was refused")[2]
            await eventually(lambda attendance=attendance: gateway._present.get("a") is not attendance)
            assert not file.exists()
    assert "hunter2" not in log_of(rig, "a")
    with pytest.raises(DriverError, match="not connected"):
        await driver.reload()


def test_jitter_and_a_single_stall_do_not_move_a_measured_round_trip_but_a_lasting_change_does():
    trips, pair = RoundTrips(), ("eu", "us")
    for sample in (100, 88, 115, 92, 110, 2000, 95, 104):
        trips.add(pair, sample)
    assert trips.settled == {pair: 100}
    for _ in range(10):
        trips.add(pair, 200)
    assert trips.settled[pair] > 150
