import asyncio

import pytest

from tests.simulation.directed import (
    THROUGH_B,
    TOPIC,
    Stream,
    assert_once,
    chain,
    daemon_of,
    in_virtual_time,
    settles_on,
)
from tests.simulation.invariants import CHANGES


def outages(site):
    return daemon_of(site).situation().observed.outages


@in_virtual_time
async def test_a_broker_that_only_the_daemon_has_lost_keeps_its_place(site, version):
    subscribers, before = await chain(site, version), site.bridges()
    site.world.network.cut("first", "b")
    await asyncio.sleep(60)
    assert (site.bridges(), outages(site).routed_around) == (before, set())
    assert not daemon_of(site).situation().observed.broker("b").connected
    await assert_once(site, subscribers)


@in_virtual_time
async def test_a_link_with_no_way_around_it_keeps_queueing(site, version):
    site.settings["failover"] = {"wait": 10}
    site.add("a b", version)
    subscriber = site.world.subscribe("b", TOPIC)
    site.run()
    await settles_on(site, "ab")
    async with Stream(site, "a") as stream:
        site.world.network.cut("a", "b")
        await site.eventually(lambda: outages(site).links and site.is_settled(), "the failure")
        site.world.network.heal("a", "b")
    stream.assert_none_lost([subscriber], most_copies=2)


@pytest.mark.parametrize(("dialling", "agent"), [("b", True), ("b", False), ("ac", True)])
@in_virtual_time
async def test_a_detour_is_taken_only_if_the_bridges_that_it_replaces_can_be_stopped(site, version, dialling, agent):
    site.settings["failover"] = {"broker_after": 2}
    site.add("a c", version)
    site.add("b", version, inbound=dialling != "b", agent=agent)
    site.latency, network = THROUGH_B, site.world.network
    subscribers = [site.world.subscribe(name, TOPIC) for name in "abc"]
    site.run()
    await settles_on(site, "ab", "bc")
    for other in ("first", "a", "c"):
        network.cut("b", other)
    await site.eventually(lambda: outages(site).routed_around and site.is_settled(), "the failover")
    frozen, codes = agent and dialling == "b", [notice.code for notice in daemon_of(site).plans.plan.notices]
    assert ("ac" in site.links(), "frozen" in codes) == (not frozen, frozen)
    network.heal("b", "a"), network.heal("b", "c")
    await asyncio.sleep(5)
    await assert_once(site, subscribers[::2])
    network.heal("b", "first")
    await site.eventually(lambda: not outages(site).routed_around, "its return")
    await settles_on(site, "ab", "bc")
    await assert_once(site, subscribers)


@in_virtual_time
async def test_a_transit_data_center_that_is_cut_off_is_routed_around_with_its_inner_brokers(site, version):
    """Only brokers that are cut off too have bridges to d, so none of its own peers can say that it is gone."""
    site.settings["failover"] = {"broker_after": 2}
    site.add("a b c d", version)
    site.latency, site.settings["never_link"] = THROUGH_B | {"bd": 1}, [["a", "d"], ["c", "d"]]
    subscribers = [site.world.subscribe(name, TOPIC) for name in "acbd"]
    site.run()
    await settles_on(site, "ab", "bc", "bd")
    cuts = [("b", "first"), ("d", "first"), ("b", "a"), ("b", "c")]
    for ends in cuts:
        site.world.network.cut(*ends)
    await site.eventually(lambda: outages(site).routed_around == {"b", "d"} and site.is_settled(), "a detour")
    await assert_once(site, subscribers[:2])
    for ends in cuts:
        site.world.network.heal(*ends)
    await site.eventually(lambda: not outages(site).routed_around, "their return")
    await settles_on(site, "ab", "bc", "bd")
    await assert_once(site, subscribers)


@pytest.mark.parametrize("links_first", [True, False], ids=["after its links", "before its links"])
@in_virtual_time
async def test_no_detour_begins_for_a_broker_whose_host_answers_before_it_does(site, links_first):
    site.add("a c", "2.1")
    site.add("b", "2.1", inbound=False)
    site.latency, network, host = THROUGH_B, site.world.network, site.world.hosts["b"]
    subscribers = [site.world.subscribe(name, TOPIC) for name in "abc"]
    site.run()
    await settles_on(site, "ab", "bc")
    daemon, host.unreachable = daemon_of(site), True
    for other in ("a", "c", "first"):
        network.cut("b", other)
    await site.eventually(lambda: daemon.situation().observed.outages.partitioned, "its failure")
    await asyncio.sleep(5)
    for other in "ac" if links_first else ():
        network.heal("b", other)
    await asyncio.sleep(10)
    before, host.unreachable = len(site.world.events), False
    await site.eventually(lambda: daemon.situation().observed.is_read("b"), "its host's answer", interval=0.05)
    await asyncio.sleep(60 if links_first else 1)
    assert not [event for event in site.world.events[before:] if event.kind in CHANGES]
    for other in ("a", "c", "first"):
        network.heal("b", other)
    await site.eventually(lambda: site.links() == {"ab", "bc"} and site.is_converged(), "its return")
    await assert_once(site, subscribers)
