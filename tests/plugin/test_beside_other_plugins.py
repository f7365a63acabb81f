"""A fleet that the plugin routes, on brokers with Mosquitto's own plugins and less usual settings."""

import asyncio
import json
import re
from collections import Counter, defaultdict

import pytest

from bridges.plugin.build import LIBRARY_NAME
from bridges.plugin.routing_table import DELETIONS_TOPIC, STAMP
from tests.plugin import alone
from tests.plugin.alone import LINK, OTHER_LINK, from_afar, plain, unwrapped
from tests.support.durable import Durable
from tests.support.outside import command
from tests.support.plugin import add_with_plugin, await_routing, install, restart
from tests.support.rig import LINES, eventually
from tests.support.secure import password_line

bench = alone.bench
BIRTHS = "spBv1.0/group/NBIRTH/node", "spBv1.0/group/DBIRTH/node/device"


class Subscriber(Durable):
    """Counts copies by packet id. With SQLite persistence, a broker sends a packet again without marking it as such."""

    def __init__(self, *arguments):
        self.ids = defaultdict(set)
        super().__init__(*arguments)

    def _on_message(self, packet):
        self.ids[packet.topic, packet.payload].add(packet.mid)
        super()._on_message(packet)


def library(rig, name):
    return next(rig.programs("2.1").parents[1].rglob(f"mosquitto_{name}.so"))


async def sqlite_persistence(rig, name):
    others = (line for line in LINES if not line.startswith("persistence "))
    return *others, f"plugin {library(rig, 'persist_sqlite')}", f"plugin_opt_db_file {rig.sandbox.directory}/{name}.db"


async def dynamic_security(rig, name):
    """With nothing allowed but the role that `acl` prints."""
    (fleet := rig.sandbox.directory / "other.yaml").write_text(
        "share: [x/#, spBv1.0/#]\nbrokers: {a: {datacenter: a, address: a}}"
    )
    role = json.loads((await command("acl", fleet, "--dynamic-security")).stdout)
    nothing = dict.fromkeys(["publishClientSend", "publishClientReceive", "subscribe", "unsubscribe"], False)
    group = {"groupname": "all", "roles": [{"rolename": role["rolename"]}]}
    content = {"defaultACLAccess": nothing, "clients": [], "roles": [role], "groups": [group], "anonymousGroup": "all"}
    (rules := rig.sandbox.directory / f"{name}.json").write_text(json.dumps(content))
    return *LINES, f"plugin {library(rig, 'dynamic_security')}", f"plugin_opt_config_file {rules}"


async def sparkplug(rig, name):
    return *LINES, f"plugin {library(rig, 'sparkplug_aware')}"


async def acl_file(rig, name):
    (rules := rig.sandbox.directory / f"{name}.acl").write_text(
        "".join(f"topic readwrite {each}\n" for each in ("x/#", "spBv1.0/#", "$bridgewright/#", "$SYS/#"))
    )
    return *LINES, f"plugin {library(rig, 'acl_file')}", f"plugin_opt_acl_file {rules}"


async def password_file(rig, name):
    (passwords := rig.sandbox.directory / f"{name}.passwords").write_text(password_line("known", "known"))
    return *LINES, f"plugin {library(rig, 'password_file')}", f"plugin_opt_password_file {passwords}"


async def qos_settings(rig, name):
    return *LINES, "upgrade_outgoing_qos true", "queue_qos0_messages true", "allow_duplicate_messages false"


@pytest.mark.slow
@pytest.mark.parametrize("lines", [sqlite_persistence, dynamic_security, sparkplug, qos_settings])
async def test_messages_arrive_once_through_a_restart_of_each_broker(rig, lines):
    for name in "ab":
        await add_with_plugin(rig, name, lines=await lines(rig, name), subscribes=["x/#"])
    clients = [Subscriber(rig.brokers[name].address, f"on {name}") for name in "ab"]

    async def publish():
        """At QoS 2, so that the clients double nothing themselves."""
        for number in range(100_000):
            for index, client in enumerate(clients):
                client.publish(f"x/{index}", b"%d" % number, qos=2)
            await asyncio.sleep(0.02)

    try:
        for client in clients:
            await client.subscribe("x/#")
        async with rig.running(share=["x/#"]):
            await await_routing(rig)
            publishing = asyncio.create_task(publish())
            for name in "ab":
                connects = rig.seen(name).connects
                await restart(rig, name)
                await eventually(lambda name=name, before=connects: rig.seen(name).connects > before)
                await eventually(lambda: not any(rig.outages.suspects))
                await rig.converge()
            publishing.cancel()
            due = [(client, message) for source in clients for message in source.acknowledged for client in clients]
            await eventually(lambda: all(each.received[message] for each, message in due))
            assert Counter(len(each.ids[message]) for each, message in due) == {1: len(due)}
            assert len(due) > 100
    finally:
        for client in clients:
            await client.close()


