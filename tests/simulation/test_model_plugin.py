"""Each script runs against real Mosquitto with the real plugin, and against the model."""

from dataclasses import replace

from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from bridges.connection import ID_PREFIX, ONE_WAY_GENERATION, ROUTED_GENERATION, STATE_TOPIC, Mode
from bridges.mqtt.message import Message
from bridges.mqtt.sessions import stage
from bridges.plugin.routing_table import (
    BARE,
    DELETIONS_TOPIC,
    IN_FORCE_TOPIC,
    MOVED_TOPIC,
    RECEIVES,
    SENDS,
    STAMP,
    TABLE_TOPIC,
    WRAPPED,
    LinkRoutes,
    RoutingTable,
)
from bridges.plugin.status import STATUS_TOPIC, Status
from orchestrator.observe.broker.claims import HELLO
from tests.simulation.test_model import UPTIME, connection, shows, start, until, watch, works

_FILTERS = ("t/#", f"{BARE}#", f"{WRAPPED}#", IN_FORCE_TOPIC, STATUS_TOPIC, STATE_TOPIC.format("+"))
_SMALL_PACKET = 160  # so that an order takes several parts


async def restart(bench, name, *, plugin=None, kill=False):
    """Returns a new watcher."""
    await bench.stop(name, kill=kill)
    if plugin is not None:
        bench.set_plugin(name, plugin)
    await bench.start(name)
    return await watch(bench, name, *_FILTERS)


async def with_plugin(bench, names):
    for name in names:
        await bench.add(name)
    return [await restart(bench, name, plugin=True) for name in names]


def routed(bench, mode=Mode.RELAY, twin=0):
    return connection(bench, mode=mode, generation=ROUTED_GENERATION + twin)


async def give_order(watcher, links, *routes):
    of_each = LinkRoutes(frozenset(routes), allow=("t/#",), deny=("t/barred",))
    return await give_table(watcher, {link.name: of_each for link in links})


async def give_table(watcher, links):
    order = RoutingTable(2_000_000, qos=1, clocks=True, links=links)
    for part in order.parts(_SMALL_PACKET):
        await watcher.session.publish(TABLE_TOPIC, part)
    await watcher.sees(IN_FORCE_TOPIC, order.text().decode())
    return order


async def joined(bench, *modes):
    """Brokers a and b, with a link in each mode. Each sends the topics under its own name, and under `both`."""
    a, b = await with_plugin(bench, "ab")
    links = [routed(bench, mode, twin) for twin, mode in enumerate(modes)]
    for name, watcher in (("a", a), ("b", b)):
        await give_order(watcher, links, f"t/{name}", "t/both", "t/barred")
    for link in links:
        await start(bench, a, link)
        await works(link, a, b)
    return a, b, *links


def got(watcher):
    found = (message for message in watcher.messages if message.topic.startswith(("t/", BARE, WRAPPED)))
    return [f"{each.topic}={each.payload.decode()}" for each in found if not each.topic.endswith(MOVED_TOPIC)]


async def answer_to_hello(watcher):
    watcher.messages.clear()
    await watcher.publish(HELLO, "")
    await until(lambda: watcher.payloads(IN_FORCE_TOPIC))
    await watcher.settle()
    order, status = (watcher.payloads(topic)[-1].encode() for topic in (IN_FORCE_TOPIC, STATUS_TOPIC))
    return RoutingTable.parse(order), Status.parse(status)


@shows(on_2_1={"a": ["t/a=1", "t/both=3", "t/b=4"], "b": ["t/a=1", "t/both=3", "t/b=4", "t/other=5"], "tags": []})
async def test_two_links_in_a_circle_bring_each_routed_message_once(bench):
    a, b, *links = await joined(bench, Mode.RELAY, Mode.RELOAD)
    for watcher, topic, payload in ((a, "t/a", "1"), (a, "t/both", "3"), (b, "t/b", "4"), (b, "t/other", "5")):
        await watcher.publish(topic, payload)
        for link in links:
            await works(link, a, b)
    return {"a": got(a), "b": got(b), "tags": [tag for each in a.messages + b.messages for tag in each.tags]}


