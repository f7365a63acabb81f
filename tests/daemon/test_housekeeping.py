"""Housekeeping spares a connection that may be busy, and catches up once it is not. In virtual time."""

import asyncio

import pytest

from tests.simulation.directed import daemon_of, in_virtual_time


@pytest.mark.parametrize("version", ["2.0", "2.1"])
@in_virtual_time
async def test_a_slow_flow_holds_off_merging_and_the_removal_of_a_filter_beside_it(site, version):
    def carried():
        return sorted(entry.connection.filters for entry in daemon_of(site).store.ledger)

    async def flow_for(seconds):
        for _ in range(seconds // 2):
            site.world.publish("a", "x")
            await asyncio.sleep(2)

    site.add("a b", version)
    site.settings |= {"linger": 5, "tidy": {"after": 30}}
    site.run()
    subscribers = {}
    for topic in "xyz":
        subscribers[topic] = site.world.subscribe("b", topic)
        await flow_for(4)
    await flow_for(60)
    assert carried() == [("x",), ("y",), ("z",)]
    await site.eventually(lambda: carried() == [("x", "y", "z")], "the merging")

    await flow_for(4)
    subscribers["z"].unsubscribe("z")
    await flow_for(30)
    assert carried() == [("x", "y", "z")]
    await site.eventually(lambda: carried() == [("x", "y")], "the removal")
