"""Crashes, full disks and lost state."""

import asyncio
import itertools

import pytest

from orchestrator.control.state.ledger import MAY_FLOW
from orchestrator.errors import OperationError
from tests.simulation.directed import (
    THROUGH_C,
    Stream,
    assert_once,
    chain,
    daemon_of,
    in_virtual_time,
    one_way_chain,
    settles_on,
    status,
)
from tests.simulation.machines import MemoryStore


def reroute(site):
    site.latency, site.settings["tidy"] = THROUGH_C, {"after": 0}
    site.reconfigure()


def at_write(disk, moment, action):
    """Even moments come just before a write, and odd ones just after it."""
    moments = itertools.count()
    disk.on_write = lambda: next(moments) == moment and action()


@pytest.mark.parametrize("moment", range(8))
@in_virtual_time
async def test_a_rollout_that_is_killed_at_any_write_resumes_and_loses_nothing(site, version, moment):
    subscribers, machine = await chain(site, version), site.machines["first"]
    async with Stream(site, "abc") as stream:
        at_write(machine.disk, moment, machine.process.kill)
        reroute(site)
        await site.eventually(lambda: not machine.is_busy, "the kill", 30)
        saved = MemoryStore(machine.disk, writable=False).ledger
        assert {bridge.name for bridge in site.bridges()} <= {connection.name for connection in saved.having(*MAY_FLOW)}
        site.run()
        await settles_on(site, "ac", "bc")
    stream.assert_none_lost(subscribers, most_copies=3)
    await assert_once(site, subscribers)


@pytest.mark.parametrize("moment", range(1, 6, 2))
@in_virtual_time
async def test_a_disk_that_fills_after_any_write_loses_nothing(site, version, moment):
    subscribers, disk = await chain(site, version), site.machines["first"].disk
    async with Stream(site, "abc") as stream:
        at_write(disk, moment, lambda: setattr(disk, "full", True))
        reroute(site)
        await site.eventually(lambda: "No space left" in (daemon_of(site).progress.blocked or ""), "the report", 30)
        disk.full = False
        await settles_on(site, "ac", "bc")
    stream.assert_none_lost(subscribers, most_copies=3)


@pytest.mark.parametrize("unreadable", [False, True], ids=["adopted", "removed"])
@in_virtual_time
async def test_with_lost_state_old_relays_give_way_without_loss(site, unreadable):
    subscribers, machine = await chain(site, "2.0"), site.machines["first"]
    machine.process.kill()
    machine.disk.files.clear()
    for host in site.world.hosts.values() if unreadable else ():
        host.unreadable_relays = list(host.relays)
    async with Stream(site, "abc") as stream:
        reroute(site)
        site.run()
        await settles_on(site, "ac", "bc")
    stream.assert_none_lost(subscribers, most_copies=3)


@in_virtual_time
async def test_with_lost_state_nothing_starts_that_could_loop_with_a_host_out_of_reach(site, version):
    site.settings["failover"] = {"broker_after": 2}
    site.add("a c", version)
    site.add("b", version, agent=True, inbound=False)
    site.latency, machine = {"ab": 10, "bc": 10, "ac": 50}, site.machines["first"]
    subscribers = [site.world.subscribe(name, "c") for name in "abc"]
    site.run()
    await settles_on(site, "ab", "bc")
    machine.process.kill()
    machine.disk.files.clear()
    for other in ("first", "a", "c"):
        site.world.network.cut("b", other)
    site.run()
    await asyncio.sleep(30)
    shown = status(daemon_of(site))
    assert (site.links(), shown["state"]) == ({"ab", "bc"}, "waiting")
    assert "a/c could loop with the bridge bridgewright:b:" in " ".join(each["message"] for each in shown["attention"])
    for other in ("first", "a", "c"):
        site.world.network.heal("b", other)
    await site.eventually(lambda: daemon_of(site).situation().observed.broker("b").connected, "its return")
    await site.converge()
    await assert_once(site, subscribers)


@in_virtual_time
async def test_teardown_does_not_vouch_for_a_broker_that_it_cannot_reach(site, version):
    await chain(site, version, agent=True)
    site.machines["first"].process.kill()
    site.machines["first"].disk.files.clear()
    site.world.network.cut("first", "c")
    error = await site.teardown().wait()
    assert (type(error), "c cannot be reached" in str(error)) == (OperationError, True)
    site.world.network.heal("first", "c")
    assert isinstance(await site.teardown().wait(), int)
    assert not site.bridges()