@shows(on_2_1=["t/a=1", "t/a=2"])
async def test_a_bridge_keeps_its_routes_while_its_dials_fail(bench):
    a, b, link = await joined(bench, Mode.RELOAD)
    bench.network.cut("a", "b")
    for payload in "12":
        await a.sees_another_0(link.name)
        await a.publish("t/a", payload)
    bench.network.heal("a", "b")
    await works(link, a, b)
    return got(b)


@shows(on_2_1={"first": True, "held": "4", "after a crash": True, "surplus": True})
async def test_the_order_outlasts_a_crash_and_the_database_then_has_a_surplus(bench):
    (a,) = await with_plugin(bench, "a")
    await bench.add("b")
    seen, link = {"first": (await answer_to_hello(a))[0] == RoutingTable()}, routed(bench)
    await stage(link, "a", bench.connect("a"))
    await give_order(a, [link], "t/old", "t/kept")
    collector = await watch(bench, "a", UPTIME, client_id=f"{ID_PREFIX}collector:1")
    await until(lambda: collector.messages)
    seen["held"] = dict(collector.messages[-1].tags)[STAMP]
    a = await restart(bench, "a")
    order = await give_order(a, [link], "t/kept")
    await until(lambda: bench.has_saved_table("a", order.text()))
    in_force, status = await answer_to_hello(await restart(bench, "a", kill=True))
    return seen | {"after a crash": in_force == order, "surplus": status.surplus == {link.name}}


@shows(on_2_1={"with it": ["t/a=1"], "without it": [f"{BARE}t/a=3"]})
async def test_only_a_plugin_takes_what_a_broker_without_one_sends(bench):
    a, b, link = await joined(bench, Mode.RELAY)
    a = await restart(bench, "a", plugin=False)
    await a.publish("t/a", "1")
    await a.publish("t/barred", "2")
    await works(link, a, b)
    with_it, b = got(b), await restart(bench, "b", plugin=False)
    await a.publish("t/a", "3")
    await works(link, a, b)
    return {"with it": with_it, "without it": got(b)}


@shows(
    on_2_1={
        "with it": (["t/both=1"], 0),
        "a sender without it": ["t/both=2", "t/both=2", "t/other=3"],
        "both without it": [f"{BARE}t/both=4", f"{BARE}t/both=4"],
    }
)
async def test_two_one_way_bridges_echo_nothing_and_their_fences_hold(bench):
    watchers = dict(zip("ab", await with_plugin(bench, "ab"), strict=True))
    one = connection(bench, generation=ONE_WAY_GENERATION, fence=("t/#",))
    other = replace(one, owner="b", peer="a", peer_address=bench.address("a"))
    for own, far in ((one, other), (other, one)):
        links = {
            own.name: LinkRoutes(allow=("t/#",), way=RECEIVES),
            far.name: LinkRoutes(frozenset(["t/both"]), ("t/#",), way=SENDS),
        }
        await give_table(watchers[own.owner], links)
    for link in (one, other):
        await bench.driver(link.owner).write_bridges([link])
        await bench.driver(link.owner).reload()

    async def from_b(*messages):
        for sent in ((), messages):
            for topic, payload in sent:
                await watchers["b"].publish(topic, payload)
            for link in (one, other):
                await works(link, *watchers.values())
        return [arrived for arrived in got(watchers["a"]) if arrived[-1] in dict(messages).values()]

    seen = {
        "with it": (
            await from_b(("t/both", "1"), ("t/other", "0")),
            (await answer_to_hello(watchers["b"]))[1].counts.dropped,
        )
    }
    watchers["b"] = await restart(bench, "b", plugin=False)
    seen["a sender without it"] = await from_b(("t/both", "2"), ("t/other", "3"))
    watchers["a"] = await restart(bench, "a", plugin=False)
    return seen | {"both without it": await from_b(("t/both", "4"))}


@shows(on_2_1=["t/b=1", f"{WRAPPED}t/b=2"])
async def test_a_bridge_in_a_broker_without_the_plugin_unwraps_nothing(bench):
    a, b, link = await joined(bench, Mode.RELOAD)
    await b.publish("t/b", "1")
    await works(link, a, b)
    before, a = got(a), await restart(bench, "a", plugin=False)
    await works(link, a, b)
    await b.publish("t/b", "2")
    await works(link, a, b)
    return before + got(a)


