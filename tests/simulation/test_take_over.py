"""Once the operator's bridge is gone, only the new sessions hold what it would have carried. No fault may cost them."""

import asyncio
import contextlib

import pytest

from orchestrator.control.state.handover import State
from tests.simulation.directed import TOPIC, Stream, assert_once, daemon_of, in_virtual_time, settles_on


async def bridge_by_hand(site, owners):
    """From each of these brokers to a. Returns a subscriber on each broker."""
    hosts = site.world.hosts
    for name in owners:
        lines = f"connection {name}\naddress {hosts['a'].address}\nrestart_timeout 1 1\ntopic {TOPIC} both 1\n"
        hosts[name].write("mine.conf", lines)
        hosts[name].restart()
    await asyncio.sleep(1)
    return [site.world.subscribe(name, TOPIC) for name in hosts]


def remove_bridge(site, owner):
    site.world.hosts[owner].remove("mine.conf")
    site.world.hosts[owner].reload()


async def take_over(site):
    """Returns the command once it waits for the operator."""

    def is_queueing():
        daemon = daemon_of(site)
        return daemon and any(step.state is State.STAGED for step in daemon.situation().attempts.handovers.values())

    command = site.apply(take_over=True)
    await site.eventually(is_queueing, "the queues")
    return command


async def take_over_with_an_old_connection(site):
    """A hand-written bridge joins a and b, and ours joins b and c. Both are to give way to links from a."""
    site.add("a b c", "2.1", subscribes=[TOPIC])
    subscribers = await bridge_by_hand(site, "b")
    site.settings["never_link"] = [["a", "c"]]
    assert await site.apply().wait() is True
    assert site.links() == {"bc"}
    site.settings["never_link"] = [["b", "c"]]
    return await take_over(site), subscribers


@contextlib.contextmanager
def old_link_is_cut(site):
    site.world.network.cut("b", "c")
    yield
    site.world.network.heal("b", "c")


@contextlib.contextmanager
def broker_is_out_of_reach(site):
    site.world.network.cut("first", "c")
    yield
    site.world.network.heal("first", "c")


@contextlib.contextmanager
def old_relay_has_ended(site):
    (old,) = site.bridges()
    site.world.hosts[old.owner].terminate_relay(old.name)
    yield


@pytest.mark.parametrize("fault", [old_link_is_cut, broker_is_out_of_reach, old_relay_has_ended])
@pytest.mark.parametrize("successor", [None, "run", "apply"])
@in_virtual_time
async def test_a_take_over_loses_nothing_to_a_fault_whoever_finishes_it(site, fault, successor):
    command, subscribers = await take_over_with_an_old_connection(site)
    async with Stream(site, "abc", interval=0.5) as stream:
        if successor:
            command.kill()
        with fault(site):
            remove_bridge(site, "b")
            await asyncio.sleep(5)
            if successor:
                getattr(site, successor)()
            await asyncio.sleep(60)
        await asyncio.sleep(40)
        if not site.machines["first"].is_busy:
            site.run()
        await settles_on(site, "ab", "ac")
    stream.assert_none_lost(subscribers, most_copies=3)
    await assert_once(site, subscribers)


@in_virtual_time
async def test_the_queues_of_a_take_over_that_was_killed_go_if_the_bridge_stays(site):
    command, subscribers = await take_over_with_an_old_connection(site)
    staged = {each.connection.name for each in daemon_of(site).store.ledger}
    assert len(staged) == 3
    command.kill()
    site.settings["never_link"] = [["a", "c"]]
    site.run()
    await settles_on(site, "bc")
    (ours,) = site.bridges()
    sessions = {name for host in site.world.hosts.values() for name in host.broker.sessions}
    assert sessions & staged == {ours.name}
    await assert_once(site, subscribers)


@in_virtual_time
async def test_an_interrupted_take_over_keeps_its_queues_once_a_bridge_is_gone(site, caplog):
    site.add("a b c", "2.1", subscribes=[TOPIC])
    subscribers = await bridge_by_hand(site, "bc")
    command = await take_over(site)
    async with Stream(site, "abc", interval=0.5) as stream:
        remove_bridge(site, "b")
        await asyncio.sleep(40)
        site.machines["first"].terminate()
        await site.eventually(lambda: not command.alive, "its end")
        assert "run `bridgewright apply --take-over` again" in caplog.text
        command = await take_over(site)
        remove_bridge(site, "c")
        assert await command.wait() is True
    stream.assert_none_lost(subscribers, most_copies=3)
