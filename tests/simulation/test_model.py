"""Each script runs against real Mosquitto and against the model. Both must show what the test states."""

import asyncio
import contextlib
import itertools
import re
from dataclasses import replace

from bridges.connection import DROPPED, RELAY_DROPS_TOPIC, STATE_TOPIC, Connection, Mode, Protocol, Tuning
from bridges.drivers.dumping import take_dump
from bridges.mosquitto import loglines
from bridges.mosquitto.loglines import Connected, Disconnected, Expired, Reloaded, Subscribed, TakenOver, Unsubscribed
from bridges.mqtt.protocol import MqttError
from tests.simulation.model import clock
from tests.simulation.model.benches import ModelBench, RealBench

PATIENCE = 30
UPTIME, VERSION = "$SYS/broker/uptime", "$SYS/broker/version"
COUNT, SHARED_COUNT = "$SYS/broker/subscriptions/count", "$SYS/broker/shared_subscriptions/count"


def shows(both=None, *, on_2_0=None, on_2_1=None):
    """Makes a test of a script. A version for which nothing is stated is left out."""
    expected = {version: each for version, each in (("2.0", on_2_0 or both), ("2.1", on_2_1 or both)) if each}

    def make_test(script):
        async def observe(make_bench, *arguments):
            bench = make_bench(*arguments)
            async with bench.exits:
                return await script(bench)

        async def observe_real(programs):
            # Side by side, for most of the time is spent waiting for a broker's next second.
            async with asyncio.TaskGroup() as tasks:
                runs = {each: tasks.create_task(observe(RealBench, each, programs[each])) for each in expected}
            return {version: run.result() for version, run in runs.items()}

        def test(programs):
            model = {version: clock.run(observe(ModelBench, version)) for version in expected}
            real = asyncio.run(observe_real({version: programs(version) for version in expected}))
            assert real == expected
            assert model == expected

        test.__doc__ = script.__doc__
        return test

    return make_test


async def until(condition):
    async with asyncio.timeout(PATIENCE):
        while not condition():
            await asyncio.sleep(0.01)


class Watcher:
    """A client that keeps all that it gets."""

    def __init__(self):
        self.messages, self.session = [], None

    def payloads(self, topic):
        return [message.payload.decode() for message in self.messages if message.topic == topic]

    def states(self, name):
        """Without repeats, whose number depends on how many dials failed."""
        return "".join(state for state, _ in itertools.groupby(self.payloads(STATE_TOPIC.format(name))))

    def zeros(self, name):
        return self.payloads(STATE_TOPIC.format(name)).count("0")

    def lines(self):
        found = [message for message in self.messages if message.topic.startswith(loglines.LOG_ROOT)]
        return [event for each in found if (event := loglines.parse(each.topic, each.payload, 1))]

    async def sees(self, topic, payload):
        await until(lambda: payload in self.payloads(topic))

    async def sees_state(self, name, state):
        await until(lambda: self.states(name).endswith(state))

    async def sees_another_0(self, name):
        zeros = self.zeros(name)
        await until(lambda: self.zeros(name) > zeros)

    async def publish(self, topic, *payloads, retain=False):
        for payload in payloads:
            await self.session.publish(topic, payload.encode(), retain=retain)

    async def settle(self):
        await self.session.ping()
        await self.session.ping()


async def watch(bench, name, *filters, client_id="watcher"):
    watcher = Watcher()
    watcher.session = await bench.exits.enter_async_context(bench.connect(name)(client_id, watcher.messages.append))
    await watcher.session.subscribe(*filters)
    await watcher.session.ping()
    return watcher


async def pair(bench, *lines):
    """Brokers a and b, and a watcher on each."""
    for name in "ab":
        await bench.add(name, *lines)
    return [await watch(bench, name, "t/#", STATE_TOPIC.format("+"), RELAY_DROPS_TOPIC.format("+")) for name in "ab"]


def connection(bench, outgoing=(), incoming=(), *, mode=None, **more):
    """From a to b, as the daemon would make it for this version."""
    usual = (Protocol.V5_DURABLE, Mode.RELOAD) if bench.version == "2.1" else (Protocol.V311_DURABLE, Mode.RELAY)
    return Connection("a", "b", bench.address("b"), outgoing, incoming, usual[0], mode or usual[1], **more)


async def reload(bench, watcher):
    await bench.driver("a").reload()
    await watcher.settle()


