"""A daemon that is held up, as by SIGSTOP or a busy machine."""

import asyncio

import pytest

from tests.simulation.directed import assert_once, chain, daemon_of, in_virtual_time, settles_on
from tests.simulation.faults import stall
from tests.simulation.invariants import CHANGES


async def stalled_for(site, seconds):
    resume = stall(site, site.machines["first"])
    await asyncio.sleep(seconds)
    resume()


@pytest.mark.parametrize("seconds", [1.2, 4, 6, 100])
@pytest.mark.parametrize("failover", [{}, {"broker_after": 0.1}], ids=["waiting", "quick"])
@in_virtual_time
async def test_a_stall_is_no_outage(site, seconds, failover):
    site.settings["failover"] = failover
    site.world.network.set_latency("first", "c", 0.05)  # so that the others are back in reach before it
    subscribers = await chain(site, "2.1")
    before, daemon = len(site.world.events), daemon_of(site)
    for _ in range(4):  # at several moments of the heartbeats
        await stalled_for(site, seconds)
        for _ in range(77):
            await asyncio.sleep(0.1)
            observed = daemon.situation().observed
            assert not any(broker.problem for broker in observed.brokers.values())
            assert not any([*observed.outages.suspects, observed.outages.routed_around, observed.silent])
            assert "cannot be reached" not in daemon.verdict.sentence
    assert daemon.converged
    assert not [event for event in site.world.events[before:] if event.kind in CHANGES]
    await assert_once(site, subscribers)


@pytest.mark.parametrize("seconds", [2, 60])
@in_virtual_time
async def test_a_stall_does_not_count_toward_the_wait_for_a_link(site, seconds):
    site.settings["failover"] = {"wait": 4}
    await chain(site, "2.1")
    site.world.network.cut("a", "b")
    await asyncio.sleep(2.5)
    await stalled_for(site, seconds)
    await asyncio.sleep(0.8)
    assert not daemon_of(site).situation().observed.outages.links
    await settles_on(site, "ac", "bc")


@in_virtual_time
async def test_a_broker_that_has_failed_is_found_by_a_daemon_that_stalls_again_and_again(site):
    await chain(site, "2.1")
    site.world.hosts["b"].kill()
    for _ in range(10):
        await stalled_for(site, 2)
        await asyncio.sleep(1)
    assert daemon_of(site).situation().observed.outages.suspects.brokers == {"b"}


@pytest.mark.parametrize("is_back", [True, False])
@in_virtual_time
async def test_a_connection_that_ends_in_a_flood_of_log_lines_counts_only_if_the_next_one_fails(site, is_back):
    await chain(site, "2.1")
    client, network, seen = site.world.client("b"), site.world.network, daemon_of(site).registry.monitors["b"].observer
    for number in range(600):
        client.subscribe(f"$SYS/{number}", 1)
    await asyncio.sleep(1)
    network.cut("first", "b")
    await asyncio.sleep(0.1)
    assert (seen.connected, seen.problem) == (False, None)
    if is_back:
        network.heal("first", "b")
    await asyncio.sleep(1)
    assert (seen.connected, not seen.problem) == (is_back, is_back)
