"""Situations in a fleet that the plugin routes, which the seeds seldom bring about."""

import asyncio

from tests.simulation.directed import TOPIC, chain, in_virtual_time


@in_virtual_time
async def test_a_link_that_returns_brings_the_deletion_that_its_queue_lost(site):
    await chain(site, "2.1", host={"plugin": True})
    world, retained = site.world, site.world.hosts["c"].broker.retained
    site.invariants.retained |= {(TOPIC, b"value"), (TOPIC, b"")}
    world.publish("b", TOPIC, b"value", retain=True)
    await site.eventually(lambda: TOPIC in retained, "the value")
    site.machines["first"].process.kill()
    (link,) = (each for each in site.bridges() if {each.owner, each.peer} == {"b", "c"})
    world.hosts[link.owner].kill_relay(link.name)
    world.publish("b", TOPIC, b"", retain=True)
    world.hosts["b"].broker.drop_queue(world.hosts["b"].broker.sessions[link.name], "staged")
    await asyncio.sleep(1)
    assert TOPIC in retained
    site.run()
    await site.eventually(lambda: TOPIC not in retained, "the deletion", seconds=30)