@shows(on_2_1={"a": ["t/both=older", "t/both=newer"], "b": ["t/both=newer", "t/both=older", "t/both=newer"]})
async def test_a_retained_value_that_arrives_after_a_newer_one_is_followed_by_that_again(bench):
    a, b, link = await joined(bench, Mode.RELAY)
    bench.network.cut("a", "b")
    await a.sees_state(link.name, "0")
    await a.publish("t/both", "older", retain=True)
    await b.publish("t/both", "newer", retain=True)
    bench.network.heal("a", "b")
    for _ in ("the values", "the repeat"):
        await works(link, a, b)
    return {"a": got(a), "b": got(b)}


@shows(on_2_1={"before": False, "after": True})
async def test_a_link_brings_a_broker_the_time_of_a_faster_one_and_no_value(bench):
    async def copier_on(name):
        return await watch(bench, name, "t/here", client_id=f"{ID_PREFIX}copier:1")

    async def clock_on_b():
        await b.publish("t/here", "1", retain=True)
        await b.settle()
        copier = await copier_on("b")
        await until(lambda: copier.messages)
        return int(dict(copier.messages[0].tags)[STAMP], 16)

    a, b, link = await joined(bench, Mode.RELAY)
    ahead = await clock_on_b() + 3_600 * 10**6
    seen = {"before": await clock_on_b() > ahead}
    await (await copier_on("a")).session.send(Message("t/there", b"1", True, 1).tagged(STAMP, f"{ahead:x}"))
    await a.settle()
    await works(link, a, b)
    return seen | {"after": await clock_on_b() > ahead}


@shows(on_2_1={"taken": ["t/x=newer"], "deleted": [True, False], "stop": [True, False], "crash": [True, False]})
async def test_a_copier_sees_clocks_and_deletions_which_only_a_clean_stop_saves(bench):
    async def deleted():
        copier = await watch(bench, "a", "t/none", client_id=f"{ID_PREFIX}copier:2")
        await copier.publish(DELETIONS_TOPIC, "t/x\nt/y")
        await until(lambda: copier.payloads(DELETIONS_TOPIC))
        return [each != "0" for each in copier.payloads(DELETIONS_TOPIC)[0].split()]

    (a,) = await with_plugin(bench, "a")
    await give_order(a, [])
    await a.publish("t/x", "first", retain=True)
    copier = await watch(bench, "a", "t/x", client_id=f"{ID_PREFIX}copier:1")
    await until(lambda: copier.messages)
    clock = int(dict(copier.messages[0].tags)[STAMP], 16)
    await a.settle()
    a.messages.clear()
    for payload, ahead in ((b"older", -1), (b"newer", 1), (b"newer", 1)):
        await copier.session.send(Message("t/x", payload, True, 1).tagged(STAMP, f"{clock + ahead:x}"))
    await a.settle()
    seen = {"taken": got(a)}
    await a.publish("t/x", "", retain=True)
    seen["deleted"] = await deleted()
    a = await restart(bench, "a")
    seen["stop"] = await deleted()
    await a.publish("t/y", "", retain=True)
    await restart(bench, "a", kill=True)
    return seen | {"crash": await deleted()}


@shows(on_2_1=["t/a=request", "t/answer=after"])
async def test_a_request_leaves_a_route_for_its_answer(bench):
    a, b, link = await joined(bench, Mode.RELAY)
    await b.publish("t/answer", "before")
    properties = Properties(PacketTypes.PUBLISH)
    properties.ResponseTopic = "t/answer"
    await a.session.send(Message("t/a", b"request", False, 1, properties))
    await b.sees("t/a", "request")
    await b.publish("t/answer", "after")
    await works(link, a, b)
    return got(a)


@shows(on_2_1=["t/x=newer", "t/x=older", "t/x=newer"])
async def test_a_copy_mends_a_value_that_was_overwritten_while_there_were_no_clocks(bench):
    """Plain connections replay stored values, old stamps and all, and the last to arrive stays."""
    (a,) = await with_plugin(bench, "a")
    await give_order(a, [])
    copier = await watch(bench, "a", "t/none", client_id=f"{ID_PREFIX}copier:1")
    newer = Message("t/x", b"newer", True, 1).tagged(STAMP, "2")
    await copier.session.send(newer)
    for part in RoutingTable().parts(_SMALL_PACKET):
        await a.session.publish(TABLE_TOPIC, part)
    await a.publish("t/x", "older", retain=True)
    await give_order(a, [])
    await copier.session.send(newer)
    await a.settle()
    return got(a)
