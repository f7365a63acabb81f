import os
import secrets
import signal
import subprocess

import pytest

from bridges.access import Access
from bridges.address import Address
from bridges.connection import Connection, Mode, Protocol
from bridges.drivers import DriverError
from bridges.drivers.host import FILE_NAME
from bridges.drivers.local.driver import LocalDriver, LocalPaths
from bridges.drivers.local.processes import mosquitto_at, user_name
from tests.support.rig import LINES, eventually

CONNECTION = Connection("a", "b", Address("127.0.0.1", 1), (), ("y",), Protocol.V5_DURABLE, Mode.RELOAD)


@pytest.fixture
async def driver(tmp_path):
    """For a broker that does not run. Its address is its own, because the lock is named after it."""
    address = Address(f"127.1.{secrets.randbelow(256)}.{secrets.randbelow(256)}", 2)
    driver = LocalDriver(
        "a", address, lambda name: Access(), LocalPaths(tmp_path / "relays", tmp_path, tmp_path / "pid")
    )
    yield driver
    await driver.unlock()


async def test_a_stale_pid_file_gets_no_stranger_signalled(driver, tmp_path):
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE) as stranger:
        (tmp_path / "pid").write_text(str(stranger.pid))
        with pytest.raises(DriverError, match="names no running Mosquitto"):
            await driver.reload()
    assert stranger.returncode == 0


async def test_somebody_elses_file_of_our_name_is_not_replaced(driver, tmp_path):
    (tmp_path / FILE_NAME).write_text("# mine\n")
    with pytest.raises(DriverError, match="not written by Bridgewright"):
        await driver.write_bridges([CONNECTION])
    assert (tmp_path / FILE_NAME).read_text() == "# mine\n"


async def test_a_copied_plan_in_the_directory_is_refused(driver, tmp_path):
    (tmp_path / "a.conf").write_text(f"connection {CONNECTION.name}\n")
    with pytest.raises(DriverError, match="would loop"):
        await driver.write_bridges([CONNECTION])


async def test_what_was_written_is_what_is_installed(driver, tmp_path):
    await driver.write_bridges([CONNECTION])
    assert await driver.installed() == [CONNECTION]
    await driver.write_bridges([])
    assert not list(tmp_path.iterdir())


async def test_checking_a_config_touches_none_of_the_running_brokers_files(rig):
    await rig.add("a", "2.1", lines=[*LINES, f"listener 0 {rig.sandbox.directory}/a/socket"])
    broker = rig.brokers["a"]
    paths = LocalPaths(broker.home, broker.include_dir, broker.pid_file, None, broker.program)
    await eventually((broker.home / "socket").exists)
    before = set(broker.home.iterdir())
    await LocalDriver("a", broker.address, lambda name: Access(), paths).check([CONNECTION])
    assert set(broker.home.iterdir()) == before


async def test_a_broker_that_is_still_starting_is_not_signalled(driver, programs, tmp_path):
    home = tmp_path / "home"
    home.mkdir()
    os.mkfifo(home / "mosquitto.db")  # which it waits for, as for a large one
    lines = [f"user {user_name()}", "listener 0 socket", "persistence true", f"pid_file {tmp_path}/pid"]
    (home / "main.conf").write_text("\n".join(lines) + "\n")
    with subprocess.Popen([programs("2.1"), "-c", home / "main.conf"], cwd=home) as broker:
        try:
            await eventually(lambda: mosquitto_at(tmp_path / "pid"))
            for signalling in (driver.reload, driver.print_subscriptions):
                with pytest.raises(DriverError, match="still starting"):
                    await signalling()
        finally:
            broker.kill()
    assert broker.returncode == -signal.SIGKILL


async def test_a_broker_whose_pid_file_is_wrong_is_not_taken_for_dead(rig):
    await rig.add("a")
    broker = rig.brokers["a"]
    driver = LocalDriver(
        "a", broker.address, lambda name: Access(), LocalPaths(broker.home, broker.include_dir, broker.home / "no.pid")
    )
    assert await driver.running() is None
    await broker.stop()
    assert await driver.running() is False
