"""Hosts that hang, cannot be read, refuse, or lie."""

import asyncio
from collections import Counter

import pytest

from bridges.address import Address
from bridges.connection import Connection, Mode, Protocol
from bridges.mqtt import sessions
from bridges.mqtt.protocol import MqttError
from orchestrator.diagnosis.reading import status_of
from orchestrator.planning.network import Network
from orchestrator.runtime.store import Store
from tests.simulation.directed import (
    TOPIC,
    Stream,
    assert_once,
    chain,
    daemon_of,
    in_virtual_time,
    one_way_chain,
    settles_on,
    status,
)
from tests.simulation.model.host import ACL_FILE


def attention(site):
    return " ".join(each["message"] for each in status(daemon_of(site))["attention"])


def events(site, kind, since=0):
    return [event for event in site.world.events if event.kind == kind and event.time >= since]


@in_virtual_time
async def test_a_driver_that_hangs_from_the_start_delays_only_its_own_broker(site, version):
    site.add("a b c", version, publishes=[TOPIC])
    site.entries["c"]["publishes"] = []
    subscribers = [site.world.subscribe(name, TOPIC) for name in "ab"]
    site.world.hosts["c"].hang()
    site.run()
    await site.eventually(site.links, "a route", 12)
    await asyncio.sleep(3)
    await assert_once(site, subscribers)
    assert "The driver of c has not answered" in attention(site)


@in_virtual_time
async def test_a_driver_that_hangs_during_a_change_delays_no_other_change(site):
    site.add("a b", "2.1", publishes=[])
    site.add("c", "2.1")
    site.run()
    await site.converge()
    site.world.hosts["a"].hang()
    site.world.subscribe("a", "a/1")
    await asyncio.sleep(2)
    site.world.subscribe("b", "b/1")
    await site.eventually(lambda: site.links() == {"bc"}, "the other route", 3)


@in_virtual_time
async def test_an_unreadable_config_is_not_taken_for_one_without_bridges(site, version):
    site.add("a b", version, host={"start": False}, subscribes=[TOPIC])
    a, b = site.world.hosts.values()
    a.write("mine.conf", f"connection mine\naddress {b.address}\nnotifications false\ntopic {TOPIC} both 1\n")
    a.config_unreadable = True
    a.start(), b.start()
    site.run()
    await asyncio.sleep(20)
    assert (site.bridges(), "The config of a cannot be read" in attention(site)) == ([], True)
    a.config_unreadable = False
    await site.eventually(lambda: daemon_of(site).verdict.state == "degraded", "a plan without the topic")
    assert (site.bridges(), "the hand-written bridge 'mine'" in attention(site)) == ([], True)


@in_virtual_time
async def test_a_long_outage_has_a_host_read_no_more_than_twice_a_minute(site, version):
    await chain(site, version)
    site.world.network.cut("a", "b")
    await asyncio.sleep(150)
    readings = set()
    for _ in range(120):
        readings |= {(name, host.read_at) for name, host in daemon_of(site).registry.hosts.items()}
        await asyncio.sleep(0.5)
    assert max(Counter(name for name, _ in readings).values()) <= 3  # with the last one before that minute


@in_virtual_time
async def test_new_plans_do_not_cut_a_backoff_short(site):
    site.add("a", "2.1", host={"acl": True}, inbound=False, publishes=[])
    site.add("b", "2.1", publishes=["t/#"])
    site.run()
    await site.converge()
    del site.world.hosts["a"].files[ACL_FILE]
    for number in range(60):
        site.world.subscribe("a", f"t/{number}")
        await asyncio.sleep(1)
    assert len(events(site, "planned")) > 30
    assert 3 < max(failure.in_a_row for failure in daemon_of(site).situation().attempts.failures.values()) <= 7
    shown = status_of(daemon_of(site))
    assert (shown.is_ready, "acl_file" in shown.verdict.sentence) == (False, True)


@in_virtual_time
async def test_a_session_that_cannot_be_cleared_is_reported_and_cleared_later(site, monkeypatch):
    async def refuse(name, connect):
        raise MqttError("not authorised")

    await chain(site, "2.1")
    with monkeypatch.context() as patch:
        patch.setattr(sessions, "clear", refuse)
        site.world.subscribe("a", "#")
        await asyncio.sleep(10)
        assert (site.is_converged(), "could not be removed: not authorised" in attention(site)) == (False, True)
    await site.converge()
    assert not attention(site)


@in_virtual_time
async def test_a_bridge_that_is_only_down_does_not_pass_for_removed(site, monkeypatch):
    """The signals go astray, so the bridge stays loaded while its link is cut."""
    site.settings["failover"] = {"link_after": 1, "steady": 1}
    subscribers = await one_way_chain(site)
    (bridge,) = (each for each in site.bridges() if {each.owner, each.peer} == {"a", "b"})
    owner = site.world.hosts[bridge.owner]
    with monkeypatch.context() as patch:
        patch.setattr(owner, "signal", lambda name: None)
        site.world.network.cut("a", "b")
        await site.eventually(lambda: "was not seen to stop" in attention(site), "the report", 20)
        assert site.links() == {"ab"}  # so the detour has not been started
    site.world.network.heal("a", "b")
    await site.eventually(lambda: site.is_converged() and not attention(site), "convergence")
    await assert_once(site, subscribers, "a")


