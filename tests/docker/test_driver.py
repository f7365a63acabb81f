import asyncio
import json
import secrets
import subprocess
from types import SimpleNamespace

import pytest

from bridges.address import Address
from tests.support.commands import bridgewright
from tests.support.containers import docker, stand_ins
from tests.support.rig import LINES, eventually


@pytest.fixture
def engine(version):
    with stand_ins(f"mosquitto-{version}") as (image,):
        name = f"bridgewright-test-{secrets.token_hex(4)}"
        docker("network", "create", name)
        try:
            yield image, name
        finally:
            if made := docker("ps", "--all", "--quiet", "--filter", f"ancestor={image}").split():
                docker("rm", "--force", "--volumes", *made)
            docker("network", "rm", name)


async def test_containers_are_federated_recreated_and_left_as_they_were(engine, rig, version):
    image, network = engine
    config = rig.sandbox.directory / "mosquitto.conf"
    config.write_text(
        "\n".join(
            [
                "listener 1883",
                "allow_anonymous true",
                *LINES,
                "persistence_location /mosquitto/data/",
                "include_dir /mosquitto/log\n",
            ]
        )
    )

    async def create(name):
        port = rig.brokers[name].address.port
        labels = [
            f"--label=com.docker.compose.{each}" for each in (f"project={network}", f"service={name}", "oneoff=False")
        ]
        options = [
            f"--name={network}-{name}",
            f"--network={network}",
            f"--network-alias={name}",
            "--restart=unless-stopped",
        ]
        mounts = [f"--volume={config}:/mosquitto/config/mosquitto.conf:ro", f"--publish=127.0.0.1:{port}:1883"]
        await asyncio.to_thread(docker, "run", "--detach", *labels, *options, *mounts, image)

    selectors = {"a": {"container": f"{network}-a"}, "b": {"project": network, "service": "b"}, "ab": None}
    for name, selector in selectors.items():
        rig.brokers[name] = SimpleNamespace(address=Address(*rig.sandbox.free_address()), process=None)
        await create(name)
        if selector:
            addresses = {"datacenter": name, "remote": name}
            apply = {"driver": "docker", "include_dir": "/mosquitto/log"} | selector
            rig.entries[name] = {
                "datacenter": name,
                "address": str(rig.brokers[name].address),
                "addresses": addresses,
                "apply": apply,
            }
    await eventually(lambda: " running" in subprocess.getoutput(f"docker logs {network}-b"))
    early = await rig.subscribe("b", "x/#")
    async with rig.running():
        await rig.converge()
        await rig.assert_once("a", "x/1")
        assert [each.mode for each in rig.live()] == ["relay" if version == "2.0" else "reload"]

        await rig.leave(early)
        await asyncio.to_thread(docker, "rm", "--force", "--volumes", f"{network}-b")
        await create("b")
        await eventually(lambda: rig.seen("b").connects == 2)
        await rig.subscribe("b", "x/#")
        await rig.subscribe("a", "x/#")
        await rig.converge()
        await rig.assert_once("a b", "x/1")

    result = await asyncio.to_thread(bridgewright, "teardown", rig.sandbox.fleet_file)
    assert result.returncode == 0, result.stderr
    assert len(docker("ps", "--all", "--quiet", "--filter", f"ancestor={image}").split()) == 3
    assert [docker("exec", f"{network}-{name}", "ls", "-A", "/mosquitto/log", "/tmp").split() for name in "ab"] == [
        ["/mosquitto/log:", "/tmp:"]
    ] * 2
    events = map(
        json.loads,
        docker("events", "--since=10m", "--until=0s", "--format={{json .}}", f"--filter=image={image}").splitlines(),
    )
    actions = [(each["Actor"]["Attributes"]["name"], each["Action"]) for each in events]
    assert {action for name, action in actions if name == f"{network}-ab"} <= {"create", "start"}
    assert (f"{network}-a", "kill") not in actions
