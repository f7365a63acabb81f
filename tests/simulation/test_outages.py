"""The policy for outages: wait, stage the detour at the first sign, and keep the queue that it leaves behind."""

import asyncio

import pytest

from bridges.connection import NAME
from orchestrator.commands.requests import Request, carry_out
from orchestrator.control.state.ledger import Phase
from orchestrator.diagnosis.reading import status_of
from orchestrator.errors import OperationError
from tests.simulation.directed import (
    THROUGH_B,
    TOPIC,
    Stream,
    assert_once,
    chain,
    daemon_of,
    in_virtual_time,
    one_way_chain,
    settles_on,
    status,
)
from tests.simulation.model.host import STANDARD_LINES


def cut(site):
    site.world.network.cut("a", "b")
    return lambda: site.world.network.heal("a", "b")


def silence(site):
    site.world.network.silence("a", "b")
    return lambda: site.world.network.heal("a", "b")


def stop(site):
    site.world.hosts["b"].stop()
    return site.world.hosts["b"].start


each_outage = pytest.mark.parametrize("outage", [cut, silence, stop])


def names(site):
    return {bridge.name for bridge in site.bridges()}


def sessions(site):
    return {name for host in site.world.hosts.values() for name in host.broker.sessions if NAME.fullmatch(name)}


async def staged(site):
    """Returns how long that took."""
    began, daemon = site.world.loop.now, daemon_of(site)
    await site.eventually(lambda: daemon.store.ledger.having(Phase.DETOUR), "a detour", 10, interval=0.1)
    await asyncio.sleep(0.5)
    return site.world.loop.now - began


def lost(stream, subscribers):
    return [message for message in stream.sent if not all(subscriber.copies(message) for subscriber in subscribers)]


async def order(site, kind, broker):
    return (await carry_out(daemon_of(site), Request(kind=kind, broker=broker)))["message"]


@each_outage
@in_virtual_time
async def test_an_outage_that_ends_within_the_wait_loses_nothing_and_leaves_nothing(site, outage):
    subscribers, before = await chain(site, "2.1"), names(site)
    async with Stream(site, "ac", interval=2) as stream:
        mend = outage(site)
        await staged(site)
        await asyncio.sleep(22)
        assert status_of(daemon_of(site)).is_ready
        mend()
        await settles_on(site, "ab", "bc")
    stream.assert_none_lost(subscribers[::2], most_copies=1 if outage is stop else 2)
    assert names(site) == sessions(site) == before


@each_outage
@in_virtual_time
async def test_a_detour_holds_up_only_what_came_before_the_first_sign_and_that_comes_with_the_link(
    site, version, outage
):
    await chain(site, version)
    subscribers, before = [site.world.subscribe(name, TOPIC, persistent=True) for name in "acb"], names(site)
    async with Stream(site, "abc", interval=0.5) as stream:
        mend = outage(site)
        await staged(site)
        unprotected = list(stream.sent)
        await asyncio.sleep(25)
        assert site.links() <= {"ab", "bc"}
        await site.eventually(lambda: "ac" in site.links() and site.is_settled(), "the detour", 20)
    assert set(lost(stream, subscribers[:2])) <= set(unprotected)
    assert "are kept, and are delivered once that link works" in str(status(daemon_of(site))["attention"])
    await asyncio.sleep(900)
    mend()
    await settles_on(site, "ab", "bc")
    stream.assert_none_lost(subscribers, most_copies=4)
    assert (names(site), sessions(site), list(daemon_of(site).report.given_up.recent)) == (before, before, [])


@in_virtual_time
async def test_a_link_that_is_steady_gets_its_routes_back_only_after_its_stranded_queue_is_emptied(site, version):
    site.settings["failover"] = {"wait": 1, "steady": 0}
    await chain(site, version)
    before, mend = names(site), silence(site)
    await site.eventually(lambda: "ac" in site.links() and site.is_settled(), "the detour")
    site.world.network.set_latency("first", "b", 0.5)  # so the emptying takes longer than the link to be steady
    mend()
    await settles_on(site, "ab", "bc", seconds=50)
    assert names(site) == before  # had the queue still held its name, the connection would have got another