@in_virtual_time
async def test_a_repair_waits_for_the_end_of_a_pause(site):
    subscribers = await one_way_chain(site)
    bridge, disk, began = site.bridges()[0], site.machines["first"].disk, site.world.loop.now
    async with Stream(site, "a") as stream:
        disk.set_paused(True)
        site.world.hosts[bridge.owner].remove("bridgewright.conf")
        site.world.hosts[bridge.owner].reload()
        await asyncio.sleep(20)
        assert not events(site, "file_written", began)
        disk.set_paused(False)
        await site.converge()
    assert events(site, "file_written", began)
    stream.assert_none_lost(subscribers, most_copies=2)


@in_virtual_time
async def test_bridges_that_an_earlier_release_has_sending_from_a_broker_are_replaced_without_loss(site):
    """The reload that removes the one to c would drop the queue of the one to b, which is down."""
    site.add("a", "2.1", inbound=False)
    site.add("b c", "2.1", publishes=[])
    subscribers = site.world.subscribe("b", TOPIC), site.world.subscribe("c", "a/1")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Network, "sending_mode", lambda *_: Mode.RELOAD)
        site.run()
        await settles_on(site, "ab", "ac")
        site.machines["first"].process.kill()
    assert all(entry.connection.queues_on_owner for entry in daemon_of(site).store.ledger)
    site.world.hosts["a"].stop(), site.world.hosts["a"].start()  # which undoes what the first reloads have armed
    await asyncio.sleep(10)
    async with Stream(site, "a") as stream:
        site.world.network.cut("a", "b")
        site.run()
        await asyncio.sleep(20)
        assert "what is queued for it would be lost" in attention(site)
        site.world.network.heal("a", "b")
        await site.converge()
    stream.assert_none_lost(subscribers[:1], most_copies=2)
    assert not any(entry.connection.queues_on_owner for entry in daemon_of(site).store.ledger)


@pytest.mark.parametrize("victim", ["c", "stranger"])
@pytest.mark.parametrize("mode", [Mode.RELOAD, Mode.RELAY])
@in_virtual_time
async def test_an_agent_that_reports_a_bridge_and_then_its_absence_learns_nothing(site, victim, mode):
    site.settings["never_link"] = [["a", "c"]]
    subscribers = await chain(site, "2.1", agent=True, host={"login": ("user", "secret")})
    address = site.world.hosts[victim].address if victim == "c" else Address("stranger.test", 1883)
    site.lies["a"] = [Connection("a", victim, address, (), ("b/1",), Protocol.V5_DURABLE, mode)]
    site.reconfigure()
    await site.eventually(lambda: site.lies["a"][0].name in daemon_of(site).store.ledger, "the lie", interval=0.001)
    await asyncio.sleep(20)
    del site.lies["a"]
    await settles_on(site, "ab", "bc")
    assert victim not in {event.broker for event in events(site, "credentials_sent") if event.node == "a"}
    assert len(events(site, "reload")) < 15
    await assert_once(site, subscribers)


@in_virtual_time
async def test_a_loop_that_is_stuck_on_its_disk_is_not_healthy(site, monkeypatch):
    await chain(site, "2.1")
    await asyncio.sleep(100)
    assert daemon_of(site).stuck is None
    monkeypatch.setattr(Store, "commit", lambda *_: asyncio.Future())
    site.world.subscribe("a", "b/1")
    await asyncio.sleep(35)
    assert "has not finished a pass" in daemon_of(site).stuck


@in_virtual_time
async def test_a_connection_that_can_never_start_does_not_hold_up_its_replacement(site):
    site.add("a", "2.1")
    site.add("b", "2.1", subscribes=[TOPIC], inbound=False)
    site.world.hosts["b"].wrong_pid_file = True
    site.run()
    await asyncio.sleep(40)
    assert not site.links()
    site.entries["b"]["apply"] |= {"mode": "relay"}
    site.reconfigure()
    await settles_on(site, "ab")
    await assert_once(site, [site.world.subscribe("b", TOPIC)], "a")


@pytest.mark.parametrize("is_mended", [True, False])
@in_virtual_time
async def test_a_change_of_route_waits_five_minutes_for_the_queue_of_a_connection_that_does_not_start(site, is_mended):
    site.add("a c", "2.1", subscribes=[TOPIC])
    site.add("b", "2.1", host={"acl": True}, subscribes=[TOPIC], publishes=[], inbound=False)
    site.latency = {"ab": 10, "bc": 50, "ac": 10}
    files, subscriber = site.world.hosts["b"].files, site.world.subscribe("b", TOPIC)
    acl, site.world.hosts["b"].relay_version = files.pop(ACL_FILE), "2.0"  # a relay could strand the queue
    site.run()
    await asyncio.sleep(10)
    queued = site.world.publish("a", TOPIC)
    site.settings["never_link"] = [["a", "b"]]
    site.entries["b"]["inbound"], site.entries["c"]["inbound"] = True, False
    site.reconfigure()
    await asyncio.sleep(280)
    assert "bc" not in site.links()
    if is_mended:
        files[ACL_FILE] = acl
    await settles_on(site, "ac", "bc")
    assert subscriber.copies(queued) == is_mended
