"""The manual's gateway, with its own fleet file and bridge. The cloud is one more Mosquitto, outside the fleet."""

import asyncio
from functools import partial

import pytest
import yaml

from tests.manual.pages import blocks
from tests.support.commands import bridgewright
from tests.support.containers import TOP
from tests.support.rig import LINES, eventually
from tests.support.secure import Vault, password_line
from tests.support.streams import Streams
from tests.support.wan import DAEMON

examples = partial(blocks, TOP / "docs/adopting.md", heading="A bridge to a cloud broker")
FLEET = "fra iad sin"
LATENCY = {"fra": {"iad": 92, "sin": 160}, "iad": {"sin": 215}}
STATE = "$SYS/broker/connection/fleet-gateway/state"


@pytest.fixture
async def gateway(rig, version):
    """The rig, with only the page's address and CA file exchanged for those of a cloud on loopback."""
    vault, listener, front = Vault(rig.sandbox.directory), rig.sandbox.free_address(), rig.sandbox.free_address()
    tls = [line for line in vault.listener(listener, "cloud", front.host) if line != "require_certificate true"]
    passwords = vault.put("cloud-passwords", password_line("fleet", "CHANGE-ME"))
    await rig.add("cloud", version, lines=[*LINES, f"password_file {passwords}", *tls])
    del rig.entries["cloud"]
    await rig.wan.stand_before("cloud", front, listener)

    fleet = yaml.safe_load(*examples("yaml"))
    for name, entry in fleet.pop("brokers").items():
        del entry["address"]
        await rig.add(name, version, start=False, **entry)
    (bridge,) = examples("conf")
    bridge = bridge.replace("mqtt.cloud.example:8883", str(front))
    bridge = bridge.replace("/etc/ssl/certs/ca-certificates.crt", vault.ca)
    (rig.brokers["fra"].include_dir / "cloud.conf").write_text(bridge)
    for name in FLEET.split():
        await rig.brokers[name].start()
    async with rig.running(**fleet, latency=LATENCY):
        await await_bridge(rig, b"1")
        yield rig


async def await_bridge(rig, state):
    watcher = await rig.subscribe("fra", STATE)
    await eventually(lambda: STATE in watcher.latest and watcher.latest[STATE].payload == state, "the bridge's state")
    await rig.leave(watcher)


async def change_route(rig):
    """What passed directly between sin and the gateway, in both directions, now goes by way of iad."""
    direct = {
        topic_filter
        for connection in rig.live()
        if connection.link == ("fra", "sin")
        for topic_filter in connection.filters
    }
    assert direct == {"telemetry/#", "commands/#"}
    await rig.reconfigure(never_link=[["fra", "sin"]])
    await eventually(lambda: rig.links() == {"fraiad", "iadsin"} and rig.daemon.converged, "the new route")


async def test_each_message_arrives_once_in_both_directions_and_a_route_change_loses_none(gateway):
    rig = gateway
    command, *shown = examples("console")[0].splitlines()
    await eventually(lambda: rig.links() and rig.daemon.converged, "the routes to the gateway")
    await rig.await_metric("table_state", dict.fromkeys(FLEET.split(), 1), state="verified")
    traced = await asyncio.to_thread(bridgewright, *command.split()[2:], cwd=rig.sandbox.directory)
    assert traced.stdout.splitlines() == shown

    # Those on the side where a topic is published would see an echo.
    uplink = [await rig.subscribe(name, "telemetry/#") for name in ("cloud", "iad")]
    downlink = [await rig.subscribe(name, "commands/#") for name in ("cloud", *FLEET.split())]

    async def assert_once():
        await rig.assert_once(FLEET, "telemetry/engine", to=uplink)
        await rig.assert_once("cloud", "commands/stop", to=downlink)

    await rig.converge()
    await assert_once()
    async with Streams(rig, FLEET, "telemetry/1", rate=20) as up, Streams(rig, "cloud", "commands/1", rate=20) as down:
        await change_route(rig)
        await up.flow_for(10)
    await up.assert_none_lost(*uplink, most_copies=3)
    await down.assert_none_lost(*downlink, most_copies=3)
    await assert_once()
    await rig.await_metric("table_state", dict.fromkeys(FLEET.split(), 1), state="verified")
    assert "foreign-bridge" not in await rig.metric("warnings")
    assert rig.clients.disconnected == 0


async def test_both_ends_queue_while_the_cloud_is_away_even_after_a_route_change(gateway):
    rig = gateway
    cloud, at_the_gateway = await rig.subscribe("cloud", "telemetry/#"), await rig.subscribe("fra", "telemetry/#")
    device = await rig.subscribe("sin", "commands/#")
    await rig.converge()
    await rig.assert_once(FLEET, "telemetry/engine", to=[cloud])

    rig.wan.cut("cloud", DAEMON)  # it takes any client that is not a bridge of ours for the daemon
    await await_bridge(rig, b"0")
    telemetry = [await rig.publish(name, "telemetry/engine") for name in FLEET.split() * 5]
    commands = [await rig.publish("cloud", "commands/stop") for _ in range(5)]
    await eventually(lambda: all(map(at_the_gateway.received.get, telemetry)), "the telemetry at the gateway")
    await change_route(rig)
    rig.wan.heal("cloud", DAEMON)
    await eventually(lambda: all(map(cloud.received.get, telemetry)), "the queued telemetry")
    await eventually(lambda: all(map(device.received.get, commands)), "the queued commands")
