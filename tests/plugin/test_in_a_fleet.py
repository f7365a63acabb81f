"""The daemon, real brokers and the plugin."""

import asyncio

import pytest

from bridges.plugin.build import CONFIG_NAME
from tests.support.durable import Durable
from tests.support.outside import command
from tests.support.plugin import await_routing, install
from tests.support.rig import eventually
from tests.support.secure import PASSWORD, Vault, password_line
from tests.support.streams import Streams

OVERLAPPING = ["x/+", "x/#", "+/1", "#"]


async def stamping(rig, names):
    await rig.await_metric("plugin_stamping", {name: float(name in names.split()) for name in rig.entries})


async def change_routes(rig, name):
    """Each of these filters covers the traffic, and so changes what carries it."""
    for topic_filter in OVERLAPPING:
        before, subscriber = set(rig.live()), await rig.subscribe(name, topic_filter)
        await eventually(lambda before=before: set(rig.live()) != before)
        await rig.converge()
    return subscriber


async def test_a_fleet_moves_to_the_plugin_and_back_broker_by_broker_and_loses_nothing(rig):
    await rig.add("a b", "2.1", subscribes=["x"])
    clients = [Durable(rig.brokers[name].address, "client") for name in "ab"]
    is_moving = True

    async def publish():
        for number in range(100_000):
            if not is_moving:
                break
            for index, client in enumerate(clients):
                client.publish("x", b"%d %d" % (index, number))
            await asyncio.sleep(0.02)

    async def restart(name):
        connects = rig.seen(name).connects
        await rig.brokers[name].stop()
        await rig.brokers[name].start()
        await eventually(lambda: rig.seen(name).connects > connects and rig.seen(name).discovery.audits)
        await rig.converge()

    try:
        for client in clients:
            await client.subscribe("x")
        async with rig.running():
            await rig.converge()
            publishing = asyncio.create_task(publish())
            install(rig.brokers["a"])
            # Until its restart, a broker goes on being reloaded with the plugin in its config.
            await rig.daemon.registry.monitors["a"].driver.reload()
            assert "loaded at the broker's next start" in (await command("doctor", rig.sandbox.fleet_file)).stdout
            await restart("a")
            await stamping(rig, "")
            assert "stamps nothing until it is on b too" in (await command("doctor", rig.sandbox.fleet_file)).stdout
            install(rig.brokers["b"])
            await restart("b")
            await stamping(rig, "a b")
            assert "no password sets the daemon apart" in (await command("doctor", rig.sandbox.fleet_file)).stdout
            for name in "ab":
                (rig.brokers[name].include_dir / CONFIG_NAME).unlink()
                await rig.daemon.registry.monitors[name].driver.reload()
                await restart(name)
                await stamping(rig, "")
            is_moving = False
            await publishing
            promised = [message for client in clients for message in client.acknowledged]
            await eventually(lambda: all(client.received[message] for client in clients for message in promised))
            assert len(promised) > 100
    finally:
        for client in clients:
            await client.close()


@pytest.mark.usefixtures("prebuilt")
async def test_the_command_gives_a_plugin_that_works_with_the_least_acl_and_names_a_wrong_account(rig):
    vault = Vault(rig.sandbox.directory)
    vault.put("passwords", password_line("ops", PASSWORD) + password_line("the bridges", PASSWORD))
    await rig.add("a b", "2.1", lines=vault.lines(), start=False)
    account = {"password": vault.security["password"]}
    security = account | {"username": "ops", "bridges": account | {"username": "the bridges"}}
    vault.grant_the_least(rig.write_fleet(security=security))

    async def start(name, *options):
        result = await command("plugin", "--out", rig.brokers[name].include_dir, *options)
        assert result.returncode == 0, result.stderr
        await rig.brokers[name].stop()
        await rig.brokers[name].start()

    await start("a", "--daemon-user=ops")
    await start("b")
    async with rig.running():
        await eventually(lambda: "on b, its plugin takes no routing table from our account" in rig.trouble)
        await start("b", "--daemon-user=ops")
        await stamping(rig, "a b")
        subscribers = [await rig.subscribe(name, "x/1") for name in "ab"]
        await await_routing(rig)
        async with Streams(rig, "a b", "x/1") as streams:
            await change_routes(rig, "b")
        await streams.assert_none_lost(*subscribers, most_copies=1)
        await rig.await_metric("plugin_messages_total", lambda stamped: all(stamped.values()), outcome="stamped")
        assert not rig.trouble
