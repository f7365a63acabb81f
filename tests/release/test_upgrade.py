"""A fleet that runs release 0.1 is upgraded in place, one process at a time, under traffic."""

import re
import time

import pytest

from bridges.mqtt.causes import OLDER_AGENT, remedy_for
from orchestrator.waiting import all_of
from tests.support.commands import COMMAND
from tests.support.containers import TOP
from tests.support.outside import await_route, await_status, has_converged, relays, stop, succeed
from tests.support.release import running_from, unpack_release
from tests.support.rig import eventually
from tests.support.secure import Vault
from tests.support.streams import Streams

VERSIONS = {"hub": "2.1", "a": "2.1", "b": "2.0", "c": "2.1", "d": "2.0"}
WITH_AGENTS = "c", "d"
TUNING = re.compile(r"credentials: \d (\d+) \d+ \d+ \d+ (\d)")


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    return unpack_release(tmp_path_factory.mktemp("upgrade"))


async def commands_of_a_mixed_fleet(rig):
    vault, gateway = Vault(rig.sandbox.directory), rig.sandbox.free_address()
    await all_of(rig.add(name, version) for name, version in VERSIONS.items())
    # The four must dial the hub, so the local driver and the agents each run a bridge and a relay.
    for name in "abcd":
        rig.entries[name]["inbound"] = False
    for name in WITH_AGENTS:
        rig.entries[name]["apply"] = vault.enrol(name)
    # Tidying replaces connections too, and would be mistaken for the renewal.
    fleet_file = rig.write_fleet(agents=vault.agents(gateway), tidy={"after": 3600})
    agents = {name: vault.agent_command(rig.brokers[name], gateway) for name in WITH_AGENTS}
    return {"daemon": [*COMMAND, "run", fleet_file]} | agents


def keepalives_and_generations(rig):
    """By connection, as the bridge files and the running relays have them."""
    files = [*(file for broker in rig.brokers.values() for file in broker.include_dir.glob("*.conf")), *relays(rig)]
    return {
        (int(keepalive), int(generation))
        for file in files
        for keepalive, generation in TUNING.findall(file.read_text())
    }


def is_settled(status):
    everything = [*status["brokers"].values(), *status["links"]]
    return status["state"] == "converged" and len(status["links"]) == 4 and all(part["up"] for part in everything)


async def add_a_route(rig, topic):
    """Between all brokers, so that every driver and agent has a part in it."""
    subscribers = [await rig.subscribe(name, topic) for name in VERSIONS]
    await all_of(await_route(rig, source, topic, subscriber) for source in VERSIONS for subscriber in subscribers)
    await await_status(rig.sandbox.listen, is_settled)
    await rig.assert_once(" ".join(VERSIONS), topic, to=subscribers)
    return subscribers


@pytest.mark.slow
async def test_an_upgrade_in_place_renews_every_connection_and_loses_nothing(rig, release):
    """One agent is upgraded before the daemon, and the other after it. Each is refused in between."""
    commands, listen = await commands_of_a_mixed_fleet(rig), rig.sandbox.listen

    def start(part, tree):
        return rig.spawn(*commands[part], log=f"{part}.log" if tree == TOP else f"{part}-0.1.log", **running_from(tree))

    async def upgrade(part):
        await stop(processes[part])
        processes[part] = start(part, TOP)

    def log_of(part):
        return (rig.sandbox.directory / f"{part}.log").read_text()

    processes = {part: start(part, release) for part in commands}
    await await_status(listen, lambda status: all(broker["up"] for broker in status["brokers"].values()))
    subscribers = await add_a_route(rig, "steady")
    assert (keepalives_and_generations(rig), len(relays(rig))) == ({(5, 0)}, 2)

    async with Streams(rig, " ".join(VERSIONS), "steady", rate=20) as streams:
        await upgrade("c")
        await eventually(lambda: "upgrade Bridgewright there, and restart the daemon" in log_of("c"))
        await streams.flow_for(50)
        await upgrade("daemon")
        status = await await_status(listen, lambda status: OLDER_AGENT in str(status["attention"]))
        assert remedy_for(OLDER_AGENT) in [item["remedy"] for item in status["attention"]]
        assert f"d: {OLDER_AGENT}. {remedy_for(OLDER_AGENT)}" in log_of("daemon")
        await await_status(listen, lambda status: status["brokers"]["c"]["up"])
        since = time.monotonic()
        await eventually(lambda: all(streams.is_flowing("d", subscriber, since) for subscriber in subscribers))
        await upgrade("d")
        await await_status(listen, is_settled)
        await add_a_route(rig, "after")

    # The whole tree is replaced in one handover, which can give a copy for each of its brokers.
    await streams.assert_none_lost(*subscribers, most_copies=len(VERSIONS))
    assert keepalives_and_generations(rig) == {(60, 2)}
    assert len(relays(rig)) >= 4  # each connection sends, so those of 2.1 have left their brokers
    assert not [file for broker in rig.brokers.values() for file in broker.include_dir.glob("*.conf")]
    assert not rig.clients.disconnected
    assert await rig.metric("given_up_queues_total") == {"": 0}
    for part, process in processes.items():
        assert process.poll() is None
        assert "Traceback" not in log_of(part)


@pytest.mark.slow
async def test_an_upgrade_brings_a_path_back_into_its_data_center_and_loses_nothing(rig, release):
    """The release has no link between a1 and a2, so what a2 publishes on x goes to a1 by way of b."""
    for name, topics in {"a1": ["x"], "a2": ["y"], "b": ["x", "y"]}.items():
        await rig.add(name, "2.0" if name == "a2" else "2.1", datacenter=name[0], subscribes=topics)
    command, listen = [*COMMAND, "run", rig.write_fleet()], rig.sandbox.listen
    subscribers = [await rig.subscribe(name, topic) for name, topic in (("a1", "x"), ("a2", "y"), ("b", "x"))]
    released = rig.spawn(*command, log="daemon.log", **running_from(release))
    await await_status(listen, lambda status: has_converged(status, {"a1b", "a2b"}))

    async with Streams(rig, "a1 a2 b", "x", "y", rate=10) as streams:
        await streams.flow_for(30)
        await stop(released)
        rig.spawn(*command, log="daemon.log", **running_from(TOP))
        await await_status(listen, lambda status: has_converged(status, {"a1a2", "a1b", "a2b"}))
        await streams.flow_for(30)

    await streams.assert_none_lost(*subscribers, most_copies=3)
    await rig.assert_once("a1 a2 b", "x", "y")
    assert "a2 -> a1," in (await succeed("trace", rig.sandbox.fleet_file, "x", "--from", "a2")).stdout
    assert not rig.clients.disconnected
