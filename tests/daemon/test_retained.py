import asyncio

import pytest

from bridges.mqtt.message import Message
from orchestrator.control.retained.history import History
from orchestrator.control.state.ledger import Phase
from tests.support.rig import PATIENCE, eventually


async def stands(rig, names, topic, payload):
    deadline = asyncio.get_running_loop().time() + PATIENCE
    while (values := [await rig.stored(name, topic) for name in names]) != [payload] * len(names):
        assert asyncio.get_running_loop().time() < deadline, values
        await asyncio.sleep(0.05)


async def reconnect(rig, *link):
    rig.wan.cut(*link)
    await eventually(lambda: not rig.daemon.converged, "the cut")
    rig.wan.heal(*link)
    await rig.converge()


@pytest.mark.either_version
async def test_a_late_subscriber_gets_the_value_with_its_flag_over_several_hops(rig, version):
    await rig.add("a b c d", version, subscribes=["s/#"])
    line = {"a": {"b": 1, "c": 9, "d": 9}, "b": {"c": 1, "d": 9}, "c": {"d": 1}}
    await rig.retain("a", "s/before", b"1")
    async with rig.running(latency=line):
        await rig.converge()
        assert rig.links() == {"ab", "bc", "cd"}
        await rig.retain("a", "s/after", b"2")
        await stands(rig, "d", "s/before", b"1")
        await stands(rig, "d", "s/after", b"2")


@pytest.mark.parametrize("newer", [b"v2", b""], ids=["updated", "deleted"])
async def test_a_broker_that_stops_wanting_a_topic_does_not_bring_back_its_copy(rig, version, newer):
    await rig.add("a b", version, wan=True)
    async with rig.running(linger=0) as daemon:
        await rig.subscribe("a", "cfg/#")
        leaving = await rig.subscribe("b", "cfg/#")
        await rig.retain("a", "cfg/x", b"v1")
        await stands(rig, "b", "cfg/x", b"v1")
        await rig.leave(leaving)
        await eventually(lambda: "cfg/#" not in rig.seen("b").demand.filters and daemon.converged)
        await rig.assert_not_routed("a", "cfg/other", "b", then="cfg/x")
        await rig.retain("a", "cfg/x", newer)
        await stands(rig, "b", "cfg/x", newer or None)
        await reconnect(rig, "a", "b")
        await rig.assert_once("b", "cfg/y")
        assert [await rig.stored(name, "cfg/x") for name in "ab"] == [newer or None] * 2
        if not newer:
            await eventually(lambda: not rig.seen("b").demand.filters, "the end of the route")


@pytest.mark.parametrize("newer", [b"v2", b""], ids=["updated", "deleted"])
async def test_a_feeder_does_not_replay_its_own_outlived_value_on_a_new_connection(rig, version, newer):
    await rig.add("a b", version)
    async with rig.running():
        watcher = await rig.subscribe("a", "cfg/x")
        await rig.converge()
        await rig.retain("b", "cfg/x", b"v1")
        await eventually(lambda: watcher.received["cfg/x", b"v1"])
        await rig.retain("a", "cfg/x", newer)
        await rig.subscribe("a", "cfg/#")
        await rig.converge()
        await rig.assert_once("b", "cfg/y")
        assert watcher.received["cfg/x", b"v1"] == 1
        assert [await rig.stored(name, "cfg/x") for name in "ab"] == [newer or None] * 2


@pytest.mark.parametrize("newer", [b"v2", b""], ids=["updated", "deleted"])
@pytest.mark.parametrize("writer", "ab")
async def test_a_value_set_in_the_gap_of_a_handover_stands(rig, version, monkeypatch, writer, newer):
    await rig.add("a b", version, subscribes=["cfg/x"])
    async with rig.running() as daemon:
        await rig.retain(writer, "cfg/x", b"v1")
        await stands(rig, "ab", "cfg/x", b"v1")
        await rig.converge()
        commit, old = daemon.store.commit, rig.live()

        async def publish_when_the_old_connection_is_gone(ledger):
            if ledger.having(Phase.GONE) == old and daemon.store.ledger.having(Phase.STOPPING):
                await rig.retain(writer, "cfg/x", newer)
            await commit(ledger)

        monkeypatch.setattr(daemon.store, "commit", publish_when_the_old_connection_is_gone)
        rig.entries["a"]["subscribes"] = rig.entries["b"]["subscribes"] = ["cfg/#"]
        await rig.reconfigure()
        assert [await rig.stored(name, "cfg/x") for name in "ab"] == [newer or None] * 2


@pytest.mark.either_version
async def test_a_value_that_changes_all_the_time_ends_as_the_last_one_everywhere(rig, version):
    await rig.add("a b c", version, wan=True, subscribes=["hot"])
    rig.wan.delay = 0.01
    async with rig.running():
        await rig.converge()
        for round_, wanted in enumerate(["#", "hot", "+"]):
            for entry in rig.entries.values():
                entry["subscribes"] = [wanted]
            before, change = rig.live(), asyncio.create_task(rig.reconfigure())
            for number in range(2000):
                await rig.retain("a", "hot", last := f"{round_}.{number}".encode())
                if rig.live() and not set(rig.live()) & set(before):
                    break
                await asyncio.sleep(0.005)
            await change
            await stands(rig, "abc", "hot", last)


def test_a_value_that_recurs_is_told_from_a_late_copy_and_from_a_replay():
    history = History()
    on, off = Message("t", b"on", True), Message("t", b"off", True)
    for broker in "ab":
        history.found(broker, on)
    history.seen("a", off, may_be_replay=False)
    history.seen("a", on, may_be_replay=False)
    history.seen("b", off, may_be_replay=False)
    history.settle("b")
    assert history.newest == on
    history.seen("a", off, may_be_replay=True)
    assert history.newest == on
    assert history.behind({"a": "ab", "b": "ab"}) == ["a", "b"]
