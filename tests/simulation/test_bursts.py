"""Devices that each subscribe to a topic of their own."""

import asyncio

import pytest

from tests.simulation.directed import daemon_of, in_virtual_time


def carried(site):
    return {each for bridge in site.bridges() for each in bridge.incoming + bridge.outgoing if each[0] != "$"}


async def two_brokers(site, version):
    site.add("a b", version)
    site.run()
    await site.converge()


@pytest.mark.parametrize("version", ["2.0", "2.1"])
@in_virtual_time
async def test_a_burst_shares_one_route_at_first_and_gets_its_exact_routes_later(site, version):
    await two_brokers(site, version)
    devices, waits = [], []

    async def device(number):
        await asyncio.sleep(number / 30)
        devices.append(own := site.world.subscribe("b", topic := f"devices/{number}/cmd"))
        sent, began = [], site.world.loop.now
        while not any(map(own.copies, sent)):
            sent.append(site.world.publish("a", topic))
            await asyncio.sleep(0.1)
        waits.append(site.world.loop.now - began)

    await asyncio.gather(*map(device, range(90)))
    assert max(waits) <= 2
    assert sum(event.kind in ("reload", "relay_started") for event in site.world.events) <= 5
    assert carried(site) == {"devices/+/cmd"}
    assert [notice.code for notice in daemon_of(site).plans.plan.notices if "wide" in notice.code] == ["widened-early"]

    await site.eventually(lambda: len(carried(site)) == 90 and site.is_converged(), "the exact routes")
    assert not [notice for notice in daemon_of(site).plans.plan.notices if "wide" in notice.code]


@in_virtual_time
async def test_siblings_that_come_slowly_or_from_one_client_are_not_widened(site):
    await two_brokers(site, "2.1")
    client = site.world.client("b")
    for number in range(40):
        client.subscribe(f"one/{number}", 1)
    for number in range(20):
        site.world.subscribe("b", f"slow/{number}")
        await asyncio.sleep(0.5)
    await site.converge()
    assert len(carried(site)) == 60


def plans_made(site):
    return sum(event.kind == "planned" for event in site.world.events)


@in_virtual_time
async def test_filters_that_are_covered_or_not_shared_take_no_plan_until_their_cover_goes(site):
    site.settings |= {"share": ["t/#"], "linger": 5}
    await two_brokers(site, "2.1")
    wide = site.world.subscribe("b", "t/#")
    await site.converge()
    before, client = plans_made(site), site.world.client("b")
    for number in range(20):
        client.subscribe(f"t/{number}", 1)
        client.subscribe(f"local/{number}", 1)
        await asyncio.sleep(0.1)
    assert (plans_made(site), site.is_converged()) == (before, True)
    wide.leave()
    await site.eventually(lambda: len(carried(site)) == 20 and site.is_converged(), "the exact routes")


@pytest.mark.parametrize(("others", "lines"), [("a", 40), ("a c", 80)], ids=["on one link", "on two links"])
@in_virtual_time
async def test_more_filters_than_fit_share_a_route_and_take_no_plan_until_they_fit_again(site, others, lines):
    site.settings |= {"limits": {"topic_lines": lines}, "linger": 5}
    site.add(others, "2.1")
    site.add("b", "2.1", inbound=False)
    site.settings["never_link"] = [["a", "c"]] if "c" in others else []
    site.run()
    await site.converge()
    staying, leaving = site.world.client("b"), site.world.client("b")
    for number in range(50):
        (staying if number < 10 else leaving).subscribe(f"t/{number}/cmd", 1)
    await site.converge()
    before = plans_made(site)
    leaving.subscribe("t/late/cmd", 1)
    await asyncio.sleep(30)
    assert (plans_made(site), carried(site)) == (before, {"t/+/cmd"})
    assert [notice.code for notice in daemon_of(site).plans.plan.notices if "wide" in notice.code] == ["widened-to-fit"]
    leaving.leave()
    await site.eventually(lambda: len(carried(site)) == 10 and site.is_converged(), "the exact routes")
    assert not [notice for notice in daemon_of(site).plans.plan.notices if "wide" in notice.code]
