"""Routes that the plugin sets, on connections that stay."""

import functools
import itertools
import shutil
from collections import Counter

import pytest

from bridges.connection import names_of
from orchestrator.observe.broker.table import TableState
from tests.support.devices import at_every_qos
from tests.support.durable import Durable
from tests.support.plugin import add_with_plugin, await_routing, dialling, restart
from tests.support.rig import eventually
from tests.support.streams import Streams

IN_A_ROW = {"a": {"b": 1, "c": 50}, "b": {"c": 1}}
PROBES = itertools.count()
OVERLAPPING = ("x/1/+", "x/+/t", "x/1/#", "x/+/+", "x/#", "+/1/t", "+/+/t", "#")


def routes(rig, name):
    return {route for link in rig.seen(name).plugin.routing_table.links.values() for route in link.routes}


async def test_overlapping_subscriptions_lose_and_double_nothing_at_any_qos_and_need_no_reload(rig):
    await add_with_plugin(rig, "a b c", subscribes=["x/1/t"])
    async with rig.running(latency=IN_A_ROW, linger=0):
        subscribers = [await rig.subscribe(name, "x/1/t") for name in "abc"]
        await await_routing(rig)
        before = (
            {connection.name for connection in rig.live()},
            [rig.seen(name).bridges.logged_reloads for name in "abc"],
        )
        async with at_every_qos(rig, "a", "x/1/t") as sent:
            passing = []
            for topic_filter in OVERLAPPING:
                passing.append(await rig.subscribe("c", topic_filter))
                await rig.converge()
            assert routes(rig, "a") == {"#"}
            for each in passing:
                await rig.leave(each)
            await eventually(lambda: routes(rig, "a") == {"x/1/t"})
        await rig.assert_once("a b c", "x/1/t")
        assert Counter(subscriber.received[message] for subscriber in subscribers for message in sent) == {
            1: 3 * len(sent)
        }
        assert dialling(rig) == ["ab", "ba", "bc", "cb"]
        assert (
            {connection.name for connection in rig.live()},
            [rig.seen(n).bridges.logged_reloads for n in "abc"],
        ) == before
        assert not [
            message.tags for subscriber in subscribers for message in subscriber.latest.values() if message.tags
        ]
        assert {rig.seen(name).discovery.state for name in "abc"} == {TableState.VERIFIED}


async def test_a_new_subscription_waits_for_no_whole_plan_and_the_comparison_follows(rig):
    await add_with_plugin(rig, "a b c", subscribes=["steady"])
    async with rig.running(latency=IN_A_ROW) as daemon:
        await await_routing(rig)
        before, plans, follow = daemon.plans.plan.comparison, [], daemon.plans.follow
        daemon.plans.follow = lambda plan, *rest: plans.append(plan) or follow(plan, *rest)
        await rig.subscribe("c", "new")
        await eventually(lambda: daemon.plans.plan.comparison != before, "the comparison")
        assert [plan.is_amended for plan in plans] == [True, False]
        assert plans[0].connections == plans[1].connections
        await rig.assert_once("a b", "new")


async def test_a_route_that_moves_to_other_links_loses_and_doubles_nothing_and_the_idle_links_go(rig):
    await add_with_plugin(rig, "a b c", subscribes=["x"])
    async with rig.running(latency=IN_A_ROW, tidy={"after": 0.5}):
        subscribers = [await rig.subscribe(name, "x") for name in "abc"]
        await await_routing(rig)
        async with at_every_qos(rig, "a", "x") as from_a, at_every_qos(rig, "c", "x") as from_c:
            await rig.reconfigure(latency={"a": {"b": 50, "c": 1}, "b": {"c": 1}})
            await eventually(lambda: dialling(rig) == ["ac", "bc", "ca", "cb"])
            await rig.converge()
        await rig.assert_once("a b c", "x")
        assert {subscriber.received[message] for subscriber in subscribers for message in from_a + from_c} == {1}
        assert await rig.sessions("a") == {connection.name for connection in rig.live() if "a" in connection.ends}


async def test_a_daemon_that_has_lost_its_state_finds_the_routes_and_disturbs_nothing(rig):
    await add_with_plugin(rig, "a b c")
    async with rig.running(latency=IN_A_ROW, share=[{"filter": "#", "paths": 2}]):
        subscribers = [await rig.subscribe(name, "x") for name in "abc"]
        await await_routing(rig)
        before = {connection.name for connection in rig.live()}
    # The relays run on to the end, and the sandbox finds them by their pid files.
    for number, pid_file in enumerate(list(rig.daemon.store.directory.rglob("*.pid"))):
        pid_file.rename(rig.sandbox.directory / f"relay-{number}.pid")
    shutil.rmtree(rig.daemon.store.directory)
    async with at_every_qos(rig, "a", "x") as sent, rig.running():
        await await_routing(rig)
        assert {connection.name for connection in rig.live()} == before
    await rig.assert_once("a b c", "x")
    assert {subscriber.received[message] for subscriber in subscribers for message in sent} == {1}