def kill_at(site, kind, after=0):
    """Kills the daemon that long after the next event of this kind."""
    process = site.machines["first"].process
    site.world.hooks.append(lambda event: event.kind == kind and site.world.loop.after(after, process.kill))
    return process.wait()


@in_virtual_time
async def test_a_bridge_that_was_loaded_just_before_a_restart_loses_nothing(site):
    subscribers = await one_way_chain(site)
    async with Stream(site, "a") as stream:
        reroute(site)
        await kill_at(site, "bridge_loaded", after=0.01)
        site.run()
        await settles_on(site, "ac", "bc")
    stream.assert_none_lost(subscribers, most_copies=3)


@in_virtual_time
async def test_a_bridge_that_has_only_a_session_to_show_is_unloaded_before_that_is_cleared(site):
    """It was to dial on demand. To connect under its client id would crash the broker at its next reload."""
    site.add("a b", "2.1")
    site.run()
    await site.converge()
    subscriber = site.world.subscribe("b", "c")
    await kill_at(site, "bridge_loaded")
    subscriber.leave()
    site.machines["first"].disk.files.clear()
    site.world.hosts["b"].remove("bridgewright.conf")
    site.run()
    await site.converge()
    site.world.hosts["b"].reload()
    await asyncio.sleep(1)
    assert (site.bridges(), site.world.hosts["b"].running) == ([], True)


@in_virtual_time
async def test_a_relay_whose_clearing_was_cut_short_does_not_pass_for_a_bridge(site):
    subscribers, machine = await chain(site, "2.0"), site.machines["first"]
    owners = {f"$SYS/broker/connection/{bridge.name}/state": bridge.owner for bridge in site.bridges()}

    def kill_after_the_first_deletion(event):
        if event.kind == "publish" and owners.get(event.topic.replace(":near", "")) == event.broker:
            site.world.loop.after(0.0005, first.kill)

    first = machine.process
    site.world.hooks.append(kill_after_the_first_deletion)
    reroute(site)
    await first.wait()
    machine.disk.files.clear()
    site.run()
    await settles_on(site, "ac", "bc")
    await assert_once(site, subscribers)


@in_virtual_time
async def test_an_old_ledger_does_not_stage_a_connection_that_is_loaded(site):
    site.add("a b", "2.1", subscribes=["c"])
    disk, copies = site.machines["first"].disk, []
    disk.on_write = lambda: copies.append(dict(disk.files))
    site.run()
    await settles_on(site, "ab")
    site.machines["first"].process.kill()
    (bridge,) = site.bridges()
    site.world.hosts[bridge.owner].remove("bridgewright.conf")
    old = next(number for number in copies if b"arriving" in number.get("connections.json", b""))
    disk.files, site.entries["a"]["subscribes"] = old, ["c", "b/1"]
    site.run()
    await site.converge()
    await assert_once(site, [site.world.subscribe(name, "c") for name in "ab"])


async def pair_with_lost_state(site, version):
    """A dials b, and the daemon is then killed and its state deleted. Returns the subscribers."""
    site.add("a", version, inbound=False)
    site.add("b", version)
    subscribers = [site.world.subscribe(name, "c") for name in "ab"]
    site.run()
    await settles_on(site, "ab")
    site.machines["first"].process.kill()
    site.machines["first"].disk.files.clear()
    return subscribers


@in_virtual_time
async def test_a_relay_of_unknown_topics_is_known_to_lead_to_its_peer_after_that_was_renamed(site):
    subscribers = await pair_with_lost_state(site, "2.0")
    site.world.hosts["a"].unreadable_relays = list(site.world.hosts["a"].relays)
    site.entries["bx"] = site.entries.pop("b")
    site.run()
    await site.converge()
    await assert_once(site, subscribers)


@in_virtual_time
async def test_a_rename_is_not_forgotten_while_a_connection_has_the_old_name(site):
    site.add("a", "2.1", publishes=["c"])
    site.add("b", "2.1", publishes=[])
    subscriber = site.world.subscribe("b", "c")
    site.run()
    await settles_on(site, "ab")
    site.entries["bx"] = site.entries.pop("b")
    site.reconfigure()
    await kill_at(site, "bridge_unloaded")
    site.run()
    await site.converge()
    await assert_once(site, [subscriber], "a")


@in_virtual_time
async def test_a_bridge_that_is_in_no_file_is_removed_from_its_owner_after_that_was_renamed(site):
    subscribers = await pair_with_lost_state(site, "2.1")
    site.world.hosts["a"].remove("bridgewright.conf")
    site.entries["ax"] = site.entries.pop("a")
    site.run()
    await site.converge()
    await assert_once(site, subscribers)
