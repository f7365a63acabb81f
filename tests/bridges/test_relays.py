"""Relays are found among the host's processes, whatever has become of the state that started them."""

import shutil
import subprocess
from dataclasses import replace

import psutil
import pytest

from bridges.address import Address
from bridges.drivers import DriverError
from bridges.drivers.local import relays
from tests.bridges.hosts import driver_for, relay, relay_pids, spawn_old_relay
from tests.support.rig import eventually


@pytest.fixture(autouse=True)
async def brokers(rig):
    await rig.add("a b c", "2.0")
    yield
    for pid in relay_pids(rig):  # the sandbox knows them only by their pid files, which these tests delete
        psutil.Process(pid).kill()


async def connected(rig, name, connection):
    await eventually(lambda: f"as {connection.name}" in rig.brokers[name].log.read_text())


@pytest.mark.parametrize("deleted", [False, True])
async def test_a_relay_from_another_state_dir_is_found_not_doubled_and_stopped(rig, deleted):
    first, connection = driver_for(rig, "a", "lost"), relay(rig)
    await first.start_relay(connection)
    await first.unlock()
    await connected(rig, "b", connection)
    pids = relay_pids(rig)
    if deleted:
        shutil.rmtree(rig.sandbox.directory / "lost")
    relays._PROCESSES._known.clear()  # as in a new daemon
    second = driver_for(rig, "a", called="renamed", address=Address("localhost", rig.brokers["a"].address.port))
    assert await second.installed() == [connection]
    await second.start_relay(connection)  # which gives it this address of its broker
    assert len(relay_pids(rig)) == len(pids) == 1
    await second.stop_relay(connection)
    assert (relay_pids(rig), await second.installed()) == ([], [])
    assert not list(rig.sandbox.directory.rglob("relay.conf"))


async def test_a_relay_of_the_first_release_is_found_even_if_its_directory_was_moved(rig):
    process = spawn_old_relay(rig, "old/relays/a", relay(rig))
    await connected(rig, "b", relay(rig))
    (rig.sandbox.directory / "old").rename(rig.sandbox.directory / "older")
    driver = driver_for(rig, "a")
    assert await driver.installed() == [relay(rig)]
    await driver.stop_relay(relay(rig))
    assert process.poll() is not None


async def test_a_relay_whose_config_cannot_be_read_is_stopped_by_its_name(rig):
    connection, twin = relay(rig), relay(rig, "c")  # their directories have the same name
    process = spawn_old_relay(rig, "old/relays/a", connection)
    await connected(rig, "a", connection)
    shutil.rmtree(rig.sandbox.directory / "old")
    driver = driver_for(rig, "a")
    assert await driver.installed() == []
    assert not await driver_for(rig, "c").stop_unknown_relay(twin.name)
    assert not await driver.stop_unknown_relay("../..")
    assert await driver.stop_unknown_relay(connection.name)
    assert process.poll() is not None
    assert not await driver.stop_unknown_relay(connection.name)


async def test_a_relay_of_another_fleet_with_the_same_names_is_left_alone(rig):
    await driver_for(rig, "a").start_relay(connection := relay(rig))
    pids, stranger = relay_pids(rig), driver_for(rig, "c", "other", called="a")
    assert await stranger.installed() == []
    await stranger.stop_relay(connection)
    assert not await stranger.stop_unknown_relay(connection.name)
    assert relay_pids(rig) == pids != []


async def test_a_damaged_relay_config_is_named_with_the_fix(rig):
    process = spawn_old_relay(rig, "old/relays/a", relay(rig))
    await connected(rig, "b", relay(rig))
    (config,) = rig.sandbox.directory.rglob("relay.conf")
    config.write_text(config.read_text().replace("topic x ", "topic y "))
    with pytest.raises(DriverError, match=f"{config} is damaged.*kill {process.pid}"):
        await driver_for(rig, "a").installed()
    assert await driver_for(rig, "c").installed() == []


async def test_a_process_is_inspected_once_however_many_drivers_ask(rig, monkeypatch):
    bystander, inspect, inspected = rig.spawn("cat", stdin=subprocess.PIPE), relays._inspect, []
    monkeypatch.setattr(relays, "_inspect", lambda pid: inspected.append(pid) or inspect(pid))
    await driver_for(rig, "a").start_relay(replace(relay(rig), generation=1))
    for _ in range(20):
        await driver_for(rig, "b").installed()
    assert [inspected.count(pid) for pid in (bystander.pid, *relay_pids(rig))] == [1, 1]
