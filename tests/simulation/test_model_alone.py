"""What real brokers cannot be made to show at will: the clock, killed processes, and faults that are races."""

import asyncio
import functools
import os
import random
import subprocess
import sys
from pathlib import Path

import pytest

from bridges.access import Access
from bridges.connection import Connection, Mode, Protocol
from bridges.drivers import DriverError
from bridges.mqtt.protocol import MqttError
from tests.simulation.model import clock
from tests.simulation.model.world import World


def simulated(script):
    async def main():
        await script(World(random.Random(0)))

    def test():
        clock.run(main())

    test.__doc__ = script.__doc__
    return test


def between(world, owner, peer, mode=Mode.RELOAD, **more):
    protocol = Protocol.V5_DURABLE if mode is Mode.RELOAD else Protocol.V311_DURABLE
    return Connection(owner, peer, world.hosts[peer].address, ("t/#",), ("t/#",), protocol, mode, **more)


async def bridged(world, **options):
    """Brokers a and b, with a bridge of a's that is up."""
    a, b = (world.add_host(name, "2.1", **options) for name in "ab")
    driver = world.driver("daemon", "a")
    await driver.write_bridges([between(world, "a", "b")])
    await driver.reload()
    await asyncio.sleep(2)
    return a, b, driver


def kinds(world):
    return [event.kind for event in world.events]


async def _fail():
    raise KeyError


def test_a_run_fails_on_what_nobody_awaited():
    async def in_task():
        kept = asyncio.create_task(_fail())
        await asyncio.sleep(1)
        return kept

    async def in_callback():
        asyncio.get_running_loop().call_soon({}.pop, "missing")
        await asyncio.sleep(1)

    async def in_hook():
        world = World(random.Random(0))
        world.hooks.append(lambda event: {}["missing"])
        world.add_host("a", "2.1")
        await asyncio.sleep(1)

    for script in (in_task, in_callback, in_hook):
        with pytest.raises(KeyError):
            clock.run(script())


def test_a_process_that_is_killed_while_it_gathers_has_overlooked_nothing():
    async def gathering():
        await asyncio.gather(_fail(), asyncio.sleep(10), return_exceptions=True)

    async def overlooking():
        kept = asyncio.create_task(_fail())
        await asyncio.sleep(10)
        return kept

    async def killed(work):
        process = clock.Process("daemon", work())
        await asyncio.sleep(1)
        process.kill()

    clock.run(killed(gathering))
    with pytest.raises(KeyError):
        clock.run(killed(overlooking))


def test_a_run_that_cannot_end_fails():
    with pytest.raises(clock.StuckError, match="nothing is left"):
        clock.run(asyncio.Event().wait())
    with pytest.raises(clock.StuckError, match="has not ended"):
        clock.run(asyncio.sleep(11), limit=10)


@simulated
async def test_a_killed_process_does_nothing_more(world):
    host = world.add_host("a", "2.1")
    driver, device = world.driver("daemon", "a"), world.subscribe("a", "t")

    async def daemon():
        async with world.connect("daemon", "a")("daemon", delete_on_close="t") as session:
            await asyncio.to_thread(driver._host.lock)
            try:
                await session.closed()
            finally:
                host.write("late.conf", "")

    process = world.spawn("daemon", daemon())
    await asyncio.sleep(1)
    with pytest.raises(DriverError):
        world.driver("other", "a")._host.lock()
    process.kill()
    await process.wait()
    await asyncio.sleep(10)
    assert device.copies(("t", b"")) == 1
    assert host.lock_holder is None
    assert "file_written" not in kinds(world)


