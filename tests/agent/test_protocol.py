"""The gateway and the agent with no daemon."""

import asyncio
import contextlib
import json
import os
import re
from dataclasses import replace
from functools import partial
from pathlib import Path

import pytest
from pydantic import ValidationError

from bridges.access import Access, Endpoint
from bridges.address import Address
from bridges.agent.gateway import Gateway
from bridges.agent.requests import OPERATIONS, PROTOCOL, Request, fault_in, read_request, read_result
from bridges.connection import Connection, Mode, Protocol
from bridges.drivers import Driver, DriverError
from bridges.drivers.agent import AgentDriver
from bridges.drivers.host import FILE_NAME
from bridges.mqtt.client import connect
from tests.bridges.hosts import bridge, driver_for, relay, relay_pids
from tests.support.meter import Meter
from tests.support.rig import LINES, PATIENCE, eventually
from tests.support.secure import PASSWORD, Vault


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
        command = self.vault.agent_command(self.rig.brokers["a"], self.address, **options)
        return self.rig.spawn(*command, *flags, log="agent.log")

    @property
    def log(self):
        return (self.rig.sandbox.directory / "agent.log").read_text()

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


async def lock_when_free(driver):
    async with asyncio.timeout(PATIENCE):
        while isinstance((await asyncio.gather(driver.lock(), return_exceptions=True))[0], DriverError):
            await asyncio.sleep(0.01)


async def test_an_agent_whose_line_falls_silent_dials_again(rig, site):
    async with site.gateway.serving(site.address), contextlib.aclosing(Meter()) as line:
        await line.stand_before(front := rig.sandbox.free_address(), site.address, "agent")
        rig.spawn(*site.vault.agent_command(rig.brokers["a"], front), log="agent.log")
        await site.connected()
        line.silence()
        await eventually(lambda: "the connection ended" in site.log)
        line.heal()
        await site.connected()


async def test_an_agent_that_pings_seldom_is_dropped_once_a_tunnel_gets_no_answer(rig, site):
    site.gateway.set_keepalive("a", 60)
    async with site.gateway.serving(site.address), contextlib.aclosing(Meter()) as line:
        await line.stand_before(front := rig.sandbox.free_address(), site.address, "agent")
        rig.spawn(*site.vault.agent_command(rig.brokers["a"], front), log="agent.log")
        await site.connected()
        line.silence()
        with await asyncio.to_thread(site.gateway.dial, "a"), pytest.raises(DriverError, match="connection was lost"):
            await asyncio.wait_for(site.driver.installed(), PATIENCE)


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
        await eventually(lambda: "connection ended" in site.log)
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


async def test_a_request_as_the_agents_connection_ends_fails_like_any_other(site):
    async with site.gateway.serving(site.address):
        site.spawn_agent()
        await site.connected()
        transport = site.gateway._present["a"]._transport
        transport.close(), transport.close()  # as aiohttp does once the agent has left
        with pytest.raises(DriverError, match="its agent"):
            await site.driver.lock()


async def test_an_agent_remembers_no_credentials_but_leaves_those_in_its_file(rig, site):
    directory, ca = rig.brokers["a"].include_dir, Path(site.vault.ca).read_text()
    site.access |= {"b": Access("u", "secret-b", ca), "c": Access("u", "secret-c", ca)}
    to_b = bridge(rig, credentials="0b")
    to_c = replace(to_b, peer="c", credentials="0c")
    async with site.gateway.serving(site.address):
        site.spawn_agent()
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
    async with site.gateway.serving(site.address):
        site.spawn_agent()
        await site.connected()
        assert set(await site.driver.installed()) == {in_file, *relays}
        assert await site.driver.installed() == await driver_for(rig, "a").installed()
        await site.driver.write_bridges([in_file, bridge(rig)])
        await site.driver.stop_relay(relays[0])
        assert await site.driver.stop_unknown_relay(relays[1].name)
        assert not relay_pids(rig)
        await site.driver.stop_relay(relays[0])  # a stop is repeated after a crash
        with pytest.raises(DriverError, match="for another broker"):
            await site.driver.write_bridges([replace(in_file, generation=1)])


async def test_a_burst_of_log_lines_crosses_a_tunnel(rig, site):
    address, lines, filters = rig.brokers["a"].address, [], [f"burst/{each % 100}/{each}" for each in range(2_000)]
    async with site.gateway.serving(site.address):
        site.spawn_agent()
        await site.connected()
        async with connect(Endpoint(address, dial=partial(site.gateway.dial, "a")), "reader", lines.append) as reader:
            await reader.subscribe("$SYS/broker/log/M/subscribe")
            async with connect(address, "client") as client:
                await client.subscribe(*filters)
            await eventually(lambda: len(lines) >= len(filters) and filters[-1].encode() in lines[-1].payload)
    assert sum(b" burst/" in line.payload for line in lines) == len(filters)


