"""The docker driver under a daemon."""

import asyncio
import json

import pytest

from tests.support.commands import bridgewright
from tests.support.containers import docker
from tests.support.outside import command, succeed
from tests.support.rig import eventually

NO_CAPABILITIES = "--cap-drop=ALL"


@pytest.mark.either_version
async def test_containers_are_federated_recreated_and_left_as_they_were(engine, rig, version):
    await asyncio.gather(*(engine.start(name, "--restart=unless-stopped") for name in ("a", "b", "ab")))
    engine.enter("a")
    engine.enter("b", service="b")
    early = await rig.subscribe("b", "x/#")
    async with rig.running():
        await rig.converge()
        await rig.assert_once("a", "x/1")
        assert [connection.mode for connection in rig.live()] == ["relay"]  # on 2.1, because it dials a name

        await rig.leave(early)
        await asyncio.to_thread(docker, "rm", "--force", "--volumes", engine.name("b"))
        await engine.start("b", "--restart=unless-stopped")
        await eventually(lambda: rig.seen("b").connects == 2)
        await rig.subscribe("b", "x/#")
        await rig.subscribe("a", "x/#")
        await rig.converge()
        await rig.assert_once("a b", "x/1")

    result = await asyncio.to_thread(bridgewright, "teardown", rig.sandbox.fleet_file)
    assert result.returncode == 0, result.stderr
    assert len(engine.containers()) == 3
    assert_nothing_is_left(engine)
    actions = engine.events()
    assert {action for name, action in actions if name == engine.name("ab")} <= {"create", "start"}
    assert (engine.name("a"), "kill") not in actions


@pytest.mark.slow
async def test_brokers_with_no_capabilities_that_are_not_process_1_are_federated(engine, rig, version):
    """`a` never was root. `b` gives root up, and its shell neither passes signals on nor shows the config's path."""
    script = rig.sandbox.directory / "start"
    script.write_text("mosquitto -c /mosquitto/config/mosquitto.conf\necho ended\n")
    giving_up_root = "--cap-add=SETUID", "--cap-add=SETGID", f"--volume={script}:/start:ro"
    await asyncio.gather(
        engine.start("a", NO_CAPABILITIES, "--init", "--user=1883:1883", "--read-only"),
        engine.start("b", NO_CAPABILITIES, *giving_up_root, command=["sh", "/start"]),
    )
    # Two connections, so that each broker runs one. With a password, only the broker's user may read our file.
    (password := rig.sandbox.directory / "password").write_text("secret")
    rig.settings["security"] = {"username": "us", "password": {"file": str(password)}}
    for name in "ab":
        engine.enter(name, mode="reload" if version == "2.1" else "relay")
    await rig.subscribe("a", "x/#")
    await succeed("doctor", rig.write_fleet())
    async with rig.running():
        await rig.converge()
        await rig.assert_once("b", "x/1")
        await rig.subscribe("b", "y/#")
        await rig.converge()
        await rig.assert_once("a b", "x/1", "y/1")
        assert {connection.owner for connection in rig.live()} == {"a", "b"}
        await eventually(lambda: {rig.seen(name).discovery.state for name in "ab"} == {"verified"})
    await succeed("teardown", rig.sandbox.fleet_file)
    assert_nothing_is_left(engine)
    assert not rig.clients.disconnected


@pytest.mark.slow
@pytest.mark.parametrize("version", ["2.1"])
async def test_doctor_names_the_fix_for_a_container_that_cannot_be_changed(engine, rig):
    (closed := rig.sandbox.directory / "closed").mkdir()
    renamed = "cp /usr/sbin/mosquitto /tmp/broker; exec /tmp/broker -c /mosquitto/config/mosquitto.conf"
    cases = {
        "read-only": ([f"--volume={closed}:/mosquitto/log:ro"], [], "not read-only and belongs to user 1883"),
        "tmpfs": (["--tmpfs=/mosquitto/log"], [], "make it a volume"),
        "no-shm": (["--ipc=none", "--user=1883"], [], "room in /dev/shm"),
        "renamed": ([], ["sh", "-c", renamed], "start it as `mosquitto`"),
    }
    await asyncio.gather(*(engine.start(name, *case[0], command=case[1]) for name, case in cases.items()))
    for name in cases:
        engine.enter(name)
    result = await command("doctor", rig.write_fleet(), "--format=json")
    assert result.returncode == 1
    for name, findings in json.loads(result.stdout)["brokers"].items():
        (failure,) = [finding["text"] for finding in findings if finding["result"] == "failed"]
        assert cases[name][2] in failure


def assert_nothing_is_left(engine):
    places = "/dev/shm", "/mosquitto/log", "/tmp"
    for name in "ab":
        assert docker("exec", engine.name(name), "ls", "-A", *places).split() == [f"{place}:" for place in places]
