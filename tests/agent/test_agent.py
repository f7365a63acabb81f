import asyncio
from pathlib import Path

import psutil
import pytest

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


@pytest.mark.either_version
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


def test_jitter_and_a_single_stall_do_not_move_a_measured_round_trip_but_a_lasting_change_does():
    trips, pair = RoundTrips(), ("eu", "us")
    for sample in (100, 88, 115, 92, 110, 2000, 95, 104):
        trips.add(pair, sample)
    assert trips.settled == {pair: 100}
    for _ in range(10):
        trips.add(pair, 200)
    assert trips.settled[pair] > 150
