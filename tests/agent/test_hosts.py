"""Four hosts as network namespaces, with agents, mutual TLS, passwords, the least ACL, NAT and delay."""

import os
import secrets
import shutil
import socket
import subprocess
import sys
from functools import partial
from typing import NamedTuple

import pytest

from bridges.access import Access, Endpoint
from bridges.address import Address
from tests.support.containers import TOP
from tests.support.needs import lacking
from tests.support.rig import eventually
from tests.support.secure import Vault
from tests.support.streams import Streams

# Version, delay each way on the way in, and whether it can be dialled.
HOSTS = {"a": ("2.1", 0.005, True), "b": ("2.0", 0.01, True), "c": ("2.1", 0.04, True), "nat": ("2.0", 0, False)}


def ip(command):
    subprocess.run(["ip", *command.split()], check=True, capture_output=True)


@pytest.fixture
def network():
    """The prefix of the namespaces' names, and of the addresses. This process is at .100."""
    tag, subnet = f"bw{secrets.token_hex(3)}", f"10.213.{secrets.randbelow(250)}"
    if (
        os.geteuid()
        or not shutil.which("ip")
        or subprocess.run(["ip", "netns", "add", tag], capture_output=True).returncode
    ):
        lacking("network namespaces need root and iproute2, so the test on four hosts is left out")
    try:
        ip(f"-n {tag} link add switch up type bridge")
        for number, name in [(100, ""), *enumerate(HOSTS, 1)]:
            inside = f"-n {tag}{name} " * bool(name)
            if name:
                ip(f"netns add {tag}{name}")
                ip(f"{inside}link set lo up")
            ip(f"{inside}link add {tag} up type veth peer name port{number} netns {tag}")
            ip(f"{inside}address add {subnet}.{number}/24 dev {tag}")
            ip(f"-n {tag} link set port{number} up master switch")
        yield tag, subnet
    finally:
        for name in ("", *HOSTS):
            subprocess.run(["ip", "netns", "delete", tag + name], capture_output=True)


class Door(NamedTuple):
    """How the test's clients get into a host: by the broker's Unix socket."""

    path: str

    def dial(self):
        connection = socket.socket(socket.AF_UNIX)
        connection.connect(self.path)
        return connection


@pytest.mark.slow
async def test_delivery_is_exact_and_a_reroute_loses_nothing(network, rig):
    (tag, subnet), vault = network, Vault(rig.sandbox.directory)
    gateway = Address(f"{subnet}.100", rig.sandbox.free_address().port)
    doors, local = {name: Door(f"{rig.sandbox.directory}/{name}.sock") for name in HOSTS}, Address("127.0.0.1", 8883)
    for number, (name, (version, _, inbound)) in enumerate(HOSTS.items(), 1):
        lines = [
            *vault.lines(),
            *vault.listener(local, name, "localhost", f"{subnet}.{number}"),
            f"listener 0 {doors[name].path}",
        ]
        await rig.add(name, version, lines=lines, start=False, address="localhost:8883", inbound=inbound)
        rig.entries[name] |= {"apply": vault.enrol(name), "addresses": {"remote": f"{subnet}.{number}:8884"}}
        config = rig.brokers[name].config
        config.write_text(config.read_text().replace("allow_anonymous true", "allow_anonymous false"))
    vault.grant_the_least(rig.write_fleet(security=vault.security, agents=vault.agents(gateway), share=["x/#"]))
    for number, (name, (_, delay, inbound)) in enumerate(HOSTS.items(), 1):
        broker, there = (
            rig.brokers[name],
            partial(rig.spawn, "ip", "netns", "exec", tag + name, log=f"{name}.log", cwd=TOP),
        )
        with broker.stdout.open("ab") as stdout:
            there(broker.program, "-c", broker.config, stdout=stdout)
        there(*vault.agent_command(broker, gateway, "localhost:8883"))
        if inbound:
            there(sys.executable, "-m", "tests.support.delay", 8884, 8883, delay)
        await eventually(lambda name=name: os.path.exists(doors[name].path))  # noqa: PTH110
        broker.address = Inside(Address(name, number), Access("app", "app"), doors[name].dial)

    subscribers = [await rig.subscribe(name, "x/1") for name in HOSTS]
    async with rig.running(tidy={"after": 0}) as daemon:
        await eventually(
            lambda: len(daemon.plans.latency.round_trips.settled) == 6 and len(rig.links()) == 3 and daemon.converged
        )
        measured = daemon.plans.latency.round_trips.settled
        assert measured["c", "nat"] >= 80 and measured["a", "nat"] >= 10  # noqa: PT018
        assert "nat" not in [connection.peer for connection in rig.live()]
        await rig.assert_once(" ".join(HOSTS), "x/1")
        before = rig.links()
        async with Streams(rig, " ".join(HOSTS), "x/1", rate=20) as streams:
            await rig.reconfigure(
                never_link=[list(connection.link) for connection in rig.live() if "nat" in connection.ends][:2]
            )
            await streams.flow_for(20)
        assert rig.links() != before
        await streams.assert_none_lost(*subscribers, most_copies=4)
        await rig.assert_once(" ".join(HOSTS), "x/1")
    assert rig.clients.disconnected == 0


class Inside(Endpoint):
    @property
    def port(self):
        return self.address.port
