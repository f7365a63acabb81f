"""A value that is gone or changed at its origin stays so, though a copy of it is replayed."""

import pytest

from bridges.mqtt.message import Message
from tests.daemon.test_retained import stands
from tests.support.devices import retain
from tests.support.rig import LINES, eventually


async def retain_for(rig, name, topic, seconds):
    await retain(rig, name, topic, b"soon gone", properties=Message(topic, b"", True).expiring_in(seconds).properties)


async def cut(rig, *link):
    rig.wan.cut(*link)
    await eventually(lambda: not all(map(rig.daemon.situation().observed.is_up, rig.live())), "the cut")


async def heal(rig, *link):
    rig.wan.heal(*link)
    await rig.converge()


async def values(rig, name, *topics):
    return [await rig.stored(name, topic) for topic in topics]


@pytest.mark.parametrize("subscribers", ["b", "ab"], ids=["one way", "two ways"])
@pytest.mark.parametrize("dialling", "ab")
async def test_an_expired_value_does_not_come_home_with_a_new_route(rig, version, dialling, subscribers):
    await rig.add("a b", version)
    rig.entries[dialling]["inbound"] = False
    async with rig.running():
        for name in subscribers:
            await rig.subscribe(name, "r/+")
        await rig.converge()
        await retain_for(rig, "a", "r/expiring", 2)
        await rig.retain("a", "r/lasting", b"of a")
        await rig.retain("b", "r/own", b"of b")
        await stands(rig, "b", "r/lasting", b"of a")
        await stands(rig, "a", "r/expiring", None)
        subscriber = await rig.subscribe("a", "r/#")
        await rig.converge()
        for name in "ab":
            assert await values(rig, name, "r/lasting", "r/own") == [b"of a", b"of b"]
        assert await rig.stored("a", "r/expiring") is None
        assert not subscriber.received["r/expiring", b"soon gone"]


async def test_a_copy_that_comes_home_takes_no_expiry_from_its_original(rig):
    await rig.add("a b", "2.0", subscribes=["r/+"])
    async with rig.running():
        await rig.converge()
        await retain_for(rig, "a", "r/expiring", 600)
        await stands(rig, "b", "r/expiring", b"soon gone")
        await rig.subscribe("a", "r/#")
        await rig.converge()
        late = await rig.subscribe("a", "r/expiring")
        await eventually(lambda: late.latest)
        assert 500 < late.latest["r/expiring"].expiry <= 600


async def test_an_expired_value_does_not_come_home_after_a_cut(rig):
    await rig.add("a b", "2.0", wan=True, subscribes=["r/#"])
    rig.entries["a"]["inbound"] = False
    async with rig.running():
        await rig.converge()
        await retain_for(rig, "a", "r/expiring", 2)
        await stands(rig, "b", "r/expiring", b"soon gone")
        await stands(rig, "a", "r/expiring", None)
        watcher = await rig.subscribe("a", "r/#")
        await cut(rig, "a", "b")
        await eventually(lambda: watcher.received["r/expiring", b""], "the deletion")
        await heal(rig, "a", "b")
        assert [await rig.stored(name, "r/expiring") for name in "ab"] == [None, None]


@pytest.mark.parametrize("guarded", [True, False])
@pytest.mark.parametrize("dialling", "ab")
async def test_a_broker_that_restarts_empty_gets_its_copies_back_through_a_relay(rig, dialling, guarded):
    await rig.add("a b", "2.0", lines=[line for line in LINES if line != "persistence true"])
    rig.entries[dialling]["inbound"], rig.entries["b"]["subscribes"] = False, ["r/#"]
    async with rig.running(guards={"retained": guarded}):
        await retain(rig, "a", "r/kept", b"1")
        await stands(rig, "b", "r/kept", b"1")
        await rig.converge()
        await rig.brokers["b"].stop()
        await rig.brokers["b"].start()
        await stands(rig, "b", "r/kept", b"1")


async def test_values_that_their_origin_has_lost_in_a_restart_are_not_taken_for_expired(rig):
    await rig.add("a b", "2.0", lines=[line for line in LINES if line != "persistence true"])
    rig.entries["b"]["subscribes"] = ["r/#"]
    async with rig.running():
        await rig.converge()
        await retain(rig, "a", "r/lost", b"1")
        await stands(rig, "b", "r/lost", b"1")
        await rig.brokers["a"].stop()
        await rig.brokers["a"].start()
        await eventually(lambda: rig.seen("a").connects == 2)
        await rig.subscribe("a", "r/#")
        await rig.converge()
        assert [await rig.stored(name, "r/lost") for name in "ab"] == [b"1", b"1"]


