import asyncio

import pytest

from tests.simulation.directed import TOPIC, assert_once, chain, daemon_of, in_virtual_time, settles_on, status


def states(site):
    return [status(daemon_of(site, name))["state"] for name in site.machines]


@pytest.mark.parametrize("end", ["killed", "silent"])
@in_virtual_time
async def test_the_standby_takes_over_within_fifteen_seconds(site, version, end):
    subscribers = await chain(site, version, agent=True)
    site.run("second")
    await asyncio.sleep(30)
    assert states(site) == ["converged", "standby"]
    before = {bridge.name for bridge in site.bridges()}
    for name in "abc" if end == "silent" else ():
        site.world.network.silence("first", name)
    site.machines["first"].process.kill()
    late = site.world.subscribe("a", "b/1")
    await site.eventually(
        lambda: any("b/1" in bridge.incoming + bridge.outgoing for bridge in site.bridges()), "a route", 15
    )
    await site.converge()
    assert before < {bridge.name for bridge in site.bridges()}
    await assert_once(site, subscribers)
    assert late.connected


@in_virtual_time
async def test_the_standby_waits_while_a_broker_is_out_of_its_reach(site):
    await chain(site, "2.1", agent=True)
    site.run("second")
    await asyncio.sleep(5)
    site.world.network.cut("second", "c")
    site.machines["first"].process.kill()
    await asyncio.sleep(60)
    shown = status(daemon_of(site, "second"))
    assert (shown["state"], "may still be on c" in shown["attention"][0]["message"]) == ("standby", True)
    site.world.network.heal("second", "c")
    await site.eventually(site.is_converged, "the takeover", 15)


@in_virtual_time
async def test_daemons_that_meet_late_make_no_loop_and_one_gives_way(site, version):
    site.add("a b c d", version, agent=True)
    subscribers = [site.world.subscribe(name, TOPIC) for name in "abcd"]
    cuts = [("first", "c"), ("first", "d"), ("second", "a"), ("second", "b")]
    for pair in cuts:
        site.world.network.cut(*pair)
    site.run("first"), site.run("second")
    await settles_on(site, "ab", "cd")
    for pair in cuts:
        site.world.network.heal(*pair)
    await site.eventually(lambda: len(site.links()) == 3 and sorted(states(site)) == ["converged", "standby"], "one")
    await assert_once(site, subscribers)


@in_virtual_time
async def test_daemons_that_share_hosts_but_no_broker_do_not_both_act(site):
    await chain(site, "2.1")
    for name in "abc":
        site.world.network.cut("first", name)
    await asyncio.sleep(10)
    site.run("second")
    site.world.subscribe("a", "b/1")
    before = site.bridges()
    await asyncio.sleep(30)
    assert (states(site)[1], site.bridges()) == ("standby", before)


@in_virtual_time
async def test_a_claim_that_a_crashed_broker_restores_holds_nothing_up_for_long(site, version):
    subscribers = await chain(site, version)
    site.machines["first"].process.kill()
    site.world.publish("b", "$bridgewright/daemon/0dead", b"a daemon of long ago", retain=True)
    site.run()
    await site.eventually(site.is_converged, "convergence", 15)
    await assert_once(site, subscribers)
