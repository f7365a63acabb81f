"""A connection's queues lie under its name, and outlast its relay and its content."""

from dataclasses import replace
from functools import partial

import pytest

from bridges.address import Address
from bridges.connection import Connection, Mode, Protocol
from bridges.mosquitto.generated.config import relay_file
from bridges.mosquitto.generated.readback import ConfigError, read_connections
from bridges.mqtt.client import connect
from bridges.mqtt.sessions import stage
from orchestrator.fleet.load import load_fleet
from orchestrator.planning.plan import make_plan
from orchestrator.planning.view import View
from tests.bridges.hosts import bridge, driver_for, relay_pids
from tests.support.rig import eventually

OUTGOING, INCOMING = ("$own/+", "t/+/x"), ("$own/#", "t/#")
PROTOCOLS = {"2.0": Protocol.V311_DURABLE, "2.1": Protocol.V5_DURABLE}


async def probe(rig, connection, source, target):
    """Returns once all that was queued before it has crossed."""
    probes = await rig.subscribe(target, connection.probe_topic)
    sent = await rig.publish(source, connection.probe_topic)
    await eventually(lambda: probes.received[sent], "the probe's arrival")


async def relay_with_a_queue(rig, version):
    """It has been stopped in a cut, with one retained message of a's in its own queue."""
    await rig.add("a b", version, wan=True)
    connection = bridge(rig, protocol=PROTOCOLS[version], mode=Mode.RELAY, generation=2).carrying(OUTGOING, INCOMING)
    connection = replace(connection, peer_address=Address.parse(rig.entries["b"]["address"]))
    for end in "ab":
        await stage(connection, end, partial(connect, rig.brokers[end].address))
    driver, stored = driver_for(rig, "a"), await rig.subscribe("a", "$bridgewright/relay/+/retained messages/count")
    rig.wan.cut("a", "b")
    await driver.start_relay(connection)
    await eventually(lambda: stored.latest)
    counts = len(stored.received)
    await rig.retain("a", "t/1/x", b"in the relay")
    await eventually(lambda: len(stored.received) > counts)
    await rig.retain("a", "t/2/x", b"behind it")
    await driver.stop_relay(connection, keep_queue=True)
    rig.wan.heal("a", "b")
    return driver, connection


async def test_an_emptying_relay_delivers_each_queue_once_and_retains_nothing(rig, version):
    driver, connection = await relay_with_a_queue(rig, version)
    assert (await driver.revive_relays(), await driver.installed(), relay_pids(rig)) == ([], [], [])
    for end in "ab":
        await rig.retain(end, f"$own/{end}", b"in a session")
        async with connect(rig.brokers[end].address, connection.name, hold_seconds=60) as session:
            await session.unsubscribe(*connection.leaving(end))
        await rig.retain(end, "t/1/x", b"newer")
    own = {end: await rig.subscribe(end, "$own/#") for end in "ab"}
    on_b = await rig.subscribe("b", "t/#")

    await driver.start_relay(connection.emptying())
    assert await driver.installed() == [connection.emptying()]
    for source, target in ("ab", "ba") * 2:
        await probe(rig, connection, source, target)
    for end in "ab":
        assert own[end].received == {("$own/a", b"in a session"): 1, ("$own/b", b"in a session"): 1}
        assert await rig.stored(end, "t/1/x") == b"newer"
    assert on_b.received["t/1/x", b"in the relay"] == on_b.received["t/1/x", b"newer"] == 1
    assert on_b.received["t/2/x", b"behind it"]


async def test_an_emptying_relay_ends_the_subscriptions_that_its_sessions_still_have(rig, version):
    driver, connection = await relay_with_a_queue(rig, version)
    await driver.start_relay(connection.emptying().emptying())
    for source, target in ("ab", "ba"):
        await probe(rig, connection, source, target)
    for source, target in ("ab", "ba"):
        for topic in ("t/3/x", "$own/x"):
            seen, unwanted = await rig.subscribe(target, topic), await rig.publish(source, topic)
            await probe(rig, connection, source, target)
            assert not seen.received[unwanted]


async def test_a_plain_stop_deletes_a_kept_queue(rig):
    driver, connection = await relay_with_a_queue(rig, "2.1")
    assert list(rig.sandbox.directory.glob("state/**/mosquitto.db"))
    await driver.stop_relay(connection)
    assert not list(rig.sandbox.directory.glob("state/**/mosquitto.db"))


@pytest.mark.parametrize("edit", [("t/#", "u/#"), ("1883", "1884"), ('["', "["), ("# Digest", "# ")])
def test_a_config_under_another_name_reads_back_and_still_shows_an_edit(edit):
    address = Address("b", 1883)
    emptying = Connection("a", "b", address, ("$x y/z",), ("t/#",), Protocol.V5_DURABLE, Mode.RELOAD).emptying()
    text = relay_file(emptying, address, "nobody", {})
    assert read_connections(text, Mode.RELAY) == [emptying]
    with pytest.raises(ConfigError):
        read_connections(text.replace(*edit), Mode.RELAY)


async def test_the_planner_gives_no_name_that_is_taken_and_keeps_the_one_that_it_gave(rig):
    await rig.add("a b", start=False, subscribes=["t/#"])
    fleet, taken = load_fleet(rig.write_fleet()), frozenset()
    for _ in range(4):
        (connection,) = make_plan(fleet, View(taken=taken)).connections
        assert connection.name not in taken
        assert make_plan(fleet, View(live=(connection,))).connections == [connection]
        taken |= {connection.name}
