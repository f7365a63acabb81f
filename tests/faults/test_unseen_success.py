"""`apply` and `teardown` report success only for what they have seen on the brokers."""

import re
import shutil

import pytest

from tests.support.outside import command, succeed


async def test_apply_fails_when_the_peer_of_a_new_connection_is_down(rig):
    await rig.add("a b", subscribes=["x"])
    await succeed("apply", rig.write_fleet(), "--yes")
    await rig.brokers["b"].stop()
    rig.entries["a"]["subscribes"] = ["x", "y"]
    result = await command("apply", rig.write_fleet(), "--yes")
    assert (result.returncode, "seen to work" in result.stdout) == (1, False), result


@pytest.mark.either_version
async def test_apply_fails_when_the_peer_of_a_new_connection_cannot_be_dialled(rig, version):
    await rig.add("a b", version, subscribes=["x"], addresses={"remote": str(rig.sandbox.free_address())})
    result = await command("apply", rig.write_fleet(), "--yes")
    assert (result.returncode, "seen to work" in result.stdout) == (1, False), result


async def test_teardown_with_no_state_fails_and_names_the_broker_that_is_out_of_reach(rig):
    await rig.add("near", "2.1")
    await rig.add("faraway", "2.1", subscribes=["x"])
    await succeed("apply", rig.write_fleet(state_dir="state"), "--yes")
    shutil.rmtree(rig.sandbox.directory / "state")
    # `teardown` can reach neither the broker nor its files, as when its host is cut off.
    del rig.entries["faraway"]["apply"]["stdout"]
    rig.entries["faraway"]["address"] = str(rig.sandbox.free_address())
    empty = rig.sandbox.directory / "empty"
    empty.mkdir()
    rig.entries["faraway"]["apply"] |= {"include_dir": str(empty), "pid_file": str(empty / "mosquitto.pid")}
    result = await command("teardown", rig.write_fleet())
    # A warning in the log may name the broker too, so its lines, which start with the date, do not count.
    verdict = re.sub(r"(?m)^\d{4}-\d\d-\d\d .*", "", result.stderr)
    assert (result.returncode, "faraway" in verdict) == (1, True), result
