"""What clients see once the daemon has done its work."""

import itertools

import pytest

from bridges.connection import Mode
from tests.support.rig import eventually


@pytest.mark.either_version
async def test_a_chat_room_on_three_brokers_delivers_everything_once_and_falls_quiet(rig, version):
    await rig.add("a b c", version)
    async with rig.running():
        rooms = [await rig.subscribe(name, "chat/room") for name in "abc"]
        await rig.converge()
        await rig.assert_once("a b c", "chat/room", times=99)
        ticks = await rig.subscribe("a", "$SYS/broker/uptime")
        await eventually(lambda: len(ticks.received) >= 2, "a tick")
        assert [room.received.total() for room in rooms] == [300] * 3
    assert rig.clients.disconnected == 0


@pytest.mark.parametrize("dialling", ["old", "new"])
@pytest.mark.parametrize("prefer", ["sessions", "properties"])
async def test_no_echo_between_versions_whichever_dials(rig, dialling, prefer):
    await rig.add("old", "2.0", inbound=dialling != "old")
    await rig.add("new", "2.1", inbound=dialling != "new")
    async with rig.running(delivery={"prefer": prefer}):
        for name in ("old", "new"):
            await rig.subscribe(name, "x/#")
        await rig.converge()
        assert [connection.owner for connection in rig.live()] == [dialling]
        await rig.assert_once("old new", "x/1")


@pytest.mark.parametrize("prefer", ["sessions", "properties"])
async def test_overlapping_wildcards_put_one_copy_on_each_link(rig, version, prefer):
    await rig.add("a b c", version)
    async with rig.running(delivery={"prefer": prefer}):
        for name, topic_filter in [("b", "p/+/temp"), ("b", "p/1/#"), ("c", "p/#")]:
            await rig.subscribe(name, topic_filter)
        await rig.converge()
        await rig.assert_once("a b c", "p/1/temp", "p/2/temp", "p/1/door", "p/2/door")


@pytest.mark.either_version
async def test_a_shared_subscription_is_routed_and_its_split_group_is_warned_of(rig, version, caplog):
    await rig.add("a b c", version)
    async with rig.running():
        for name in "bc":
            await rig.subscribe(name, "$share/g/jobs/#")
        await rig.converge()
        await rig.assert_once("a", "jobs/1")
    assert "each broker's group gets every message" in caplog.text


@pytest.mark.parametrize("dialling", ["a", "b"])
async def test_a_value_retained_before_the_subscription_arrives_whichever_side_dials(rig, version, dialling):
    for name in "ab":
        await rig.add(name, version, inbound=name != dialling)
    await rig.retain("a", "s/1", b"stored")
    async with rig.running():
        first = await rig.subscribe("b", "s/#")
        await eventually(lambda: first.received["s/1", b"stored"], "the retained value")
        late = await rig.subscribe("b", "s/#")
        await eventually(lambda: late.latest)
        assert late.latest["s/1"][:3] == ("s/1", b"stored", True)
        assert [connection.owner for connection in rig.live()] == [dialling]


AWKWARD = {
    "zigbee2mqtt/Living Room/#": "zigbee2mqtt/Living Room/lamp",
    "/i/+/hq": "/i/7/hq",
    "a//b": "a//b",
    'say/"hi"': 'say/"hi"',
    '"quoted/first': '"quoted/first',
    'both/a "b" c': 'both/a "b" c',
    "température/ß/温度": "température/ß/温度",
    "x/y out 2 evil/ worse/": "x/y out 2 evil/ worse/",
    "line\u2028listener 1/z": "line\u2028listener 1/z",
    " lead/trail ": " lead/trail ",
    "back\\slash/$x/%c": "back\\slash/$x/%c",
    "long/" + "x" * 1500: "long/" + "x" * 1500,
}


async def test_awkward_names_arrive_intact_and_never_become_directives(rig, version):
    await rig.add("a b", version)
    async with rig.running():
        for name, topic_filter in itertools.product("ab", AWKWARD):
            await rig.subscribe(name, topic_filter)
        await rig.converge()
        await rig.assert_once("a b", *AWKWARD.values(), times=1)
    files = [*rig.sandbox.directory.rglob("bridgewright.conf"), *rig.sandbox.directory.rglob("relay.conf")]
    lines = [line for file in files for line in file.read_text().split("\n") if line and line[0] != "#"]
    assert lines
    assert not [line for line in lines if not line.startswith("topic ") and ("evil" in line or "listener 1" in line)]


async def test_what_is_not_shared_stays_on_its_broker(rig):
    await rig.add("a b")
    async with rig.running(share=["public/#"]):
        await rig.subscribe("b", "#")
        await rig.converge()
        await rig.assert_not_routed("a", "private/x", "b", then="public/x")


def apply_by_restarting(rig, name):
    broker = rig.brokers[name]
    script = broker.home / "restart"
    script.write_text(
        f"old=$(cat {broker.pid_file}); kill $old\n"
        "while grep -qs '^State:.[^Z]' /proc/$old/status; do sleep 0.02; done\n"
        f"{broker.program} -c {broker.config} >>{broker.stdout} 2>>{broker.log} &\n"
    )
    rig.entries[name]["apply"] |= {"mode": "restart", "restart_command": f"sh {script}"}


async def test_restart_mode_restarts_the_broker_to_apply(rig, version):
    await rig.add("a", version)
    await rig.add("b", version, subscribes=["x"], inbound=False)
    apply_by_restarting(rig, "b")
    async with rig.running():
        await rig.converge()
        assert rig.brokers["b"].process.poll() is not None
        assert [connection.mode for connection in rig.live()] == [Mode.RESTART]
        await rig.subscribe("b", "x")
        await rig.assert_once("a", "x")


@pytest.mark.either_version
async def test_two_brokers_that_only_dial_out_are_joined_by_a_third(rig, version, caplog):
    await rig.add("a c", version, inbound=False)
    await rig.add("b", version)
    async with rig.running():
        for name in "ac":
            await rig.subscribe(name, "n/#")
        await rig.converge()
        assert {connection.ends for connection in rig.live()} == {("a", "b"), ("c", "b")}
        await rig.assert_once("a b c", "n/1")
    assert "'n/#' is forwarded by b" in caplog.text