async def start(bench, owner, *connections):
    if connections[0].mode is Mode.RELAY:
        for connection in connections:
            await bench.driver("a").start_relay(connection)
    else:
        await bench.driver("a").write_bridges(connections)
        await reload(bench, owner)


async def stop(bench, owner, only):
    if only.mode is Mode.RELAY:
        await bench.driver("a").stop_relay(only)
    else:
        await bench.driver("a").write_bridges([])
        await reload(bench, owner)


async def works(link, a, b):
    """Returns once probes have crossed both ways, and so has all that was queued before them."""
    for source, target in ((a, b), (b, a)):
        await target.session.subscribe(link.probe_topic)
        token = f"{len(a.messages)} {len(b.messages)} {source is a}"
        async with asyncio.timeout(PATIENCE):
            while token not in target.payloads(link.probe_topic):
                await source.publish(link.probe_topic, token)
                await asyncio.sleep(0.05)


async def subscriptions(bench, name, watcher):
    """By the broker's dump, without the watcher's own."""
    await watcher.session.subscribe("$marker")
    found = await take_dump(bench.driver(name), "$marker", (), watcher.settle)
    await watcher.session.unsubscribe("$marker")
    return sorted(subscription for subscription in found.subscriptions if subscription[0] != "watcher"), sorted(
        found.shared
    )


def handwritten(bench, name, *topics):
    lines = [f"connection {name}", f"address {bench.address('b')}", f"remote_clientid {name}", "restart_timeout 1 1"]
    return "\n".join([*lines, *(f"topic {topic}" for topic in topics)]) + "\n"


def _lines(address, takeover, resumed):
    def connected(client_id, clean):
        return Connected(client_id, "host:port", clean=clean, mqtt5=True)

    def disconnected(client_id):
        return Disconnected((client_id,), address, refused=False)

    return [
        connected("one", True),
        Subscribed((("one", "x/+"),)),
        Unsubscribed((("one", "never"),)),
        takeover,
        connected("one", True),
        disconnected("one"),
        connected("held", False),
        disconnected("held"),
        *resumed,
        connected("held", False),
        disconnected("held"),
        Expired("held"),
        Reloaded(),
    ]


@shows(
    on_2_0=_lines(None, TakenOver("one"), []),
    on_2_1=_lines(
        "host:port", Disconnected(("one",), "host:port", False), [Disconnected(("held",), "host:port", False)]
    ),
)
async def test_log_lines(bench):
    await bench.add("a")
    watcher, connect = await watch(bench, "a", f"{loglines.LOG_ROOT}#"), bench.connect("a")
    watcher.messages.clear()

    async def disconnects():
        await until(lambda: not isinstance(watcher.lines()[-1], Connected))

    async with connect("one") as first:
        await first.subscribe("x/+")
        await first.unsubscribe("never")
        async with connect("one"):
            await until(lambda: not first.is_open)
            await watcher.settle()
    await disconnects()
    for seconds in (60, 1):
        async with connect("held", hold_seconds=seconds):
            await watcher.settle()
        await disconnects()
    await until(lambda: Expired("held") in watcher.lines())
    await reload(bench, watcher)
    return list(map(without_port, watcher.lines()))


def without_port(event):
    """The address of a disconnect could also be the end of the client's id. That reading is left out."""
    if isinstance(event, Disconnected):
        event = replace(event, clients=event.clients[:1])
    if getattr(event, "address", None):
        return replace(event, address=re.sub(r"^[\d.]+:\d+$", "host:port", event.address))
    return event


@shows(
    {
        "tick": [UPTIME, COUNT, SHARED_COUNT],
        "counts": ["8", "1"],
        "unchanged": [],
        "dump": ([("held", "$x/#"), ("held", "/a//+"), ("held", "tr/"), ("held", "x/#")], ["s/#"]),
        "version": True,
    }
)
async def test_counts_and_dump(bench):
    await bench.add("a")
    watcher = await watch(bench, "a", UPTIME, COUNT, SHARED_COUNT, VERSION)
    async with bench.connect("a")("held", hold_seconds=60) as session:
        await session.subscribe("x/#", "/a//+", "tr/", "$x/#", "$share/g/s/#")
    await watcher.sees(SHARED_COUNT, "1")
    seen = 1 + [message[:2] for message in watcher.messages].index((SHARED_COUNT, b"1"))
    tick = [message.topic for message in watcher.messages[seen - 3 : seen]]
    await until(lambda: len(watcher.messages) > seen)
    await watcher.settle()
    return {
        "tick": tick,
        "counts": [watcher.payloads(topic)[-1] for topic in (COUNT, SHARED_COUNT)],
        "unchanged": [message.topic for message in watcher.messages[seen:] if message.topic != UPTIME],
        "dump": await subscriptions(bench, "a", watcher),
        "version": watcher.payloads(VERSION)[0].startswith(f"mosquitto version {bench.version}."),
    }