@pytest.mark.parametrize("entry", [{}, {"agent": True}, {"agent": True, "inbound": False}], ids=str)
@pytest.mark.parametrize("cut_off", "abc")
@in_virtual_time
async def test_a_site_that_nothing_reaches_loses_nothing_however_long_that_lasts(site, version, cut_off, entry):
    others, network = [name for name in "abc" if name != cut_off], site.world.network
    for name in "abc":
        site.add(name, version, **(entry if name == cut_off else {}))
    site.latency = THROUGH_B
    subscribers = [site.world.subscribe(name, TOPIC) for name in "abc"]
    site.run()
    await settles_on(site, "ab", "bc")
    before = names(site)
    async with Stream(site, "abc", interval=4) as stream:
        for other in (*others, "first"):
            network.cut(cut_off, other)
        await asyncio.sleep(400)
        assert cut_off == "b" or names(site) == before
        for other in (*others, "first"):
            network.heal(cut_off, other)
        await settles_on(site, "ab", "bc")
    stream.assert_none_lost(subscribers, most_copies=4 if cut_off == "b" else 1)


@pytest.mark.parametrize("first_back", "ac")
@in_virtual_time
async def test_a_forwarder_whose_links_return_one_by_one_passes_on_what_each_held(site, version, first_back):
    subscribers, network = await chain(site, version), site.world.network
    async with Stream(site, "abc", interval=1) as stream:
        for other in "ac":
            network.silence("b", other)
        await site.eventually(lambda: "ac" in site.links() and site.is_settled(), "the detour")
    for other in sorted("ac", key=lambda name: name != first_back):
        network.heal("b", other)
        await asyncio.sleep(20)
    await settles_on(site, "ab", "bc")
    assert not lost(stream, subscribers)


@each_outage
@in_virtual_time
async def test_a_second_daemon_finds_the_queue_that_the_first_has_stranded(site, version, outage):
    await chain(site, version)
    subscribers = [site.world.subscribe(name, TOPIC, persistent=True) for name in "abc"]
    async with Stream(site, "abc", interval=1) as stream:
        mend = outage(site)
        await site.eventually(lambda: "ac" in site.links() and site.is_settled(), "the detour")
        site.machines["first"].process.kill()
        site.run("second")
        await asyncio.sleep(60)
        mend()
        await settles_on(site, "ab", "bc")
    assert not lost(stream, subscribers)
    assert not [topic for host in site.world.hosts.values() for topic in host.broker.retained if "stranded" in topic]


@in_virtual_time
async def test_a_stranded_message_reaches_those_behind_a_broker_that_publishes_nothing(site, version):
    site.add("a", version, publishes=[TOPIC])
    site.add("b c", version, publishes=[])
    site.latency = {"ab": 10, "bc": 10, "ac": 50}
    subscribers = [site.world.subscribe(name, TOPIC) for name in "bc"]
    site.run()
    await settles_on(site, "ab", "bc")
    async with Stream(site, "a") as stream:
        mend = silence(site)
        await site.eventually(lambda: "ac" in site.links() and site.is_converged(), "the detour")
    assert lost(stream, subscribers[1:])
    mend()
    await settles_on(site, "ab", "bc")
    assert not lost(stream, subscribers)


@in_virtual_time
async def test_a_broker_that_crashes_with_a_stranded_session_closes_no_loop(site, version):
    subscribers = await chain(site, version)
    host = site.world.hosts["a"]
    host.restart()  # which saves the subscriptions
    await site.converge()
    mend = cut(site)
    await site.eventually(lambda: "ac" in site.links() and site.is_converged(), "the detour")
    site.machines["first"].process.kill()
    host.kill()
    host.start()
    mend()
    await asyncio.sleep(10)
    await assert_once(site, subscribers[1:], "abc")


