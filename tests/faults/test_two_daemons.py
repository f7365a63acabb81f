"""Two daemons for one fleet, each with its own state, which start before the brokers do."""

import asyncio
import signal
import time

import pytest

from orchestrator.waiting import all_of
from tests.support.outside import Site, await_route, await_status, command, has_converged, links_up, star
from tests.support.rig import PATIENCE
from tests.support.wan import DAEMON

TAKEOVER_SECONDS = 15


async def start_two(rig, version, hubs="aa", **options):
    """The daemon that acts, and the one that stands by."""
    await rig.add("a b c", version, start=False, subscribes=["x"], **options)
    sites = [Site(rig, name, latency=star(hub)) for name, hub in zip(("one", "two"), hubs, strict=True)]
    for site in sites:
        site.start_daemon()
    await all_of(await_status(site.listen, bool) for site in sites)
    await all_of(broker.start() for broker in rig.brokers.values())
    deadline = time.monotonic() + PATIENCE
    while True:
        statuses = await all_of(await_status(site.listen, bool) for site in sites)
        by_state = {status["state"]: (site, status) for site, status in zip(sites, statuses, strict=True)}
        # A daemon that has not reached the brokers yet may be converged on no links.
        if by_state.keys() == {"converged", "standby"} and len(links_up(by_state["converged"][1])) == 2:
            return by_state["converged"][0], by_state["standby"][0]
        assert time.monotonic() < deadline, f"the daemons are {[status['state'] for status in statuses]}"
        await asyncio.sleep(0.1)


# If both acted, equal plans would start relays that take each other's client ids, and different ones would loop.
@pytest.mark.parametrize(("version", "hubs", "ending"), [("2.0", "aa", signal.SIGKILL), ("2.1", "ac", signal.SIGTERM)])
async def test_one_acts_and_the_other_stands_by_until_the_first_ends(rig, version, hubs, ending):
    acting, standby = await start_two(rig, version, hubs)
    for name in "abc":
        await rig.subscribe(name, "x")

    def has_nothing_left_to_plan(status):
        """A subscription calls for a new plan, and so does the end of the wait for brokers that started late."""
        knows_all = all(broker["filters"] for broker in status["brokers"].values())
        return knows_all and not status["outages"] and status["state"] == "converged"

    await await_status(acting.listen, has_nothing_left_to_plan)
    await rig.assert_once("a b c", "x", times=33)
    assert (await acting.state(), await standby.state()) == ("converged", "standby")

    acting.process.send_signal(ending)
    deadline = time.monotonic() + TAKEOVER_SECONDS
    await await_route(rig, "b", "y", await rig.subscribe("c", "y"), deadline - time.monotonic())
    await await_status(standby.listen, lambda status: status["state"] == "converged")
    await rig.assert_once("a b c", "x", "y")


async def test_the_standby_does_not_take_over_while_a_broker_is_out_of_its_reach(rig):
    acting, standby = await start_two(rig, "2.1", wan=True)
    rig.wan.cut("c", DAEMON)
    acting.process.kill()
    subscriber = await rig.subscribe("b", "y")
    deadline = time.monotonic() + TAKEOVER_SECONDS + 1
    while time.monotonic() < deadline:
        await rig.publish("a", "y")
        assert (await standby.state(), subscriber.received) == ("standby", {})
        await asyncio.sleep(0.25)
    rig.wan.heal("c", DAEMON)
    await await_route(rig, "a", "y", subscriber)


async def test_apply_and_teardown_refuse_to_work_beside_an_acting_daemon(rig):
    await rig.add("a b c", subscribes=["x"])
    rig.spawn_daemon(latency=star("a"))
    await await_status(rig.sandbox.listen, lambda status: has_converged(status, {"ab", "ac"}))
    other = Site(rig, "other", latency=star("c"))
    for arguments in (["apply", "--yes"], ["teardown"]):
        result = await command(*arguments, other.fleet_file)
        assert (result.returncode, "another daemon" in result.stderr.lower()) == (1, True), result
    for name in "abc":
        await rig.subscribe(name, "x")
    await rig.assert_once("a b c", "x")
