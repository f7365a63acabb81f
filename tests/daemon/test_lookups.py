"""Reloads while a bridge waits for DNS. Only on a host that can run no relay does the broker look a peer up itself."""

import asyncio
import os
import re
import secrets
import subprocess
from unittest.mock import AsyncMock

import pytest

from bridges.drivers import DriverError
from bridges.drivers.local.driver import LocalDriver
from orchestrator.runtime.act import reloading
from tests.support.needs import lacking
from tests.support.rig import eventually

_TYPE_A = b"\0\1"
_LOOPBACK_RECORD = b"\xc0\x0c\0\1\0\1\0\0\0\0\0\4\x7f\0\0\1"


class NameServer(asyncio.DatagramProtocol):
    """Every name is 127.0.0.1."""

    def __init__(self):
        self.holding, self.knows_names, self._queries = False, True, []

    def connection_made(self, transport):
        self._transport = transport

    def datagram_received(self, query, source):
        self._queries.append((query, source))
        if not self.holding:
            self.answer()

    def answer(self):
        self.holding = False
        while self._queries:
            query, source = self._queries.pop()
            found = self.knows_names and query[-4:-2] == _TYPE_A
            header = query[:2] + b"\x81\x80\0\1\0" + bytes([found]) + b"\0\0\0\0"
            self._transport.sendto(header + query[12:] + _LOOPBACK_RECORD * found, source)


@pytest.fixture
async def dns(rig, monkeypatch):
    """The rig's brokers ask this server, through a resolv.conf in a mount namespace of their own."""
    if os.geteuid() or subprocess.run(["unshare", "--mount", "true"], capture_output=True).returncode:
        lacking("a name server and a mount namespace need root, so the test of reloads during lookups is left out")
    host = f"127.53.{secrets.randbelow(250)}.{1 + secrets.randbelow(250)}"
    settings, program = rig.sandbox.directory / "resolv.conf", rig.sandbox.directory / "mosquitto"
    settings.write_text(f"nameserver {host}\noptions timeout:30\n")
    inside = f'mount --bind {settings} /etc/resolv.conf && exec {rig.programs("2.1")} "$@"'
    program.write_text(f"#!/bin/sh\nexec unshare --mount sh -c '{inside}' - \"$@\"\n")
    program.chmod(0o755)
    rig.programs = lambda version: program
    monkeypatch.setattr(LocalDriver, "check_relays", AsyncMock(side_effect=DriverError("it may run none")))
    transport, server = await asyncio.get_running_loop().create_datagram_endpoint(NameServer, (host, 53))
    yield server
    transport.close()


async def add_a_that_dials_b_by_name(rig):
    await rig.add("a", wan=True, inbound=False)
    await rig.add("b", wan=True)
    rig.entries["b"]["addresses"] = {"remote": rig.entries["b"]["address"].replace("127.0.0.1", "b.test")}


async def test_no_reload_is_sent_until_the_lookup_is_answered(rig, dns):
    await add_a_that_dials_b_by_name(rig)
    async with rig.running(failover={"link_after": 600}) as daemon:
        await rig.subscribe("a", "x")
        await rig.converge()
        assert [connection.mode for connection in rig.live()] == ["reload"]
        if "(step 1)" not in rig.brokers["a"].log.read_text():
            lacking("this Mosquitto was built without asynchronous DNS")
        monitor, owner, dns.holding = daemon.registry.monitors["a"], rig.seen("a"), True
        rig.wan.cut("a", "b")
        rig.wan.heal("a", "b")
        await eventually(lambda: owner.bridges.lookups, "a lookup")
        reloads = owner.bridges.logged_reloads
        with pytest.raises(DriverError, match="waits for DNS"):
            await reloading.reload(monitor)
        assert owner.bridges.logged_reloads == reloads
        dns.answer()
        await reloading.reload(monitor)
        assert owner.bridges.logged_reloads == reloads + 1
        await rig.converge()
        await rig.assert_once("b", "x")


async def test_lookups_that_fail_at_once_hold_up_no_reload(rig, dns):
    await add_a_that_dials_b_by_name(rig)
    async with rig.running(failover={"link_after": 600}):
        await rig.converge()
        owner, dns.knows_names = rig.seen("a"), False
        await rig.subscribe("a", "x")
        await eventually(lambda: owner.bridges.logged_reloads == 2, "the reload after dialling on demand")
        dns.knows_names = True
        await rig.converge()
        await rig.assert_once("b", "x")


async def test_a_link_that_is_cut_is_dialled_about_once_a_second(rig):
    """Dialling on demand has no pause, and a name server that is flooded drops queries."""
    await rig.add("a", "2.1", wan=True)
    await rig.add("b c", "2.1", wan=True, subscribes=["x"], publishes=[])
    async with rig.running(latency={"b": {"a": 10, "c": 10}, "a": {"c": 50}}, failover={"link_after": 1}) as daemon:
        await rig.converge()
        rig.wan.cut("a", "b")
        await eventually(lambda: rig.outages.links and daemon.converged, "a detour")
        (canary,) = (connection for connection in rig.live() if not connection.may_queue)
        log = rig.brokers[canary.owner].log
        dial = re.compile(rf"(\d+): Connecting bridge (?:\(step 1\) )?{canary.name}")
        await eventually(lambda: len(dial.findall(log.read_text())) >= 3, "three dials")
        seconds = dial.findall(log.read_text())
    assert len(seconds) <= 2 * len(set(seconds))