@in_virtual_time
async def test_a_detour_that_cannot_connect_is_not_taken(site, version):
    subscribers, before = await chain(site, version), names(site)
    site.world.network.cut("a", "c")
    async with Stream(site, "abc", interval=1) as stream:
        mend = cut(site)
        await asyncio.sleep(200)
        assert (site.links(), before <= names(site)) == ({"ab", "bc"}, True)
        mend()
        await site.converge()
    stream.assert_none_lost(subscribers, most_copies=2)


@pytest.mark.parametrize("how", ["forget", "never_link"])
@in_virtual_time
async def test_only_the_operator_gives_a_stranded_queue_up_and_that_is_counted(site, version, how):
    subscribers = (await chain(site, version))[::2]
    await asyncio.sleep(10)
    async with Stream(site, "ac") as stream:
        silence(site)
        seconds = await staged(site)
        if how == "forget":
            stop(site)
        await site.eventually(lambda: "ac" in site.links() and site.is_settled(), "the detour")
    daemon = daemon_of(site)
    assert (bool(daemon.situation().ledger.stranded), list(daemon.report.given_up.recent)) == (True, [])
    if how == "forget":
        await order(site, "forget", "b")
    else:
        site.settings["never_link"] = [["a", "b"]]
        site.reconfigure()
    await site.eventually(lambda: daemon.report.given_up.recent and not daemon.situation().ledger.stranded, "the loss")
    bound = sum(each.bound.messages for each in daemon.report.given_up.recent)
    # Each message is counted at up to two brokers, and their counts come every two or three seconds.
    assert 0 < len(lost(stream, subscribers)) <= bound
    assert how == "forget" or bound <= 2 * 20 * (seconds + 12)  # all that waited for b itself goes with it
    assert "given-up" in [loss["cause"] for loss in status(daemon)["losses"]]
    assert not [name for host in site.world.hosts.values() for name in host._relay_databases if name not in names(site)]


@in_virtual_time
async def test_a_detour_that_would_cost_a_queue_waits_for_the_operator(site):
    await one_way_chain(site, can_relay=False)
    cut(site)
    await asyncio.sleep(600)
    assert ("ac" in site.links(), "would cost that queue" in str(status(daemon_of(site))["attention"])) == (False, True)
    await order(site, "failover", "b")
    assert "ac" in site.links()


@pytest.mark.parametrize(
    "meanwhile", ["the daemon is killed", "the subscriptions widen", "an end restarts", "checks fail"]
)
@pytest.mark.parametrize("outage", [cut, silence])
@in_virtual_time
async def test_a_staged_detour_keeps_its_queue_whatever_happens_meanwhile(site, outage, meanwhile):
    site.settings["failover"] = {"wait": 40}
    await chain(site, "2.1")
    subscriber = site.world.subscribe("c", TOPIC, persistent=True)
    outage(site)
    await staged(site)
    async with Stream(site, "a", interval=1) as stream:
        await asyncio.sleep(5)
        if meanwhile == "the daemon is killed":
            site.machines["first"].process.kill()
            site.run()
        elif meanwhile == "an end restarts":
            site.world.hosts["c"].restart()
        elif meanwhile == "checks fail":
            for host in site.world.hosts.values():
                host.relay_version = "2.0"
                site.world.loop.after(45, setattr, host, "relay_version", "2.1")
        else:
            site.world.subscribe("c", "#")
        await site.eventually(lambda: "ac" in site.links() and site.is_converged(), "the detour", 120)
    assert not lost(stream, [subscriber])


@in_virtual_time
async def test_an_outage_that_ends_while_the_daemon_is_down_leaves_no_detour(site):
    subscribers, before = await chain(site, "2.1"), names(site)
    async with Stream(site, "abc") as stream:
        mend = cut(site)
        await staged(site)
        site.machines["first"].process.kill()
        mend()
        await asyncio.sleep(5)
        site.run()
        await settles_on(site, "ab", "bc")
    stream.assert_none_lost(subscribers, most_copies=2)
    assert names(site) == sessions(site) == before


