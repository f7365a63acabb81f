"""What a driver reads from the broker's config, and what it checks before it signals the broker."""

import errno
import os
from pathlib import Path

import pytest

from bridges.connection import Mode
from bridges.drivers import DriverError
from bridges.drivers.host import FILE_NAME
from bridges.mqtt.reaching import round_trip
from tests.bridges.hosts import bridge, driver_for, relay
from tests.support.needs import lacking
from tests.support.rig import LINES, eventually


def reloads(broker):
    return broker.log.read_text().count("Reloading config")


async def assert_reloads_for_the_first_time(driver, broker):
    await driver.reload()
    await eventually(lambda: reloads(broker))
    await round_trip(broker.address)
    assert (reloads(broker), broker.process.poll()) == (1, None)


@pytest.mark.parametrize("relative", [False, True])
@pytest.mark.parametrize("option", ["acl_file", "password_file", "psk_file"])
async def test_a_file_deleted_after_the_check_stops_the_reload(rig, monkeypatch, option, relative):
    file = rig.sandbox.directory / "access"
    file.touch(0o600)
    with monkeypatch.context() as patch:
        patch.chdir(rig.sandbox.directory)
        await rig.add("a", "2.1", lines=[*LINES, f"{option} {file.name if relative else file}"])
    await rig.add("b", start=False)
    driver = driver_for(rig, "a")
    await driver.check([bridge(rig)])
    await driver.write_bridges([bridge(rig)])
    file.unlink()
    with pytest.raises(DriverError, match=f"not reloaded.*{option} {file} is missing"):
        await driver.reload()
    file.touch(0o600)
    await assert_reloads_for_the_first_time(driver, rig.brokers["a"])


@pytest.mark.parametrize("closed", ["acl", "a/conf.d/mine.conf"])
async def test_a_file_that_root_may_read_but_the_broker_may_not_stops_the_reload(rig, closed):
    if os.geteuid():
        lacking("only root can run a broker as another user")
    rig.sandbox.directory.chmod(0o755)
    (rig.sandbox.directory / "acl").touch()
    await rig.add("a", "2.1", lines=["log_dest stderr", f"acl_file {rig.sandbox.directory}/acl"], start=False)
    broker, file = rig.brokers["a"], rig.sandbox.directory / closed
    broker.config.write_text(broker.config.read_text().replace("user root", "user nobody"))
    broker.home.chmod(0o777)
    file.touch()
    broker.pid_file.touch()
    broker.pid_file.chmod(0o666)
    await broker.start()
    file.chmod(0o600)
    driver = driver_for(rig, "a")
    with pytest.raises(DriverError, match=f"{file} is missing, or the broker's user may not read it"):
        await driver.reload()
    file.chmod(0o644)
    await assert_reloads_for_the_first_time(driver, broker)


async def test_a_mistake_made_after_the_write_stops_the_reload_and_equal_text_is_parsed_once(rig, monkeypatch):
    await rig.add("a b", "2.1")
    driver, mistake, parsed = driver_for(rig, "a"), rig.brokers["a"].include_dir / "mine.conf", []
    parse = driver._host.check_syntax
    monkeypatch.setattr(driver._host, "check_syntax", lambda config: parsed.append(config) or parse(config))
    await driver.check([bridge(rig)])
    await driver.write_bridges([bridge(rig)])
    mistake.write_text("no_such_option 1\n")
    with pytest.raises(DriverError, match=r"not reloaded.*mine\.conf"):
        await driver.reload()
    mistake.unlink()
    await assert_reloads_for_the_first_time(driver, rig.brokers["a"])
    assert len(parsed) == 2


@pytest.mark.parametrize("fault", ["main file", "included file", "directory", "closed directory"])
async def test_an_unreadable_config_is_an_error_that_stops_reloads_but_no_relay(rig, version, monkeypatch, fault):
    await rig.add("a b", version)
    broker, driver = rig.brokers["a"], driver_for(rig, "a")
    assert (await driver.handwritten()).whole
    path, reason = broker.include_dir, "No such file"
    if fault == "main file":
        (path := broker.config).unlink()
    elif fault == "included file":
        (other := broker.home / "other.d").mkdir()
        broker.config.write_text(f"{broker.config.read_text()}include_dir {other}\n")
        (path := other / "gone.conf").symlink_to("nowhere")
    elif fault == "directory":
        path.rmdir()
    else:  # root may list any directory, so the refusal is imitated
        reason, iterdir = "Permission denied", Path.iterdir

        def refuse(directory):
            if directory == path:
                raise PermissionError(errno.EACCES, reason, str(path))
            return iterdir(directory)

        monkeypatch.setattr(Path, "iterdir", refuse)
    for call in (driver.handwritten(), driver.reload(), driver.check([bridge(rig)])):
        with pytest.raises(DriverError, match=f"cannot be read: {path}: {reason}"):
            await call
    await driver.check([relay(rig)])
    await driver.start_relay(relay(rig))
    assert await driver.installed() == [relay(rig)]
    await driver.stop_relay(relay(rig))
    assert not reloads(broker)


async def test_a_wrong_pid_file_fails_the_check_unless_no_signal_is_needed(rig):
    await rig.add("a b", "2.1")
    wrong, unset = driver_for(rig, "a", pid_file=rig.sandbox.directory / "no.pid"), driver_for(rig, "a", pid_file=None)
    with pytest.raises(DriverError, match=r"no\.pid names no running Mosquitto"):
        await wrong.check([bridge(rig)])
    await wrong.check([relay(rig)])
    await unset.check([bridge(rig, mode=Mode.RESTART)])
    assert [(await each.handwritten()).whole for each in (wrong, unset)] == [False, False]


async def test_our_file_in_an_earlier_include_dir_is_refused(rig):
    await rig.add("a b", "2.1")
    broker, before = rig.brokers["a"], driver_for(rig, "a")
    await before.write_bridges([bridge(rig)])
    await before.unlock()
    (directory := broker.home / "new.d").mkdir()
    broker.config.write_text(f"{broker.config.read_text()}include_dir {directory}\n")
    after, other = driver_for(rig, "a", include_dir=directory), [bridge(rig, generation=1)]
    for call in (after.check(other), after.write_bridges(other), after.reload()):
        with pytest.raises(DriverError, match=f"{broker.include_dir / FILE_NAME} holds bridges.*would loop"):
            await call


async def test_a_damaged_file_is_named_with_the_fix_and_can_be_replaced(rig):
    await rig.add("a b", "2.1", start=False)
    driver, file = driver_for(rig, "a"), rig.brokers["a"].include_dir / FILE_NAME
    await driver.write_bridges([bridge(rig)])
    file.write_bytes(file.read_bytes()[:-60] + b"\xff")
    with pytest.raises(DriverError, match=f"{file} is damaged.*delete it"):
        await driver.installed()
    await driver.write_bridges([bridge(rig)])
    assert await driver.installed() == [bridge(rig)]
