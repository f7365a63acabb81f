"""The gateway and the agent with no daemon, each also against the other's first release."""

import asyncio
import os
import subprocess
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path

import pytest

from bridges.access import Access, Endpoint
from bridges.agent.gateway import Gateway
from bridges.drivers import DriverError
from bridges.drivers.agent import AgentDriver
from bridges.drivers.host import FILE_NAME
from bridges.mqtt.client import connect
from tests.bridges.hosts import bridge, driver_for, relay, relay_pids, unpack_first_release
from tests.support.rig import LINES, PATIENCE, eventually
from tests.support.secure import PASSWORD, Vault

OLD_DAEMON = """
import asyncio, sys
from pathlib import Path
from bridges.access import Access
from bridges.address import Address
from bridges.agent.gateway import Gateway
from bridges.connection import Connection, Mode, Protocol
from bridges.drivers import DriverError
from bridges.drivers.agent import AgentDriver

async def main(listen, peer, vault, password):
    gateway, peer, access = Gateway(), Address.parse(peer), Access("bridgewright", password)
    gateway.use_certificate(Path(vault, "daemon.cert").read_text(), Path(vault, "daemon.key").read_text())
    gateway.set_token("a", Path(vault, "a.token").read_text())
    driver = AgentDriver("a", gateway, lambda name: access, None)
    assert not hasattr(driver, "lock")
    connection = Connection("a", "b", peer, ("x",), (), Protocol.V5_DURABLE, Mode.RELOAD)
    async with gateway.serving(Address.parse(listen)):
        while not await driver.running():
            await asyncio.sleep(0.01)
        await driver.check([connection])
        await driver.write_bridges([connection])
        await driver.reload()
        assert await driver.installed() == [connection]
        assert (await driver.handwritten()).whole
        assert await driver.round_trip("b", peer) > 0
        access = Access("bridgewright", "guess")
        try:
            await driver.round_trip("b", peer)
        except DriverError as error:
            print(error, flush=True)
        await asyncio.Future()

asyncio.run(main(*sys.argv[1:]))
"""


class Site:
    """Broker a with an agent, and broker b, which checks passwords."""

    def __init__(self, rig):
        self.rig, self.vault, self.address = rig, Vault(rig.sandbox.directory), rig.sandbox.free_address()
        self.gateway, self.access = Gateway(), {"b": Access("bridgewright", PASSWORD)}
        certificate = self.vault.agents(self.address)
        self.gateway.use_certificate(*(Path(certificate[part]).read_text() for part in ("cert", "key")))
        self.gateway.set_token("a", Path(self.vault.enrol("a")["token"]["file"]).read_text())
        self.driver = AgentDriver("a", self.gateway, self.access.get, None)

    def spawn_agent(self, *flags, **options):
        command = self.vault.agent_command(self.rig.brokers["a"], self.address)
        return self.rig.spawn(*command, *flags, log="agent.log", **options)

    async def connected(self, expected=True):
        async with asyncio.timeout(PATIENCE):
            while bool(await self.driver.running()) != expected:
                await asyncio.sleep(0.01)


@pytest.fixture
async def site(rig):
    site = Site(rig)
    await rig.add("a", "2.1")
    await rig.add("b", "2.1", lines=[*LINES, f"password_file {site.vault.passwords}"])
    return site


@pytest.fixture(scope="module")
def first_release(tmp_path_factory):
    """Options for a process that is to run that release."""
    directory = unpack_first_release(tmp_path_factory.mktemp("release"))
    return {"cwd": directory, "env": os.environ | {"PYTHONPATH": str(directory)}}


async def lock_when_free(driver):
    async with asyncio.timeout(PATIENCE):
        while isinstance((await asyncio.gather(driver.lock(), return_exceptions=True))[0], DriverError):
            await asyncio.sleep(0.01)


async def test_an_agent_holds_the_lock_until_its_connection_and_its_last_change_have_ended(rig, site):
    began, gate = rig.sandbox.directory / "began", rig.sandbox.directory / "gate"
    os.mkfifo(gate)
    agent, rival = site.spawn_agent(f"--restart-command=sh -c 'touch {began}; cat {gate}'"), driver_for(rig, "a")
    async with site.gateway.serving(site.address):
        await site.connected()
        await rival.lock()
        with pytest.raises(DriverError, match=f"another daemon or agent.*pid {os.getpid()}"):
            await site.driver.lock()
        await rival.unlock()
        assert await site.driver.lock()
        await site.driver.unlock()
        assert await rival.lock()
        await rival.unlock()
        restart = asyncio.create_task(site.driver.restart())
        await eventually(began.exists)
    try:
        await eventually(lambda: "connection ended" in (rig.sandbox.directory / "agent.log").read_text())
        with pytest.raises(DriverError, match=f"pid {agent.pid}"):
            await rival.lock()
    finally:
        gate.write_text("")
    await lock_when_free(rival)
    await rival.unlock()
    await site.driver.unlock()
    for call in (restart, site.driver.lock()):
        with pytest.raises(DriverError, match="its agent"):
            await call


