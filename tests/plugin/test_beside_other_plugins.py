"""A fleet that the plugin routes, on brokers with Mosquitto's own plugins and less usual settings."""

import asyncio
import json
from collections import Counter, defaultdict

import pytest

from tests.support.durable import Durable
from tests.support.outside import command
from tests.support.plugin import add_with_plugin, await_routing, restart
from tests.support.rig import LINES, eventually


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
    plain = (line for line in LINES if not line.startswith("persistence "))
    return *plain, f"plugin {library(rig, 'persist_sqlite')}", f"plugin_opt_db_file {rig.sandbox.directory}/{name}.db"


async def dynamic_security(rig, name):
    """With nothing allowed but the role that `acl` prints."""
    (fleet := rig.sandbox.directory / "other.yaml").write_text(
        "share: [x/#]\nbrokers: {a: {datacenter: a, address: a}}"
    )
    role = json.loads((await command("acl", fleet, "--dynamic-security")).stdout)
    nothing = dict.fromkeys(["publishClientSend", "publishClientReceive", "subscribe", "unsubscribe"], False)
    group = {"groupname": "all", "roles": [{"rolename": role["rolename"]}]}
    content = {"defaultACLAccess": nothing, "clients": [], "roles": [role], "groups": [group], "anonymousGroup": "all"}
    (rules := rig.sandbox.directory / f"{name}.json").write_text(json.dumps(content))
    return *LINES, f"plugin {library(rig, 'dynamic_security')}", f"plugin_opt_config_file {rules}"


async def sparkplug(rig, name):
    return *LINES, f"plugin {library(rig, 'sparkplug_aware')}"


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
            for index, each in enumerate(clients):
                each.publish(f"x/{index}", b"%d" % number, qos=2)
            await asyncio.sleep(0.02)

    try:
        for each in clients:
            await each.subscribe("x/#")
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
            due = [(each, message) for source in clients for message in source.acknowledged for each in clients]
            await eventually(lambda: all(each.received[message] for each, message in due))
            assert Counter(len(each.ids[message]) for each, message in due) == {1: len(due)}
            assert len(due) > 100
    finally:
        for each in clients:
            await each.close()
