"""A site behind NAT, which the daemon leaves in peace while nothing changes there."""

import asyncio

import pytest

from orchestrator.diagnosis.questions import Question, answer
from orchestrator.runtime.watch import resting
from tests.simulation.directed import TOPIC, Stream, assert_once, daemon_of, in_virtual_time, settles_on, status
from tests.simulation.model.network import Socket
from tests.simulation.model.packets import Publish

FRAMING_BYTES = 70  # of a packet, at most: MQTT's, an agent's, and TLS inside and outside its tunnel
# Of the 34 kB an hour that are 25 MB a month. The rest is for the pings and the plugin's time, which the model lacks.
HOURLY_BYTES = 11_000
KINDS = pytest.mark.parametrize(("release", "plugin"), [("2.0", False), ("2.1", False), ("2.1", True)])


async def resting_site(site, release="2.1", *, clouds="a", plugin=False):
    """The site is `s`, and dials `a`. Returns the subscribers."""
    site.add(clouds, release, host={"plugin": plugin})
    site.add("s", release, host={"plugin": plugin}, agent=True, inbound=False)
    site.latency = {"as": 10, "bs": 50}
    subscribers = [site.world.subscribe(name, TOPIC) for name in site.entries]
    site.run()
    await settles_on(site, "as", *(["ab"] if "b" in clouds else []))
    await comes_to_rest(site)
    return subscribers


async def comes_to_rest(site, machine="first"):
    await site.eventually(lambda: daemon_of(site, machine).registry.resting == {"s"}, "rest")
    await asyncio.sleep(20)
    assert daemon_of(site, machine).registry.resting == {"s"}


def meter(site, monkeypatch):
    """The sizes of the packets between the site and everything else, from now on."""
    sizes, send = [], Socket.send
    line = [site.world.network.link("s", other) for other in (*site.machines, *site.entries) if other != "s"]

    def counting(socket, name, *fields):
        if socket._link in line:
            texts = fields[0][:2] if fields and isinstance(fields[0], Publish) else fields[:1]
            sizes.append(FRAMING_BYTES + len(str(texts)))
        send(socket, name, *fields)

    monkeypatch.setattr(Socket, "send", counting)
    return sizes


def carried(site):
    return {topic_filter for bridge in site.bridges() for topic_filter in bridge.incoming + bridge.outgoing}


@KINDS
@in_virtual_time
async def test_an_idle_site_keeps_to_its_budget_though_it_holds_a_value_that_nobody_wants(
    site, release, plugin, monkeypatch
):
    budget = HOURLY_BYTES * resting.LONGEST_REST_SECONDS / 3_600
    monkeypatch.setattr(resting, "LONGEST_REST_SECONDS", 400)
    subscribers, sleeper = await resting_site(site, release, plugin=plugin), site.world.subscribe("s", "b/1")
    site.invariants.retained.add(("b/1", b"value"))
    site.world.publish("a", "b/1", b"value", retain=True)
    await site.eventually(lambda: sleeper.received, "the value")
    sleeper.leave()
    await asyncio.sleep(90)
    await comes_to_rest(site)
    sizes = meter(site, monkeypatch)
    await asyncio.sleep(300)
    assert not sizes
    await asyncio.sleep(300)
    assert 0 < sum(sizes) < budget
    assert (status(daemon_of(site))["state"], "b/1" in carried(site)) == ("converged", True)
    await assert_once(site, subscribers)


@KINDS
@in_virtual_time
async def test_routes_come_and_go_at_a_site_that_rests(site, release, plugin):
    await resting_site(site, release, plugin=plugin)
    late = site.world.subscribe("s", "b/1", mqtt5=True)
    await site.eventually(lambda: "b/1" in carried(site), "a route", 2, interval=0.1)
    await comes_to_rest(site)
    late.leave(abruptly=True)
    await site.eventually(lambda: "b/1" not in carried(site), "the route's end", 100)
    await comes_to_rest(site)


@in_virtual_time
async def test_a_subscription_that_is_not_logged_wakes_the_site_and_is_found(site, version):
    await resting_site(site, version)
    broker = site.world.hosts["s"].broker
    broker.log = broker.log_connection = lambda *_: None
    site.world.subscribe("s", "b/1")
    del broker.log, broker.log_connection
    await site.eventually(lambda: "b/1" in carried(site), "a route", 45)


@KINDS
@in_virtual_time
async def test_a_silent_site_is_noticed_within_two_minutes_and_loses_nothing(site, release, plugin):
    subscribers, network = await resting_site(site, release, plugin=plugin), site.world.network
    async with Stream(site, "as", interval=1) as stream:
        network.silence("s", "a"), network.silence("s", "first")
        await site.eventually(lambda: not daemon_of(site).registry.monitors["s"].connected, "notice", 120)
        assert not site.is_converged()
        await asyncio.sleep(100)
        network.heal("s", "a"), network.heal("s", "first")
        await site.converge()
    stream.assert_none_lost(subscribers, most_copies=2)
    await comes_to_rest(site)


@in_virtual_time
async def test_a_check_does_not_take_a_site_that_rests_on_trust(site):
    await resting_site(site)
    site.world.network.silence("s", "first")
    await answer(daemon_of(site), Question(kind="verify", probes=1))
    assert not daemon_of(site).registry.monitors["s"].connected


@KINDS
@in_virtual_time
async def test_a_site_with_another_way_is_found_silent_within_seconds(site, release, plugin):
    subscribers = await resting_site(site, release, clouds="a b", plugin=plugin)
    async with Stream(site, "as", interval=1) as stream:
        site.world.network.silence("s", "a")
        await site.eventually(lambda: daemon_of(site).heartbeats.silent, "the silence", 8.5, interval=0.1)
        await site.eventually(lambda: "bs" in site.links(), "the detour", 40)
        site.world.network.heal("s", "a")
        await asyncio.sleep(20)
    stream.assert_none_lost(subscribers, most_copies=3)


@in_virtual_time
async def test_the_standby_does_not_wait_for_the_long_keepalive_of_a_daemon_that_is_gone(site, version):
    await resting_site(site, version)
    site.run("second")
    await asyncio.sleep(60)
    for name in "as":
        site.world.network.silence("first", name)
    site.machines["first"].process.kill()
    site.world.subscribe("s", "b/1")
    await site.eventually(lambda: "b/1" in carried(site), "a route", 15)