@shows(
    # A relay that is killed cannot pass on the state of its bridge to the peer.
    on_2_0={"owner": "101", "near": "10", "peer": "1010"},
    # The peer never learns that a bridge was removed.
    on_2_1={"owner": "01010", "near": "", "peer": "101"},
)
async def test_state_topics_over_start_cut_and_stop(bench):
    """On 2.0 the connection is a relay."""
    a, b = await pair(bench)
    link = connection(bench, ("t/out",), ("t/in",))
    await start(bench, a, link)
    await works(link, a, b)
    bench.network.cut("a", "b")
    for each in (a, b):
        await each.sees_state(link.name, "10")
    bench.network.heal("a", "b")
    await works(link, a, b)
    await b.session.subscribe(f"{loglines.LOG_ROOT}N")
    await stop(bench, a, link)
    await (a.sees_state(link.name + ":near", "0") if link.mode is Mode.RELAY else a.sees_state(link.name, "0"))
    await until(lambda: any(isinstance(line, Disconnected) for line in b.lines()))
    await b.settle()
    owner = a.states(link.name)
    # Whether a relay's first 0 is passed on depends on which of its bridges connects first.
    return {
        "owner": owner.lstrip("0") if link.mode is Mode.RELAY else owner,
        "near": a.states(link.name + ":near"),
        "peer": b.states(link.name),
    }


@shows({"at a": ["from b"], "at b": ["from a"], "after": ["1", "2"]})
async def test_a_bridge_adopts_staged_sessions(bench):
    a, b = await pair(bench)
    link = connection(bench, ("t/out",), ("t/in",))
    for name, source in (("a", a), ("b", b)):
        async with bench.connect(name)(link.name, hold_seconds=60) as session:
            await session.subscribe(*link.leaving(name), link.probe_topic, retained=False, echo=False)
            await source.publish(*link.leaving(name), f"from {name}")
        await source.settle()
    await start(bench, a, link)
    await works(link, a, b)
    seen = {"at a": a.payloads("t/in"), "at b": b.payloads("t/out")}
    await a.publish("t/out", "1", "2")
    await works(link, a, b)
    return seen | {"after": b.payloads("t/out")[1:]}


@shows(on_2_1=[[4, 5, 6, 7], [4, 5], [5], []])
async def test_a_reload_skips_removals(bench):
    a, _ = await pair(bench)
    links = sorted((connection(bench, (), (f"t/{each}",)) for each in range(8)), key=lambda link: link.name)
    await start(bench, a, *links)
    await until(lambda: all(a.states(link.name).endswith("1") for link in links))
    await bench.driver("a").write_bridges([])
    left = []
    for _ in range(4):
        await reload(bench, a)
        left.append([index for index, link in enumerate(links) if a.states(link.name).endswith("1")])
    return left


@shows(on_2_0=[[], ["t/new"]], on_2_1=[["t/old"], ["t/new"]])
async def test_a_reload_matches_bridges_by_name_or_ignores_them(bench):
    a, _ = await pair(bench)

    async def carried(watcher):
        return [topic_filter for _, topic_filter in (await subscriptions(bench, "a", watcher))[0]]

    bench.write("a", handwritten(bench, "hand", "t/old out 1"))
    await reload(bench, a)
    if bench.version == "2.1":
        await a.sees_state("hand", "1")
    bench.write("a", handwritten(bench, "hand", "t/new out 1"))
    await reload(bench, a)
    reloaded = await carried(a)
    await bench.stop("a")
    await bench.start("a")
    a = await watch(bench, "a", STATE_TOPIC.format("+"))
    await a.sees_state("hand", "1")
    return [reloaded, await carried(a)]