@each_outage
@in_virtual_time
async def test_state_that_is_lost_during_an_outage_costs_no_queue(site, version, outage):
    site.add("a", version, inbound=False)
    site.add("b", version, agent=True)
    subscriber, machine = site.world.subscribe("b", TOPIC, persistent=True), site.machines["first"]
    site.run()
    await settles_on(site, "ab")
    async with Stream(site, "a", interval=1) as stream:
        mend = outage(site)
        await asyncio.sleep(5)
        machine.process.kill()
        machine.disk.files.clear()
        site.run()
        await asyncio.sleep(40)
        mend()
        await site.converge()
    assert not lost(stream, [subscriber])


@each_outage
@in_virtual_time
async def test_a_new_topic_gets_a_route_around_an_outage_at_once(site, outage):
    await chain(site, "2.1")
    outage(site)
    await staged(site)
    subscriber = site.world.subscribe("c", "b/1")
    await asyncio.sleep(5)
    sent = site.world.publish("a", "b/1")
    await asyncio.sleep(1)
    assert subscriber.copies(sent) == 1


@in_virtual_time
async def test_a_leaf_that_is_down_holds_up_no_new_subscriber_of_its_topic_and_loses_nothing(site, version):
    site.add("a b c d", version)
    site.latency = {"ab": 1, "ac": 5, "ad": 50, "bc": 50, "bd": 50, "cd": 5}
    away = site.world.subscribe("b", TOPIC, persistent=True)
    site.world.subscribe("a", TOPIC), site.world.subscribe("c", TOPIC)
    site.run()
    await settles_on(site, "ab", "ac", "cd")
    async with Stream(site, "acd") as stream:
        mend = stop(site)
        await asyncio.sleep(5)
        late = site.world.subscribe("d", TOPIC)
        await asyncio.sleep(6)
        await assert_once(site, [late], "ac")
        mend()
        await site.converge()
    assert not lost(stream, [away])


@in_virtual_time
async def test_a_wider_subscription_does_not_cost_the_queue_of_a_failed_link_that_has_no_detour(site, version):
    site.settings["failover"] = {"link_after": 2, "steady": 1}
    site.add("a", version, inbound=False)
    site.add("b", version)
    subscriber = site.world.subscribe("b", TOPIC)
    site.run()
    await settles_on(site, "ab")
    async with Stream(site, "a") as stream:
        mend = cut(site)
        await asyncio.sleep(5)
        site.world.subscribe("b", "#")
        await asyncio.sleep(20)
        mend()
        await site.converge()
    assert not lost(stream, [subscriber])


@pytest.mark.parametrize("settings", [{"failover": {"broker_after": 2}}, {"delivery": {"qos": 0}}], ids=str)
@pytest.mark.parametrize(("outage", "seconds"), [(cut, 10), (silence, 12), (stop, 5)])
@in_virtual_time
async def test_a_quick_failover_takes_seconds(site, settings, outage, seconds):
    site.settings |= settings
    await chain(site, "2.1")
    outage(site)
    await site.eventually(lambda: "ac" in site.links(), "the detour", seconds)


@in_virtual_time
async def test_a_queue_that_fills_is_shown_before_it_is_full(site):
    await chain(site, "2.1", host={"lines": (*STANDARD_LINES, "max_queued_messages 100")})
    async with Stream(site, "a"):
        cut(site)
        await asyncio.sleep(8)
        daemon = daemon_of(site)
        assert 0.5 < status_of(daemon).queue_fill["a", "c"] < 1
        assert not site.world.hosts["a"].broker.dropped


@in_virtual_time
async def test_a_rolling_upgrade_with_drain_loses_nothing_and_never_pauses_the_others_for_two_seconds(site):
    site.add("a b c d", "2.0")
    site.latency = {"ab": 5, "bc": 5, "cd": 5}
    subscribers = {name: site.world.subscribe(name, TOPIC, persistent=True) for name in "abcd"}
    site.run()
    await settles_on(site, "ab", "bc", "cd")

    async def watch(others):
        while True:
            sent = [site.world.publish(name, TOPIC) for name in others]
            await asyncio.sleep(2)
            assert all(subscribers[name].copies(message) for name in others for message in sent)

    async with Stream(site, "abcd", interval=0.5) as stream:
        for name, host in site.world.hosts.items():
            async with asyncio.TaskGroup() as tasks:
                watching = tasks.create_task(watch([each for each in "abcd" if each != name]))
                await order(site, "drain", name)
                host.stop()
                await asyncio.sleep(20)
                host.version = host.relay_version = "2.1"
                host.start()
                await asyncio.sleep(1)
                await order(site, "undrain", name)
                await site.converge()
                watching.cancel()
    assert not lost(stream, subscribers.values())
    assert site.links() == {"ab", "bc", "cd"}


