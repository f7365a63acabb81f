"""The docker driver with no daemon."""

import subprocess
from dataclasses import replace
from pathlib import Path

import pytest

from bridges.access import Access
from bridges.address import Address
from bridges.connection import Connection, Mode, Protocol
from bridges.drivers import DriverError
from bridges.drivers.docker.driver import DockerDriver
from bridges.drivers.docker.selector import Selector
from tests.support.containers import docker
from tests.support.rig import eventually

pytestmark = pytest.mark.slow
BRIDGE = Connection("a", "b", Address("127.0.0.1", 1884), ("x",), (), Protocol.V5_DURABLE, Mode.RELOAD)
RELAY = replace(BRIDGE, mode=Mode.RELAY)
START = """
cd /mosquitto/config; touch acl; chown 1883 acl; chmod 600 acl
printf 'acl_file /mosquitto/config/acl\ninclude_dir /mosquitto/log\n' >>mosquitto.conf
exec mosquitto -c /mosquitto/config/mosquitto.conf
"""


@pytest.fixture
def container(engine):
    """A broker that a shell starts, with no network."""
    docker("run", "--detach", f"--name={engine.name('a')}", "--network=none", engine.image, "sh", "-c", START)
    return engine.name("a")


@pytest.mark.parametrize("version", ["2.1"])
async def test_a_container_is_signalled_only_if_its_config_would_load_and_relays_need_no_config(container):
    def log():
        return subprocess.getoutput(f"docker logs {container}")

    def inside(script):
        docker("exec", "--workdir=/mosquitto/config", container, "sh", "-c", script)

    await eventually(lambda: " running" in log())
    address, directory = Address("127.0.0.1", 1883), Path("/mosquitto/log")
    driver = DockerDriver("a", address, lambda name: Access(), Selector(container), directory, None)
    assert not await driver.lock()
    assert (await driver.handwritten()).whole
    await driver.check([BRIDGE])
    await driver.write_bridges([BRIDGE])
    for harm, repair in (("chown 0 acl", "chown 1883 acl"), ("mv acl gone", "mv gone acl")):
        inside(harm)
        with pytest.raises(DriverError, match="acl_file /mosquitto/config/acl is missing"):
            await driver.reload()
        inside(repair)
    await driver.reload()
    await eventually(lambda: "Reloading config" in log())

    inside("rm mosquitto.conf")
    for call in (driver.handwritten(), driver.reload()):
        with pytest.raises(DriverError, match=r"cannot be read: /mosquitto/config/mosquitto\.conf: No such file"):
            await call
    assert log().count("Reloading config") == 1
    await driver.check([RELAY])
    await driver.start_relay(RELAY)
    assert await driver.installed() == [BRIDGE, RELAY]
    assert [await driver.stop_unknown_relay(RELAY.name) for _ in range(2)] == [True, False]
    assert await driver.installed() == [BRIDGE]