@shows(on_2_1={"no reload": ["1", "2"], "reload before": [], "reload while down": []})
async def test_a_reload_costs_a_bridge_its_queue(bench):
    a, b = await pair(bench)
    link, arrived = connection(bench, ("t/#",)), {}
    await start(bench, a, link)
    await works(link, a, b)
    for case in ("no reload", "reload before", "reload while down"):
        if case == "reload before":
            await reload(bench, a)
            # These are in flight, and so in the queue, when the link goes.
            bench.network.silence("a", "b")
            await a.publish(f"t/{case}", "1", "2")
        bench.network.cut("a", "b")
        await a.sees_state(link.name, "0")
        if case != "reload before":
            await a.publish(f"t/{case}", "1", "2")
        if case == "reload while down":
            await reload(bench, a)
            await a.sees_another_0(link.name)  # in case the reload met a dial, which must not be let through
        bench.network.heal("a", "b")
        await works(link, a, b)
        arrived[case] = b.payloads(f"t/{case}")
    return arrived


@shows(on_2_0={"pushed": 0, "pulled": 1}, on_2_1={"pushed": "once for each dial, and 1 more", "pulled": 1})
async def test_a_bridge_replays_retained_values_at_each_dial_and_each_connect_and_a_relay_does_not(bench):
    a, b = await pair(bench)
    link = connection(bench, ("t/out",), ("t/in",))
    await start(bench, a, link)
    await works(link, a, b)
    await a.publish("t/out", "stored", retain=True)
    await b.publish("t/in", "stored", retain=True)
    await works(link, a, b)
    pushed, pulled, zeros = len(b.payloads("t/out")), len(a.payloads("t/in")), a.zeros(link.name)
    bench.network.cut("a", "b")
    await a.sees_state(link.name, "10")
    await a.sees_another_0(link.name)
    bench.network.heal("a", "b")
    await works(link, a, b)
    dials = a.zeros(link.name) - zeros  # a dial follows each 0
    replays = len(b.payloads("t/out")) - pushed
    return {
        "pushed": replays and f"once for each dial, and {replays - dials} more",
        "pulled": len(a.payloads("t/in")) - pulled,
    }


@shows({"closed": ["here", ""], "taken over": ["here", ""], "stopped": [], "killed": ["saved"], "errors": 2})
async def test_wills_and_persistence(bench):
    await bench.add("a")
    watcher, connect, errors = await watch(bench, "a", "t/#"), bench.connect("a"), 0
    async with connect("one", delete_on_close="t/closed") as session:
        await session.publish("t/closed", b"here", retain=True)
    await watcher.sees("t/closed", "")
    async with connect("one", delete_on_close="t/taken") as session:
        await session.publish("t/taken", b"here", retain=True)
        async with connect("one"):
            await watcher.sees("t/taken", "")
    async with connect("two", delete_on_close="t/stopped") as session:
        await session.publish("t/stopped", b"here", retain=True)
        await session.publish("t/kept", b"saved", retain=True)
        await session.publish(STATE_TOPIC.format("x"), b"1", retain=True)
        await bench.stop("a")
        for attempt in (session.closed(), bench.exits.enter_async_context(connect("three"))):
            try:
                await attempt
            except MqttError:
                errors += 1
    await bench.start("a")
    stopped = await watch(bench, "a", "t/stopped", STATE_TOPIC.format("+"))
    await stopped.publish("t/kept", "not saved", retain=True)
    await bench.stop("a", kill=True)
    await bench.start("a")
    return {
        "closed": watcher.payloads("t/closed"),
        "taken over": watcher.payloads("t/taken"),
        "stopped": [message.topic for message in stopped.messages],
        "killed": (await watch(bench, "a", "t/kept")).payloads("t/kept"),
        "errors": errors,
    }


@shows({"kept": ["0", "1", "2"], "dropped": "2"})
async def test_a_full_queue_drops_the_newest_and_holds_no_qos_0(bench):
    await bench.add("a", "max_queued_messages 3")
    watcher, connect = await watch(bench, "a", DROPPED, f"{loglines.LOG_ROOT}N"), bench.connect("a")
    link = Connection("b", "a", bench.address("a"), (), ("t/#",), Protocol.V311_DURABLE, Mode.RELAY)
    async with connect(link.name, hold_seconds=60) as session:
        await session.subscribe("t/1")
        await session.subscribe("t/0", qos=0)
    await until(lambda: any(isinstance(event, Disconnected) for event in watcher.lines()))
    await watcher.publish("t/0", "at most once")
    await watcher.publish("t/1", *"01234")
    await bench.add("b")
    b = await watch(bench, "b", "t/#")
    await bench.driver("b").start_relay(link)
    await works(link, watcher, b)
    await until(lambda: watcher.payloads(DROPPED)[-1:] not in ([], ["0"], ["1"]))
    return {"kept": b.payloads("t/0") + b.payloads("t/1"), "dropped": watcher.payloads(DROPPED)[-1]}


