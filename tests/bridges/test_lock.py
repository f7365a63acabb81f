import asyncio
import os
import subprocess
import sys

import pytest

from bridges.address import Address
from bridges.drivers import DriverError
from tests.bridges.hosts import bridge, driver_for, relay, relay_pids
from tests.support.rig import eventually

HOLDER = """
import asyncio, sys
from pathlib import Path
from bridges.access import Access
from bridges.address import Address
from bridges.connection import Connection, Mode, Protocol
from bridges.drivers.local.driver import LocalDriver, LocalPaths
own, peer = map(Address.parse, sys.argv[1:3])
driver = LocalDriver("a", own, lambda name: Access(), LocalPaths(Path(sys.argv[3]), Path(sys.argv[4])))
asyncio.run(driver.start_relay(Connection("a", "b", peer, ("x",), (), Protocol.V311_DURABLE, Mode.RELAY)))
print("started", flush=True)
input()
"""


async def test_a_host_obeys_one_driver_until_that_unlocks_and_no_file_is_left(rig):
    await rig.add("a b", "2.1")
    before = set(rig.sandbox.directory.rglob("*"))
    first = driver_for(rig, "a", include_dir=None)
    localhost = Address("localhost", rig.brokers["a"].address.port)
    second = driver_for(rig, "a", "other", called="renamed", address=localhost)
    assert await first.lock()
    assert await first.lock()
    assert await driver_for(rig, "b").lock()
    for _ in range(40):  # more often than the holder's backlog is long
        with pytest.raises(DriverError, match=rf"another daemon or agent has this broker's host \(pid {os.getpid()}"):
            await second.lock()
    await second.unlock()
    for change in (
        second.write_bridges([bridge(rig)]),
        second.reload(),
        second.restart(),
        second.start_relay(relay(rig)),
        second.stop_relay(relay(rig)),
        second.stop_unknown_relay(relay(rig).name),
    ):
        with pytest.raises(DriverError, match="another daemon"):
            await change
    assert await second.installed() == []
    await first.unlock()
    assert await second.lock()
    await second.unlock()
    assert set(rig.sandbox.directory.rglob("*")) == before


async def test_another_listener_of_the_same_broker_is_no_way_around_the_lock(rig):
    await rig.add("a", start=False)
    first, second = driver_for(rig, "a"), driver_for(rig, "a", address=rig.sandbox.free_address())
    await first.lock()
    with pytest.raises(DriverError, match=r"another daemon.*conf\.d"):
        await second.lock()
    await first.unlock()
    assert await second.lock()
    await second.unlock()


async def test_the_lock_ends_with_its_process_though_its_relay_runs_on(rig):
    await rig.add("a b", "2.0")
    a, b = rig.brokers.values()
    arguments = a.address, b.address, rig.sandbox.directory / "relays", a.include_dir
    holder = rig.spawn(sys.executable, "-c", HOLDER, *arguments, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    assert await asyncio.to_thread(holder.stdout.readline) == b"started\n"
    driver = driver_for(rig, "a")
    with pytest.raises(DriverError, match=f"pid {holder.pid}"):
        await driver.lock()
    holder.kill()
    holder.communicate()
    assert await driver.lock()
    assert await driver.installed() == [relay(rig)]
    assert len(relay_pids(rig)) == 1
    await driver.unlock()


async def test_unlocking_waits_for_a_change_whose_caller_was_cancelled(rig):
    await rig.add("a", start=False)
    began, gate = rig.sandbox.directory / "began", rig.sandbox.directory / "gate"
    os.mkfifo(gate)
    driver = driver_for(rig, "a", restart_command=("sh", "-c", f"touch {began}; cat {gate}"))
    restart = asyncio.create_task(driver.restart())
    await eventually(began.exists)
    restart.cancel()
    unlock = asyncio.create_task(driver.unlock())
    try:
        for _ in range(20):
            with pytest.raises(DriverError, match="another daemon"):
                await driver_for(rig, "a").lock()
    finally:
        gate.write_text("")
    await unlock
    assert await driver_for(rig, "a").lock()