@pytest.mark.parametrize(
    ("step", "at_the_daemon", "at_the_agent"),
    [
        (1, "older release.*Upgrade Bridgewright on its host", "upgrade Bridgewright on this host"),
        (-1, "newer release.*Upgrade Bridgewright on the daemon's host", "upgrade Bridgewright there"),
    ],
    ids=["older agent", "newer agent"],
)
async def test_an_agent_of_another_protocol_is_refused_and_both_ends_say_what_to_do(
    rig, site, monkeypatch, caplog, step, at_the_daemon, at_the_agent
):
    monkeypatch.setattr("bridges.agent.gateway.PROTOCOL", PROTOCOL + step)
    async with site.gateway.serving(site.address):
        site.spawn_agent()
        await eventually(lambda: at_the_agent in site.log)
        with pytest.raises(DriverError, match="its agent is refused"):
            await site.driver.lock()
        monkeypatch.undo()
        await site.connected()
    assert len(re.findall(at_the_daemon, caplog.text)) == 1
    await site.connected(False)
    with pytest.raises(DriverError, match="not connected"):
        await site.driver.lock()


def test_each_call_of_a_driver_is_an_operation():
    assert OPERATIONS.keys() == {name for name in vars(Driver) if not name.startswith("_")}


@pytest.mark.parametrize(("token_of", "cause"), [("stranger", "its token is wrong"), ("b", "its token is that of b")])
async def test_an_agent_without_its_own_credential_is_refused(site, caplog, token_of, cause):
    site.gateway.set_token("b", Path(site.vault.enrol("b")["token"]["file"]).read_text())
    site.vault.enrol("stranger")
    async with site.gateway.serving(site.address):
        site.spawn_agent(token_of=token_of)
        await eventually(lambda: "refuses this name or token" in site.log)
        assert f"was refused as 'a': {cause}" in caplog.text
        for name in "ab":
            with pytest.raises(DriverError, match="not connected"):
                await AgentDriver(name, site.gateway, site.access.get, None).lock()
    assert not list(site.rig.sandbox.directory.rglob(FILE_NAME))


async def test_an_agent_does_not_trust_a_daemon_that_another_ca_signed(site, tmp_path):
    certificate = Vault(tmp_path).agents(site.address)
    site.gateway.use_certificate(*(Path(certificate[part]).read_text() for part in ("cert", "key")))
    async with site.gateway.serving(site.address):
        site.spawn_agent()
        await eventually(lambda: "certificate verify failed" in site.log)
        assert await site.driver.running() is None


CONNECTION = Connection("a", "b", Address("127.0.0.1", 1), (), ("x",), Protocol.V5_DURABLE, Mode.RELOAD)
GOOD = Request(session="", number=99, operation="write_bridges", arguments=([CONNECTION], [])).model_dump(mode="json")
PASSWORD_OF_TWO_LINES = {"access": {"b": {"username": "u", "password": "hunter2\nuser root"}}}


def with_connection(**change):
    return {"arguments": [[GOOD["arguments"][0][0] | change], []]}


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (with_connection(incoming=["x\nlistener 1"]), "may not be bridged"),
        (with_connection(outgoing=["$SYS/#"]), "may not be bridged"),
        (with_connection(peer="../b"), "not two brokers' names"),
        (with_connection(peer_address=["h\nuser root", 1]), "write host:port"),
        (PASSWORD_OF_TWO_LINES, "not one line"),
        ({"access": {"b": {"ca": "/a/path"}}}, "not a certificate"),
        ({"operation": "revive_relays"}, "unknown operation"),
        ({"operation": "reload"}, "'arguments'"),
        ({"path": "/a/path"}, "'path'"),
    ],
)
def test_a_malformed_request_is_refused_with_its_cause(change, cause):
    assert read_request(json.dumps(GOOD)).arguments == ([CONNECTION], [])
    with pytest.raises(ValueError) as caught:  # noqa: PT011 (the cause is checked below)
        read_request(json.dumps(GOOD | change))
    assert cause in (fault_in(caught.value) if isinstance(caught.value, ValidationError) else str(caught.value))


@pytest.mark.parametrize(
    ("operation", "result"),
    [
        ("installed", None),
        ("installed", with_connection(peer="../b")["arguments"][0]),
        ("round_trip", -1),
        ("lock", []),
    ],
)
def test_a_result_that_does_not_fit_its_operation_is_refused(operation, result):
    with pytest.raises(ValidationError, match="result"):
        read_result(operation, json.dumps({"number": 1, "result": result}))


async def test_a_refused_request_changes_nothing_is_logged_and_ends_the_connection(rig, site):
    requests = [
        ({"number": 1}, "repeated"),
        ({"session": "an earlier one"}, "from another connection"),
        (with_connection(owner="c"), "for another broker"),
        (PASSWORD_OF_TWO_LINES, "malformed"),
    ]
    async with site.gateway.serving(site.address):
        site.spawn_agent()
        for number, (change, cause) in enumerate(requests, 1):
            await site.connected()
            agent = site.gateway._present["a"]
            await agent.websocket.send_json(GOOD | {"session": agent.session} | change)
            await eventually(lambda number=number: site.log.count("A request was refused") == number)
            assert cause in site.log.rpartition("A request was refused")[2]
            await eventually(lambda agent=agent: site.gateway._present.get("a") is not agent)
            assert not list(rig.brokers["a"].include_dir.iterdir())
    assert "hunter2" not in site.log