async def add_beside(rig, name, lines, place, **options):
    """Mosquitto calls its plugins in the table of its config, and reads an `include_dir` in that of the alphabet."""
    own = [line for line in await lines(rig, name) if line.startswith("plugin")]
    others = [line for line in await lines(rig, name) if line not in own]
    await rig.add(name, "2.1", start=False, lines=others, **options)
    install(broker := rig.brokers[name])
    (broker.include_dir / f"{place}.conf").write_text("".join(f"{line}\n" for line in own))
    await broker.start()
    loaded = re.findall(r"Loading plugin: (.*)", broker.log.read_text())
    assert [LIBRARY_NAME in each for each in loaded] == [place == "z-last", place == "a-first"]


@pytest.mark.parametrize("place", ["a-first", "z-last"])
@pytest.mark.parametrize("lines", [sqlite_persistence, dynamic_security, sparkplug, acl_file, password_file])
async def test_each_plugin_of_mosquittos_does_its_work_before_or_after_ours(rig, bench, lines, place):
    await add_beside(rig, "a", lines, place)
    await bench.connect_all()
    await bench.send_table()
    client = await bench.connect("client", "x/#", "spBv1.0/#", "denied", "$sparkplug/#")
    for topic in ("x/1", *BIRTHS, "spBv1.0/group/NDATA/node"):
        client.got.clear()
        own = await bench.stamped(plain(topic, b"own"))
        far = own._replace(payload=b"far") if topic in BIRTHS else from_afar(plain(topic, b"far"))
        for link in (LINK, OTHER_LINK):
            await bench.send(link, own, far)
        assert [(each.payload, each.tags) for each in client.got if each.topic == topic] == [(b"own", []), (b"far", [])]
        assert any(each.topic.startswith("$sparkplug/") for each in client.got) == (
            lines is sparkplug and topic in BIRTHS
        )

    await bench.stamped(plain("x/kept", b"newer", retained=True))
    got = await bench.send(LINK, from_afar(plain("x/kept", b"older", retained=True), 1))
    assert [each.payload for each in got["client"]] == [b"older", b"newer"]
    assert unwrapped((await bench.leave_will(plain("x/will")))[LINK][0]).tags
    assert await bench.is_delivered(from_afar(plain("denied"))) == (lines not in (dynamic_security, acl_file))
    assert (await bench.connect("stranger", user="unknown")).reading.done() == (
        lines in (dynamic_security, password_file)
    )
    await bench.restart()
    assert [each.payload for each in (await bench.connect("late", "x/kept")).got] == [b"newer"]


async def test_the_daemon_is_given_no_clock_to_put_on_a_birth(bench):
    await bench.start()
    await bench.send("publisher", plain(BIRTHS[0], retained=True), plain(BIRTHS[1], b"", retained=True))
    copier = await bench.connect(name := "bridgewright:copier:1", "spBv1.0/#")
    await bench.send(name, plain(DELETIONS_TOPIC, BIRTHS[1].encode()))
    assert [(each.payload, each.tags) for each in copier.got] == [(b"1", []), (b"0\n", [])]


async def test_a_birth_that_an_older_plugin_has_stamped_keeps_that_stamp_and_arrives_once(bench):
    await bench.start()
    (passed_on,) = (await bench.send(LINK, stamped := from_afar(plain(BIRTHS[0]))))[OTHER_LINK]
    assert dict(passed_on.tags)[STAMP] == dict(stamped.tags)[STAMP]
    assert not await bench.is_delivered(plain(BIRTHS[0]), OTHER_LINK)


async def test_a_birth_reaches_each_sparkplug_aware_broker_once_by_two_paths(rig):
    for name, place in zip("abc", ("z-last", "a-first", "z-last"), strict=True):
        await add_beside(rig, name, sparkplug, place)
    async with rig.running(share=[{"filter": "spBv1.0/#", "paths": 2}]):
        for name in "abc":
            await rig.subscribe(name, "spBv1.0/#")
        await await_routing(rig)
        await rig.assert_once("a b c", *BIRTHS)
        assert all([await rig.stored(name, f"$sparkplug/certificates/{topic}") for name in "abc" for topic in BIRTHS])
