"""Situations in a fleet that the plugin routes, which the seeds seldom bring about."""

import asyncio
import itertools

from tests.simulation.directed import TOPIC, Stream, chain, daemon_of, in_virtual_time, settles_on


@in_virtual_time
async def test_a_link_that_returns_brings_the_deletion_that_its_queue_lost(site):
    await chain(site, "2.1", host={"plugin": True})
    world, retained = site.world, site.world.hosts["c"].broker.retained
    site.invariants.retained |= {(TOPIC, b"value"), (TOPIC, b"")}
    world.publish("b", TOPIC, b"value", retain=True)
    await site.eventually(lambda: TOPIC in retained, "the value")
    site.machines["first"].process.kill()
    (link,) = (bridge for bridge in site.bridges() if (bridge.owner, bridge.peer) == ("c", "b"))
    world.network.cut("b", "c")
    world.publish("b", TOPIC, b"", retain=True)
    world.hosts["b"].broker.drop_queue(world.hosts["b"].broker.sessions[link.name], "staged")
    world.network.heal("b", "c")
    await asyncio.sleep(3)
    assert TOPIC in retained
    site.run()
    await site.eventually(lambda: TOPIC not in retained, "the deletion", seconds=30)


@in_virtual_time
async def test_a_link_that_has_no_working_detour_keeps_its_routes(site):
    subscribers, network = await chain(site, "2.1", host={"plugin": True}), site.world.network
    network.cut("a", "c")
    async with Stream(site, "abc", interval=1) as stream:
        network.cut("a", "b")
        await asyncio.sleep(200)
        network.heal("a", "b")
        await site.converge()
    stream.assert_none_lost(subscribers, most_copies=1)


@in_virtual_time
async def test_a_link_that_has_a_detour_gets_no_more_and_its_queue_still_reaches_everybody(site):
    subscribers, network = await chain(site, "2.1", host={"plugin": True}), site.world.network
    sending = {bridge.peer: bridge.name for bridge in site.bridges() if {bridge.owner, bridge.peer} == {"a", "b"}}
    async with Stream(site, "abc", interval=0.5) as stream:
        network.silence("a", "b")
        await asyncio.sleep(45)
        observed = daemon_of(site).situation().observed
        assert (site.is_converged(), [observed.broker(end).plugin.routes(sending[end]) for end in "ab"]) == (
            True,
            [set(), set()],
        )
        site.machines["first"].process.kill()
        site.run()
        await asyncio.sleep(100)
        network.heal("a", "b")
        await site.converge()
    stream.assert_none_lost(subscribers, most_copies=1)


@in_virtual_time
async def test_a_forwarder_in_a_row_of_five_that_is_silent_past_the_wait_loses_nothing(site):
    site.add("a b c d e", "2.1", host={"plugin": True})
    site.latency = {one + other: 10 * (ord(other) - ord(one)) ** 2 for one, other in itertools.combinations("abcde", 2)}
    subscribers, network = [site.world.subscribe(name, TOPIC) for name in "abcde"], site.world.network
    site.run()
    await settles_on(site, "ab", "bc", "cd", "de")
    async with Stream(site, "abcde", interval=0.5) as stream:
        for other in "abde":
            network.silence("c", other)
        await asyncio.sleep(100)
        for other in "abde":
            network.heal("c", other)
        await site.converge()
    stream.assert_none_lost(subscribers, most_copies=1)


@in_virtual_time
async def test_the_routes_behind_a_failed_link_stay_for_its_queue_though_the_plan_has_left_them(site):
    """What c gets late cannot reach d through a, which has seen it."""
    site.add("a b c d", "2.1", host={"plugin": True})
    site.latency = {"ab": 10, "bc": 10, "cd": 10, "ac": 50, "ad": 90, "bd": 90}
    subscribers, network = [site.world.subscribe(name, TOPIC) for name in "abcd"], site.world.network
    site.run()
    await settles_on(site, "ab", "bc", "cd")
    async with Stream(site, "b", interval=0.5) as stream:
        network.silence("b", "c")
        site.latency = {"ab": 1, "ac": 1, "ad": 1, "bc": 500, "bd": 500, "cd": 500}
        await asyncio.sleep(10)
        site.reconfigure()
        await asyncio.sleep(200)
        network.heal("b", "c")
        await settles_on(site, "ab", "ac", "ad")
    stream.assert_none_lost(subscribers, most_copies=1)
