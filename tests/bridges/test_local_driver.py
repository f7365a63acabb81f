import subprocess

import pytest

from bridges.access import Access
from bridges.address import Address
from bridges.connection import Connection, Mode, Protocol
from bridges.drivers import DriverError
from bridges.drivers.host import FILE_NAME
from bridges.drivers.local import LocalDriver, LocalPaths

CONNECTION = Connection("a", "b", Address("127.0.0.1", 1), (), ("y",), Protocol.V5_DURABLE, Mode.RELOAD)


@pytest.fixture
def driver(tmp_path):
    return LocalDriver(
        "a", Address("127.0.0.1", 2), lambda name: Access(), LocalPaths(tmp_path / "relays", tmp_path, tmp_path / "pid")
    )


async def test_a_stale_pid_file_gets_no_stranger_signalled(driver):
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE) as stranger:
        (driver.include_dir / "pid").write_text(str(stranger.pid))
        with pytest.raises(DriverError, match="names no running Mosquitto"):
            await driver.reload()
    assert stranger.returncode == 0


async def test_somebody_elses_file_of_our_name_is_not_replaced(driver):
    (driver.include_dir / FILE_NAME).write_text("# mine\n")
    with pytest.raises(DriverError, match="not written by Bridgewright"):
        await driver.write_bridges([CONNECTION])
    assert (driver.include_dir / FILE_NAME).read_text() == "# mine\n"


async def test_a_copied_plan_in_the_directory_is_refused(driver):
    (driver.include_dir / "a.conf").write_text(f"connection {CONNECTION.name}\n")
    with pytest.raises(DriverError, match="would loop"):
        await driver.write_bridges([CONNECTION])


async def test_what_was_written_is_what_is_installed(driver):
    await driver.write_bridges([CONNECTION])
    assert await driver.installed() == [CONNECTION]
    await driver.write_bridges([])
    assert not list(driver.include_dir.iterdir())