@simulated
async def test_a_session_ends_as_a_real_one_does(world):
    world.add_host("a", "2.1", login=("user", "secret"))
    with pytest.raises(MqttError, match="refuses the user name"):
        async with world.connect("daemon", "a", Access("user", "wrong"))("one"):
            pass
    async with world.connect("daemon", "a")("one", lambda message: {}["missing"]) as session:
        await session.subscribe("t")
        world.publish("a", "t")
        with pytest.raises(KeyError):
            await session.closed()
    async with world.connect("daemon", "a")("one") as session:
        world.network.silence("daemon", "a")
        began = world.loop.now
        with pytest.raises(MqttError, match="does not answer"):
            await session.ping()
        assert world.loop.now - began == pytest.approx(5)
        with pytest.raises(MqttError, match="was lost"):
            await session.closed()


@simulated
async def test_a_short_silence_and_a_slow_link_keep_all_in_order(world):
    await bridged(world, login=("user", "secret"))
    device, sent = world.subscribe("b", "t/#"), []
    for change in (functools.partial(world.network.set_latency, seconds=2), world.network.silence, world.network.heal):
        change("a", "b")
        sent.append(world.publish("a", "t/x"))
        world.network.set_latency("a", "b", 0.001)
        await asyncio.sleep(0.5)
    assert not device.received
    await asyncio.sleep(1)
    assert list(device.received.items()) == [(message, 1) for message in sent]
    assert "bridge_disconnected" not in kinds(world)


@simulated
async def test_a_signal_kills_a_starting_broker_and_is_lost_in_a_reload(world):
    host = world.add_host("a", "2.1")
    for _ in range(2):
        host.reload()
        await asyncio.sleep(host.reload_seconds / 2)
    assert kinds(world)[-2:] == ["reload", "signal_lost"]
    host.restart()
    host.reload()
    assert "starting" in host.crashed


@simulated
async def test_a_reload_during_a_lookup_crashes(world):
    a, _, _ = await bridged(world, dns_seconds=0.5)
    world.network.cut("a", "b")
    while not a.broker.bridges[0].looking_up:
        await asyncio.sleep(0.1)
    a.reload()
    await asyncio.sleep(0.1)
    assert "DNS" in a.crashed
    assert not world.bridges()


@simulated
async def test_an_agent_loses_its_lock_with_its_link(world):
    host = world.add_host("a", "2.0")
    driver = world.driver("daemon", "a", remote=True)
    driver._host.lock()
    world.network.cut("daemon", "a")
    assert host.lock_holder is None
    assert await driver.running() is None


async def mesh(seed):
    """Four brokers, all joined to all, so that a message loops and multiplies. Returns the trace."""
    world = World(random.Random(seed))
    names = "abcd"
    for name in names:
        world.add_host(name, "2.0")
    drivers = {name: world.driver("daemon", name) for name in names}

    async def on_cancel(name):
        try:
            await asyncio.Event().wait()
        finally:
            world.emit("cancelled", name)

    async def daemon():
        async with asyncio.TaskGroup() as tasks:
            for owner in names:
                tasks.create_task(on_cancel(owner))
                for peer in names[names.index(owner) + 1 :]:
                    tasks.create_task(drivers[owner].start_relay(between(world, owner, peer, Mode.RELAY)))

    process = world.spawn("daemon", daemon())
    await asyncio.sleep(1)
    assert [(bridge.connected, bridge.outgoing[0]) for bridge in world.bridges()] == [(True, "t/#")] * 6
    world.publish("a", "t/x")
    await asyncio.sleep(1)
    assert set(world.loops) == {"t/x"}
    process.terminate()
    world.hosts["a"].reboot()
    await asyncio.sleep(5)
    return world.trace


def test_a_seed_replays_exactly_in_another_process():
    code = "from tests.simulation.test_model_alone import *; print(clock.run(mesh(1)))"
    environment = os.environ | {"PYTHONHASHSEED": "1"}
    root = Path(__file__).parents[2]
    other = subprocess.run([sys.executable, "-c", code], cwd=root, env=environment, capture_output=True, check=True)
    assert other.stdout.decode().strip() == str(clock.run(mesh(1))) != str(clock.run(mesh(2)))
