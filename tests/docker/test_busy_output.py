"""The dump of a broker that logs every message, as fast as a client can publish."""

import asyncio
import subprocess

import pytest

from bridges.drivers.docker.driver import DockerDriver
from bridges.drivers.docker.selector import Selector
from bridges.drivers.dumping import take_dump
from bridges.mqtt.client import connect
from tests.support.containers import docker
from tests.support.rig import PATIENCE, eventually

pytestmark = pytest.mark.slow
FILTERS = [f"plant/{number}/+/state" for number in range(300)]
NOISE = "mosquitto_pub -t noise -m x --repeat 10000000"
ROTATED = "--log-opt=max-size=10m", "--log-opt=max-file=2"
MERGED = "sh", "-c", "exec mosquitto -c /mosquitto/config/mosquitto.conf 2>&1"
CASES = {
    "stdout": (["log_dest stdout", "log_timestamp_format %b %d %H:%M:%S"], [], ()),
    "terminal": (["log_dest stdout"], ["--tty"], ()),
    "stderr in the same pipe": (["log_dest stderr", "log_timestamp_format [%Y-%m-%dT%H:%M:%S]"], [], MERGED),
    "the same with no timestamp": (["log_dest stderr", "log_timestamp false"], [], MERGED),
}


@pytest.mark.parametrize("case", CASES)
async def test_the_dump_of_a_busy_container_is_whole(engine, rig, case):
    lines, options, command = CASES[case]
    await engine.start("a", *ROTATED, *options, command=command, lines=[*lines, "log_type all"])
    address, container = rig.brokers["a"].address, engine.name("a")
    driver = DockerDriver("a", address, None, Selector(container), None, None)
    async with connect(address, "early") as session:
        await session.subscribe(*FILTERS, "$marker/1")
        docker("exec", "--detach", container, *NOISE.split())
        await eventually(lambda: "'noise'" in subprocess.getoutput(f"docker logs --tail=5 {container}"))

        async def settle():
            await session.ping()
            await session.ping()

        async with asyncio.timeout(PATIENCE / 2):
            found = await take_dump(driver, "$marker/1", (), settle)
    assert found.subscriptions == {("early", topic_filter) for topic_filter in FILTERS}
    assert not found.shared