async def test_an_agent_remembers_no_credentials_but_leaves_those_in_its_file(rig, site):
    directory, ca = rig.brokers["a"].include_dir, Path(site.vault.ca).read_text()
    site.access |= {"b": Access("u", "secret-b", ca), "c": Access("u", "secret-c", ca)}
    to_b = bridge(rig, credentials="0b")
    to_c = replace(to_b, peer="c", credentials="0c")
    site.spawn_agent()
    async with site.gateway.serving(site.address):
        await site.connected()
        await site.driver.write_bridges([to_b])
        alone = {path: (path.read_text(), path.stat().st_mode) for path in directory.iterdir()}
        await site.driver.write_bridges([to_b, to_c])
        site.access.clear()
        await site.driver.write_bridges([to_b])
        assert {path: (path.read_text(), path.stat().st_mode) for path in directory.iterdir()} == alone
        assert "secret-b" in (directory / FILE_NAME).read_text()
        for new in (to_c, replace(to_b, peer_address=rig.sandbox.free_address())):
            with pytest.raises(DriverError, match=f"not given the credentials for {new.peer}"):
                await site.driver.write_bridges([to_b, new])
        await site.driver.write_bridges([])
        assert not list(directory.iterdir())

        site.access["b"] = Access("bridgewright", "guess")
        assert await site.driver.round_trip(to_b.peer_address) > 0
        with pytest.raises(DriverError, match="refuses the user name or password"):
            await site.driver.try_login("b", to_b.peer_address)


async def test_an_agent_accepts_another_owner_only_for_what_is_installed(rig, site):
    earlier = driver_for(rig, "a", called="old")
    in_file, relays = bridge(rig, "old"), [relay(rig, "old", generation=each) for each in (0, 1)]
    await earlier.write_bridges([in_file])
    for each in relays:
        await earlier.start_relay(each)
    await earlier.unlock()
    site.spawn_agent()
    async with site.gateway.serving(site.address):
        await site.connected()
        assert set(await site.driver.installed()) == {in_file, *relays}
        await site.driver.write_bridges([in_file, bridge(rig)])
        await site.driver.stop_relay(relays[0])
        assert await site.driver.stop_unknown_relay(relays[1].name)
        assert not relay_pids(rig)
        await site.driver.stop_relay(relays[0])  # a stop is repeated after a crash
        with pytest.raises(DriverError, match="for another broker"):
            await site.driver.write_bridges([replace(in_file, generation=1)])


async def test_a_burst_of_log_lines_crosses_a_tunnel(rig, site):
    site.spawn_agent()
    address, lines, filters = rig.brokers["a"].address, [], [f"burst/{each % 100}/{each}" for each in range(2_000)]
    async with site.gateway.serving(site.address):
        await site.connected()
        async with connect(Endpoint(address, dial=partial(site.gateway.dial, "a")), "reader", lines.append) as reader:
            await reader.subscribe("$SYS/broker/log/M/subscribe")
            async with connect(address, "client") as client:
                await client.subscribe(*filters)
            await eventually(lambda: len(lines) >= len(filters) and filters[-1].encode() in lines[-1].payload)
    assert sum(b" burst/" in line.payload for line in lines) == len(filters)


async def test_an_agent_of_the_first_release_is_asked_only_what_it_knows(rig, site, first_release):
    site.spawn_agent(**first_release)
    driver, peer = site.driver, rig.brokers["b"].address
    site.access["a"] = Access()
    async with site.gateway.serving(site.address):
        await site.connected()
        assert (driver.is_outdated, driver.keeps_queues) == (True, False)
        assert not await driver.lock()
        await driver.write_bridges([bridge(rig)])
        await driver.reload()
        await driver.start_relay(relay(rig))
        assert not await driver.stop_unknown_relay(relay(rig).name)
        assert await driver.installed() == await driver_for(rig, "a").installed() == [bridge(rig), relay(rig)]
        await driver.try_login("b", peer)
        site.access["b"] = Access("bridgewright", "guess")
        with pytest.raises(DriverError, match="refuses the user name or password"):
            await driver.try_login("b", peer)
        assert await driver.round_trip(peer) > 0  # with the password that it remembers, it would be refused
        with pytest.raises(DriverError, match="upgrade it"):
            await driver.stop_relay(relay(rig, "old"))
        await driver.unlock()
        assert "refused" not in (rig.sandbox.directory / "agent.log").read_text()
    await site.connected(False)
    with pytest.raises(DriverError, match="not connected"):
        await driver.lock()


async def test_an_agent_serves_a_daemon_of_the_first_release_and_locks_for_it(rig, site, first_release):
    arguments = site.address, rig.brokers["b"].address, site.vault.directory, PASSWORD
    daemon = rig.spawn(sys.executable, "-c", OLD_DAEMON, *arguments, stdout=subprocess.PIPE, **first_release)
    agent = site.spawn_agent()
    said = await asyncio.to_thread(daemon.stdout.readline)
    assert b"refuses the user name" in said, (rig.sandbox.directory / "other.log").read_text()
    with pytest.raises(DriverError, match=f"pid {agent.pid}"):
        await driver_for(rig, "a").lock()