@pytest.mark.parametrize("detour", [False, True], ids=["the link returns", "a detour"])
@pytest.mark.parametrize("writer", "ab")
async def test_what_one_side_changes_or_deletes_in_a_cut_stands(rig, version, writer, detour):
    await rig.add("a b", version, wan=True, subscribes=["r/#"])
    if detour:
        await rig.add("c", version, wan=True, publishes=[])
    topics = "r/changed", "r/deleted", "r/new", "r/kept"
    async with rig.running(failover={"wait": 2 if detour else 300}):
        await rig.converge()
        for topic in ("r/changed", "r/deleted", "r/kept"):
            await retain(rig, "a", topic, b"old")
        await stands(rig, "b", "r/kept", b"old")
        await cut(rig, "a", "b")
        for topic, payload in zip(topics, (b"new", b"", b"new"), strict=False):
            await retain(rig, writer, topic, payload)
        if detour:
            await eventually(lambda: rig.links() == {"ac", "bc"} and rig.daemon.verdict.is_settled, "the detour")
        else:
            await heal(rig, "a", "b")
        for name in "ab":
            assert await values(rig, name, *topics) == [b"new", None, b"new", b"old"]


async def test_a_value_of_qos_0_that_a_relay_could_not_pass_on_arrives_after_the_cut(rig, version):
    await rig.add("a b", version, wan=True)
    rig.entries["a"]["inbound"], rig.entries["b"]["subscribes"] = False, ["r/#"]
    async with rig.running():
        await retain(rig, "a", "r/changed", b"old", qos=0)
        await stands(rig, "b", "r/changed", b"old")
        await rig.converge()
        await cut(rig, "a", "b")
        for topic in ("r/changed", "r/new"):
            await retain(rig, "a", topic, b"new", qos=0)
        await heal(rig, "a", "b")
        assert await values(rig, "b", "r/changed", "r/new") == [b"new", b"new"]


@pytest.mark.either_version
async def test_a_value_that_is_too_large_for_the_far_broker_is_not_taken_for_deleted(rig, version):
    await rig.add("a", version)
    await rig.add("b", version, lines=[*LINES, "message_size_limit 10000"], subscribes=["r/+"])
    async with rig.running():
        await rig.converge()
        await retain(rig, "a", "r/large", large := bytes(20_000))
        await rig.subscribe("b", "r/#")
        await rig.converge()
        assert [await rig.stored(name, "r/large") for name in "ab"] == [large, None]


@pytest.mark.either_version
async def test_a_subscriber_ends_with_the_retained_value_after_a_stranded_queue_is_emptied(rig, version):
    await rig.add("a b", version, wan=True, subscribes=["r/#"])
    await rig.add("c", version, wan=True, publishes=[])
    async with rig.running(failover={"wait": 1, "steady": 300}):
        subscribers = [await rig.subscribe(name, "r/#") for name in "ab"]
        await rig.converge()
        await cut(rig, "a", "b")
        for name in "ab":
            await retain(rig, name, f"r/changed on {name}", b"stranded")
            await retain(rig, name, f"r/deleted on {name}", b"stranded")
        await eventually(lambda: rig.links() == {"ac", "bc"} and rig.daemon.verdict.is_settled, "the detour")
        newest = {
            f"r/{what} on {name}": b"new" * (what == "changed") for what in ("changed", "deleted") for name in "ab"
        }
        for topic, payload in newest.items():
            await retain(rig, topic[-1], topic, payload)
        await rig.assert_once("a b", "r/flush")
        before = subscribers[1].received["r/changed on a", b"stranded"]
        await heal(rig, "a", "b")
        await eventually(lambda: not rig.daemon.situation().ledger.stranded and rig.daemon.verdict.is_settled)
        await rig.assert_once("a b", "r/flush")
        assert subscribers[1].received["r/changed on a", b"stranded"] > before
        for name, subscriber in zip("ab", subscribers, strict=True):
            assert {topic: subscriber.latest[topic].payload for topic in newest} == newest
            assert {topic: await rig.stored(name, topic) or b"" for topic in newest} == newest