async def survives_reload(bench, watcher):
    """The signal is sent as an operator would, for a driver checks the config first."""
    bench.send_sighup("a")
    with contextlib.suppress(MqttError):
        await watcher.settle()
        return True
    await until(lambda: not bench.is_running("a"))
    return False


@shows(on_2_0={"survives": True}, on_2_1={"survives": False})
async def test_a_reload_without_the_acl_file(bench):
    await bench.add("a", acl=True)
    watcher = await watch(bench, "a", "t")
    bench.remove_acl_file("a")
    return {"survives": await survives_reload(bench, watcher)}


@shows(on_2_0=[True, True], on_2_1=[True, False])
async def test_a_reload_of_a_bad_config_without_and_with_a_bridge(bench):
    a, _ = await pair(bench)
    bench.write("a", "no_such_option 1\n")
    without = await survives_reload(bench, a)
    await bench.stop("a")
    bench.write("a", handwritten(bench, "hand", "t/# out 1"))
    await bench.start("a")
    a = await watch(bench, "a", STATE_TOPIC.format("+"))
    await a.sees_state("hand", "1")
    bench.write("a", "no_such_option 1\n" + handwritten(bench, "hand", "t/# out 1"))
    return [without, await survives_reload(bench, a)]


@shows({"one connection": [1, 1], "two": "many"})
async def test_two_connections_loop(bench):
    a, b = await pair(bench)
    one, other = (connection(bench, ("t/#",), ("t/#",), mode=Mode.RELAY, generation=each) for each in (0, 1))
    await start(bench, a, one)
    await works(one, a, b)
    await a.publish("t/once", "x")
    await works(one, a, b)
    await start(bench, a, other)
    await works(other, a, b)
    await a.publish("t/round", "x")
    await until(lambda: len(b.payloads("t/round")) >= 10)
    await stop(bench, a, other)
    return {"one connection": [len(each.payloads("t/once")) for each in (a, b)], "two": "many"}


@shows(on_2_1=["", "0", "01"])
async def test_a_lazy_bridge_takes_a_message_for_each_step_of_its_dial(bench):
    """The first reaches it only through the subscription of a staged session."""
    a, _ = await pair(bench)
    link = connection(bench, (), ("t/in",))
    async with bench.connect("a")(link.name, hold_seconds=60) as session:
        await session.subscribe(link.probe_topic)
    await a.settle()
    await bench.driver("a").write_bridges([link], on_demand=[link.name])
    await reload(bench, a)
    await a.session.subscribe(UPTIME, retained=False)
    states = []
    for ticks in (1, 2):
        await until(lambda ticks=ticks: len(a.payloads(UPTIME)) >= ticks)
        await a.settle()
        states.append(a.states(link.name))
        await a.publish(link.probe_topic, "")
        await a.sees_state(link.name, "0" if ticks == 1 else "1")
    return [*states, a.states(link.name)]


@shows(on_2_1={"survives": False})
async def test_a_reload_after_a_client_took_the_local_id_of_a_bridge(bench):
    a, b = await pair(bench)
    link = connection(bench, ("t/out",))
    await start(bench, a, link)
    await works(link, a, b)
    async with bench.connect("a")(link.name, hold_seconds=60):
        await a.settle()
    return {"survives": all([await survives_reload(bench, a) for _ in range(3)])}


@shows(on_2_0={"timed out": True, "owner": "1", "peer": "10"}, on_2_1={"timed out": True, "owner": "10", "peer": "10"})
async def test_a_silence_is_noticed_by_keepalive(bench):
    """Mosquitto 2.0.11 does not say that its own bridge is down, and so neither does a relay to its owner."""
    a, b = await pair(bench)
    link = replace(connection(bench, ("t/out",), ("t/in",)), tuning=Tuning(keepalive=5))
    await start(bench, a, link)
    await works(link, a, b)
    await b.session.subscribe(f"{loglines.LOG_ROOT}N")
    bench.network.silence("a", "b")
    # What is to be shown is that nothing comes, by the time at which the bridge has surely given up.
    await asyncio.sleep(2 * link.tuning.keepalive + 1.5)
    await b.sees_state(link.name, "0")
    if bench.version == "2.1":
        await a.sees_state(link.name, "10")
    timed_out = any(
        line.timed_out for line in b.lines() if isinstance(line, Disconnected) and link.name in line.clients
    )
    return {"timed out": timed_out, "owner": a.states(link.name).lstrip("0"), "peer": b.states(link.name)}