@in_virtual_time
async def test_drain_says_so_if_there_is_no_way_around(site):
    site.settings["never_link"] = [["a", "c"]]
    subscribers = await chain(site, "2.1")
    with pytest.raises(OperationError, match="b still passes on 'c'"):
        await order(site, "drain", "b")
    await assert_once(site, subscribers)


@pytest.mark.parametrize("leaves_the_file", [False, True])
@in_virtual_time
async def test_a_broker_that_is_gone_for_good_holds_up_nothing_once_it_is_forgotten(site, version, leaves_the_file):
    site.add("a c", version, agent=True)
    site.add("b", version, agent=True, inbound=False)
    site.latency = {"ab": 10, "bc": 10, "ac": 50}
    subscribers = [site.world.subscribe(name, TOPIC) for name in "acb"][:2]
    site.run()
    await settles_on(site, "ab", "bc")
    site.world.hosts["b"].reboot(start=False)
    for other in ("first", "a", "c"):
        site.world.network.cut("b", other)
    if leaves_the_file:
        del site.entries["b"]
        site.reconfigure()
    await asyncio.sleep(10)
    with pytest.raises(OperationError, match=r"it would loop.*bridgewright forget"):
        await order(site, "failover", "b")
    assert "No connection of b" in await order(site, "forget", "b")
    await settles_on(site, "ac")
    await assert_once(site, subscribers)
    site.machines["first"].process.kill()
    site.run()
    await site.converge()
    assert not [session for name in "ac" for session in site.world.hosts[name].broker.sessions if ":b:" in session]
    assert site.machines["first"].disk.marks == (set() if leaves_the_file else {"forgotten.b"})


@in_virtual_time
async def test_a_broker_that_only_the_daemon_has_lost_is_not_forgotten(site):
    subscribers = await chain(site, "2.1", agent=True)
    site.world.network.cut("first", "b")
    await asyncio.sleep(10)
    with pytest.raises(OperationError, match="may still be running"):
        await order(site, "forget", "b")
    await asyncio.sleep(400)
    assert (sessions(site), status(daemon_of(site))["outages"]) == (names(site), [])
    await assert_once(site, subscribers)


@in_virtual_time
async def test_an_expired_subscription_stays_until_the_connection_that_it_shares_is_quiet(site):
    site.add("a b", "2.1")
    subscriber, other = site.world.subscribe("b", TOPIC), site.world.subscribe("b", "b/1")
    site.run()
    await settles_on(site, "ab")
    (before,) = names(site)
    async with Stream(site, "a") as stream:
        other.leave()
        await asyncio.sleep(200)
        assert names(site) == {before}
    stream.assert_none_lost([subscriber], most_copies=1)
    await site.eventually(lambda: ["b/1" in bridge.incoming for bridge in site.bridges()] == [False], "the expiry", 60)


@in_virtual_time
async def test_no_broker_moves_to_the_other_side_of_a_link_that_holds_a_queue_for_it(site):
    site.add("a c", "2.1")
    site.add("b", "2.1", inbound=False)
    site.latency = {"ab": 20, "ac": 80, "bc": 80}
    subscribers = [site.world.subscribe(name, TOPIC) for name in "abc"]
    site.run()
    await settles_on(site, "ab", "ac")
    async with Stream(site, "abc", interval=0.5) as stream:
        mend = cut(site)
        await staged(site)
        site.settings["never_link"] = [["a", "c"]]
        site.reconfigure()
        await asyncio.sleep(20)
        mend()
        await settles_on(site, "ab", "bc")
    assert not lost(stream, subscribers)
