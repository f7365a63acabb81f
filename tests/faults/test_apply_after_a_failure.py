"""A failed `apply` leaves files and records behind, which the next one must not take for working bridges."""

from tests.support.outside import command, succeed


async def test_apply_with_a_mended_pid_file_starts_the_bridge(rig):
    await rig.add("a", "2.1")
    await rig.add("b", "2.1", subscribes=["x"])  # it only receives, so its bridge runs inside it
    for name, broker in rig.brokers.items():
        rig.entries[name]["apply"]["pid_file"] = str(broker.home / "wrong.pid")
    await rig.subscribe("b", "x")
    result = await command("apply", rig.write_fleet(), "--yes")
    assert (result.returncode, "pid_file" in result.stderr) == (1, True), result

    for name, broker in rig.brokers.items():
        rig.entries[name]["apply"]["pid_file"] = str(broker.pid_file)
    await succeed("apply", rig.write_fleet(), "--yes")
    await rig.assert_once("a b", "x")
