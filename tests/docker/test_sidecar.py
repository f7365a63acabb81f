"""examples/sidecar, from its real compose file, with Mosquitto 2.1 as fra and 2.0 as iad."""

import asyncio
import contextlib
import os
import subprocess
from collections import Counter

import pytest
import yaml

from bridges.connection import RELAY_COUNTS_TOPIC
from bridges.mqtt.client import connect
from tests.manual.pages import assert_shows, blocks
from tests.support.containers import TOP, Compose, answering, docker, unique_name
from tests.support.durable import Durable
from tests.support.outside import await_status, has_converged
from tests.support.rig import eventually

EXAMPLE = TOP / "examples/sidecar"
BACKLOG = 300  # far more than a relay stores of its own


class Example:
    def __init__(self, compose, addresses):
        self.compose, self.addresses, self.subscribers = compose, addresses, {}

    async def do(self, command):
        return await asyncio.to_thread(self.compose, *command.split())

    async def publish(self, broker, topic, count):
        await answering(self.addresses[broker])
        messages = [(topic, f"{broker} {number}".encode()) for number in range(count)]
        async with connect(self.addresses[broker], unique_name()) as session:
            await asyncio.gather(*(session.publish(*message) for message in messages))
        return messages

    async def assert_once(self, what, sent=()):
        """Nothing is sent again, so no route may be missing. A second round follows, which any copy would precede."""
        sent, received = list(sent), [subscriber.received for subscriber in self.subscribers.values()]

        def has_all_arrived():
            return all(copies[message] for copies in received for message in sent)

        for step in (1, 2):
            for broker in self.addresses:
                sent += await self.publish(broker, f"news/{what}/{step}", 3)
            await eventually(has_all_arrived, f"delivery: {what}")
        assert Counter(copies[message] for copies in received for message in sent) == {1: 2 * len(sent)}, what

    def relays(self):
        """The broker of each relay that runs."""
        tables = {name: docker("top", *self.compose.containers(f"{name}-agent")) for name in self.addresses}
        return [name for name, table in tables.items() for line in table.splitlines() if line.endswith("relay.conf")]


@pytest.fixture
async def example(images, rig):
    """All but the daemon."""
    new, old, python = images.stand_ins("mosquitto-2.1", "mosquitto-2.0", "python")
    secrets, override = rig.sandbox.directory / "secrets", rig.sandbox.directory / "override.yml"
    subprocess.run([EXAMPLE / "make-secrets", secrets], check=True)
    override.write_text(yaml.safe_dump({"services": {"iad-broker": {"image": old}}}))
    addresses = {name: rig.sandbox.free_address() for name in ("fra", "iad")}
    compose = Compose(
        EXAMPLE,
        COMPOSE_FILE=f"docker-compose.yml{os.pathsep}{override}",
        MOSQUITTO_IMAGE=new,
        PYTHON_IMAGE=python,
        BRIDGEWRIGHT_IMAGE=images.tag("daemon"),
        SECRETS=str(secrets),
        DAEMON_PORT=str(rig.sandbox.listen.port),
        **{f"{name.upper()}_PORT": str(address.port) for name, address in addresses.items()},
    )
    with compose.up("fra-broker", "iad-broker", logs=["bridgewright", "fra-agent", "iad-agent"]):
        async with contextlib.AsyncExitStack() as stack:
            example = Example(compose, addresses)
            for name, address in addresses.items():
                await answering(address)
                example.subscribers[name] = subscriber = Durable(address, "early")
                stack.push_async_callback(subscriber.close)
                await subscriber.subscribe("news/#")
            yield example


@pytest.mark.timeout(900)
@pytest.mark.slow
async def test_sidecars_serve_earlier_subscribers_and_keep_routes_and_queues_over_restarts(example, rig):
    await example.do("up --detach --build bridgewright")
    await await_status(rig.sandbox.listen, lambda status: has_converged(status, {"fraiad"}))
    await example.assert_once("first")
    await await_status(
        rig.sandbox.listen, lambda status: {broker["table"] for broker in status["brokers"].values()} == {"verified"}
    )
    examination = await example.do("exec -T bridgewright bridgewright doctor")
    assert "WARNING" not in examination
    assert_shows(blocks(TOP / "docs/deployment.md", "text")[0], examination)
    assert "docker.sock" not in docker("inspect", *example.compose.containers())
    (owner,) = example.relays()
    (peer,) = example.addresses.keys() - {owner}

    # With no daemon to mend anything.
    await example.do("stop bridgewright")
    await example.do(f"kill {owner}-agent")
    await example.do(f"start {owner}-agent")
    await example.assert_once("agent killed")
    await example.do("restart fra-broker iad-broker")
    await example.assert_once("brokers restarted")

    await example.do("start bridgewright")
    await await_status(rig.sandbox.listen, lambda status: has_converged(status, {"fraiad"}))
    await example.do("restart fra-agent iad-agent")
    await example.assert_once("agents restarted")

    # The relay has acknowledged these, so only its own volume can carry them over to the next container.
    counts = []
    await example.do(f"stop {peer}-broker")
    async with connect(
        example.addresses[owner], unique_name(), lambda message: counts.append(message.payload)
    ) as session:
        await session.subscribe(RELAY_COUNTS_TOPIC.format("+") + "store/messages/count")
        backlog = await example.publish(owner, "news/backlog", BACKLOG)
        await eventually(lambda: any(int(count) >= BACKLOG for count in counts), "a full relay")
    await example.do("up --detach --no-deps --force-recreate fra-agent iad-agent")
    await example.do("up --detach --no-deps --force-recreate fra-broker iad-broker")
    await example.assert_once("all recreated", backlog)

    await example.do(f"kill {owner}")
    await example.do("up --detach")
    await example.assert_once("pod killed")
    await await_status(rig.sandbox.listen, lambda status: has_converged(status, {"fraiad"}))
    assert example.relays() == [owner]
    assert await rig.metric("loops") == {"": 0}