async def test_routes_outlast_a_restart_and_a_crash_with_no_daemon(rig):
    await add_with_plugin(rig, "a b c", subscribes=["x"])
    async with rig.running(latency=IN_A_ROW):
        await await_routing(rig)
    subscribers = [await rig.subscribe(name, "x") for name in "ac"]
    async with Streams(rig, "a c", "x") as streams:
        await streams.flow_for(20)
        await restart(rig, "b")
        await streams.flow_for(20)
    await streams.assert_none_lost(*subscribers, most_copies=1)
    await restart(rig, "b", kill=True)
    await rig.assert_once("a c", "x")


async def test_routes_that_a_crash_brings_back_go_with_their_connection(rig):
    await add_with_plugin(rig, "a b", subscribes=["x"])
    async with rig.running(share=["x", "old/#"], tidy={"after": 0.5}, linger=0):
        leaving = await rig.subscribe("b", "old")
        await await_routing(rig)
        await restart(rig, "a")  # which saves the link's subscriptions
        await rig.leave(leaving)
        await eventually(lambda: rig.seen("a").connected and routes(rig, "a") == {"x"})
        await rig.converge()
        (before,) = (connection for connection in rig.live() if "a" in connection.sources)
        await restart(rig, "a", kill=True)
        await eventually(lambda: len(rig.live()) == 2 and before.name not in names_of(rig.live()))
        await rig.converge()
        await rig.assert_not_routed("a", "old", "b", then="x")


@pytest.mark.parametrize(
    ("entry", "connections", "most_copies"),
    [({}, 6, 5), ({"apply": {"mode": "relay"}, "datacenter": "one"}, 3, 3)],
    ids=["fences", "relays"],
)
async def test_no_message_circles_when_the_plugin_is_missing_from_any_or_all_brokers(
    rig, entry, connections, most_copies
):
    """Each broker has its own copy, and one by each of two paths. Toward a fence, a sender sends it twice."""
    await add_with_plugin(rig, "a b c", subscribes=["x"], **entry)
    async with rig.running(share=[{"filter": "#", "paths": 2}]):
        await await_routing(rig)
        probes = {connection.probe_topic: connection.ends for connection in rig.live()}
    assert len(probes) == connections
    for name in "abc":
        await restart(rig, name, plugin=False)
        clients = {each: Durable(rig.brokers[each].address, f"{each} after {name}") for each in "abc"}
        try:
            for each, topic_filter in itertools.product(clients.values(), ("x", *probes)):
                await each.subscribe(topic_filter)
            await flush(clients, probes, rounds=1)
            for source, client in clients.items():
                client.publish("x", source.encode())
            await flush(clients, probes, rounds=8)  # in which a message that circles would come round twice
            copies = [client.received["x", source.encode()] for client in clients.values() for source in "abc"]
            assert 1 <= max(copies) <= most_copies, copies
        finally:
            for client in clients.values():
                await client.close()


async def flush(clients, probes, rounds):
    def has_crossed(source, target, *message):
        clients[source].publish(*message)
        return clients[target].received[message]

    for _, (topic, ends) in itertools.product(range(rounds), probes.items()):
        for way in (ends, ends[::-1]):
            await eventually(functools.partial(has_crossed, *way, topic, b"%d" % next(PROBES)), "a probe")


async def test_routing_is_turned_on_and_off_under_traffic_with_nothing_lost(rig):
    await add_with_plugin(rig, "a b c", subscribes=["x"])
    subscribers = [await rig.subscribe(name, "x") for name in "abc"]
    async with rig.running(plugin={"routing": False}):
        await rig.converge()
        # What is on its way when the stamps begin has none, so that handover doubles as a plain one does.
        for routing, most_copies in ((True, 3), (False, 1)):
            async with Streams(rig, "a b c", "x", rate=20) as streams:
                await streams.flow_for(20)
                await rig.reconfigure(plugin={"routing": routing})
                await eventually(lambda routing=routing: {connection.routed for connection in rig.live()} == {routing})
                await rig.converge()
            await streams.assert_none_lost(*subscribers, most_copies=most_copies)
            await rig.await_metric("plugin_stamping", dict.fromkeys("abc", float(routing)))
        await rig.assert_once("a b c", "x")
