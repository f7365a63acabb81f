"""The daemon has lost its state, and the connections that it started earlier still run."""

import contextlib
import re
import shutil

import psutil
import pytest

from orchestrator.waiting import until
from tests.support.outside import Site, await_status, command, has_converged, relays, star, stop, succeed
from tests.support.rig import PATIENCE, eventually
from tests.support.streams import Streams

AROUND_A, AROUND_C = {"ab", "ac"}, {"ac", "bc"}  # together they are a triangle
MOST_COPIES = 3  # a flow that is being re-routed may arrive once for each broker


@pytest.fixture(autouse=True)
def end_relays(rig):
    """The sandbox ends relays by their pid files, which go when a state directory is deleted."""
    yield
    for process in relays(rig).values():
        with contextlib.suppress(psutil.NoSuchProcess):
            process.kill()


def assert_no_loop(subscribers):
    copies = max(max(subscriber.received.values(), default=0) for subscriber in subscribers)
    assert copies <= MOST_COPIES, f"one message has arrived {copies} times"


async def await_without_loop(rig, subscribers, condition):
    """Fails at the first sign of a loop, which would otherwise flood the machine until the deadline."""

    def holds(status):
        assert_no_loop(subscribers)
        return condition(status)

    return await await_status(rig.sandbox.listen, holds)


async def flow_without_loop(rig, subscribers, streams):
    """Three seconds of traffic, in which a relay that was only disconnected would be back. Returns the status."""
    awaited = len(streams.sent) + 90
    return await await_without_loop(rig, subscribers, lambda _: len(streams.sent) >= awaited)


async def run_and_stop_a_daemon(rig, version):
    await rig.add("a b c", version, subscribes=["x"])
    subscribers = [await rig.subscribe(name, "x") for name in "abc"]
    daemon = rig.spawn_daemon(latency=star("a"), state_dir="old", tidy={"after": 1})
    await await_status(rig.sandbox.listen, lambda status: has_converged(status, AROUND_A))
    await stop(daemon)
    return subscribers


def relay_between(rig, ends):
    """The client id, the config and the process of the one relay between these brokers."""
    name = re.compile(rf"^remote_clientid (bridgewright:[{ends}]:[{ends}]:\w+)$", re.MULTILINE)
    found = ((name.search(config.read_text()), config, process) for config, process in relays(rig).items())
    (relay,) = [(match[1], config, process) for match, config, process in found if match]
    return relay


@pytest.mark.parametrize(
    ("version", "state_dir"),
    [pytest.param("2.0", "another", marks=pytest.mark.combination), ("2.0", "deleted"), ("2.1", "another")],
)
async def test_the_old_connections_are_replaced_with_no_loop_and_no_loss(rig, version, state_dir):
    subscribers = await run_and_stop_a_daemon(rig, version)
    if state_dir == "deleted":
        shutil.rmtree(rig.sandbox.directory / "old")
    async with Streams(rig, "a b c", "x", rate=10) as streams:
        rig.spawn_daemon(latency=star("c"), state_dir="old" if state_dir == "deleted" else "new")
        await await_without_loop(rig, subscribers, lambda status: has_converged(status, AROUND_C))
        await flow_without_loop(rig, subscribers, streams)
    assert 0 not in await streams.copies(*subscribers)
    await rig.assert_once("a b c", "x")
    assert_no_loop(subscribers)
    assert len(relays(rig)) == len(AROUND_C)
    assert not rig.clients.disconnected


async def test_a_relay_that_cannot_be_found_holds_back_what_would_loop_with_it_and_is_named(rig):
    subscribers = await run_and_stop_a_daemon(rig, "2.0")
    client_id, config, original = relay_between(rig, "ab")
    elsewhere = rig.sandbox.directory / "elsewhere"
    elsewhere.mkdir()
    shutil.copy(config, elsewhere / "copy.cfg")
    shutil.copy(config.with_name("relay.acl"), elsewhere)
    original.kill()
    await eventually(lambda: config not in relays(rig), "the end of the original relay")
    hidden = rig.spawn(rig.programs("2.0"), "-c", elsewhere / "copy.cfg", cwd=elsewhere)
    crossing = await rig.publish("a", "x")
    await eventually(lambda: subscribers[1].received[crossing], "delivery through the copied relay")

    def says_what_to_stop(status):
        texts = (f"{each['message']} {each['remedy']}" for each in status["attention"])
        return any(client_id in text and "stop" in text.lower() for text in texts)

    async with Streams(rig, "a b c", "x", rate=10) as streams:
        rig.spawn_daemon(latency=star("c"), state_dir="new")
        await await_without_loop(rig, subscribers, says_what_to_stop)
        status = await flow_without_loop(rig, subscribers, streams)
    assert status["state"] != "converged"
    result = await command("status", rig.sandbox.fleet_file)
    assert (result.returncode, client_id in result.stdout, "stop" in result.stdout.lower()) == (1, True, True)
    assert 0 not in await streams.copies(*subscribers)

    hidden.kill()
    await await_without_loop(rig, subscribers, lambda status: has_converged(status, AROUND_C))
    await rig.assert_once("a b c", "x")


async def test_teardown_works_during_a_loop_of_our_own_connections(rig):
    await rig.add("a b c", "2.0", subscribes=["x"])
    old, new = Site(rig, "old", latency=star("a")), Site(rig, "new", latency=star("c"))
    # No daemon may start a loop, so the test closes it, with a relay of the old tree put back as it was.
    await succeed("apply", old.fleet_file, "--yes")
    _, config, _ = relay_between(rig, "ab")
    texts = {path: path.read_text() for path in (config, config.with_name("relay.acl"))}
    await succeed("teardown", old.fleet_file)
    await succeed("apply", new.fleet_file, "--yes")
    config.parent.mkdir(parents=True, exist_ok=True)
    for path, text in texts.items():
        path.write_text(text)
    relay = rig.spawn(rig.programs("2.0"), "-c", config, cwd=config.parent, start_new_session=True)
    config.with_name("relay.pid").write_text(f"{relay.pid}\n")
    witness = await rig.subscribe("a", "x")
    for _ in range(PATIENCE):  # a message that is published before the relay has connected does not loop
        await rig.publish("a", "x")
        if await until(lambda: max(witness.received.values(), default=0) > 100, 1):
            break
    else:
        pytest.fail("the three relays do not loop")
    await rig.leave(witness)

    await succeed("teardown", new.fleet_file)
    assert not relays(rig)
