"""Commands beside a running daemon: with a fleet file that it has refused, and with agents that it holds."""

import itertools
import json
import signal

import pytest

from tests.support.outside import await_status, command, has_converged, star, succeed
from tests.support.secure import Vault

EDITS = {
    "a wrong value": lambda text: f"{text}linger: soon\n",
    "not YAML": lambda text: f"{text}share: [x\n",
    "a misspelt listen": lambda text: text.replace("listen:", "lisen:"),
    "a wrong listen": lambda text: text.replace("listen: ", "listen: at "),
    "a mistyped secret": lambda text: f"{text}security: {{username: ops, password:hunter2}}\n",
    "empty": lambda text: "",
}


async def test_status_works_and_shows_why_the_fleet_file_was_refused(rig):
    await rig.add("a b", subscribes=["x"])
    daemon, file = rig.spawn_daemon(), rig.sandbox.fleet_file
    await await_status(rig.sandbox.listen, lambda status: has_converged(status, {"ab"}))
    good = file.read_text()
    assert (await command("status", file.with_name("another.yaml"))).returncode == 2
    for name, edit in EDITS.items():
        file.write_text(edit(good))
        result = await succeed("status", file)
        assert "The fleet file has mistakes" in result.stderr, name
        daemon.send_signal(signal.SIGHUP)
        status = await await_status(rig.sandbox.listen, lambda status: status["refused_fleet_file"])
        assert "hunter2" not in json.dumps(status)
        result = await command("status", file)
        shown = " ".join(result.stdout.split())
        assert (
            result.returncode,
            f"The fleet file was refused, so the earlier one stays in force: {file}:" in shown,
        ) == (1, True), name
        assert await rig.metric("fleet_file_refused") == {"": 1}
        file.write_text(good)
        daemon.send_signal(signal.SIGHUP)
        await await_status(
            rig.sandbox.listen, lambda status: not status["attention"] and status["state"] == "converged"
        )


async def test_every_command_that_only_talks_to_the_daemon_works_with_an_edited_fleet_file(rig):
    await rig.add("a b c", subscribes=["x"])
    file = rig.sandbox.fleet_file
    async with rig.running(latency=star("b"), state_dir="elsewhere"):
        await await_status(rig.sandbox.listen, lambda status: has_converged(status, {"ab", "bc"}))
        good = file.read_text()
        file.write_text(good.replace(str(rig.sandbox.listen), str(rig.sandbox.free_address())))
        await succeed("status", file)
        bad = [EDITS[edit](good) for edit in ("a wrong value", "not YAML")]
        for text, request in zip(bad, ("drain", "undrain"), strict=True):
            file.write_text(text)
            await succeed("verify", file, "--probes=1")
            await succeed("trace", file, "x", "--from=a")
            await succeed(request, file, "b")
            await succeed("pause", file)
            await await_status(rig.sandbox.listen, lambda status: status["state"] == "paused")
            await succeed("resume", file)
            await await_status(rig.sandbox.listen, lambda status: status["state"] == "converged")
    for text, (name, *arguments) in itertools.product(bad, (["status"], ["pause"], ["verify"], ["undrain", "b"])):
        file.write_text(text)
        result = await command(name, file, *arguments)
        assert (result.returncode, f"{file}:" in result.stderr) == (2, True), result


@pytest.mark.either_version
async def test_plan_asks_the_daemon_that_has_the_agents_and_goes_by_the_file_that_it_is_given(rig, version):
    vault, front = Vault(rig.sandbox.directory), rig.sandbox.free_address()
    await rig.add("a b", version)
    for name in "ab":
        rig.entries[name]["apply"] = vault.enrol(name)
        rig.spawn(*vault.agent_command(rig.brokers[name], front))
    await rig.subscribe("b", "x")

    async def planned(**settings):
        return json.loads((await succeed("plan", rig.write_fleet(**settings), "--format=json")).stdout)

    async with rig.running(agents=vault.agents(front)):
        await await_status(rig.sandbox.listen, lambda status: has_converged(status, {"ab"}))
        plan = await planned()
        assert "unreachable" not in [warning["code"] for warning in plan["warnings"]]
        assert ([link["brokers"] for link in plan["links"]], plan["difference"]["filters"]) == ([["a", "b"]], [])
        assert plan["difference"]["connections_started"] == plan["difference"]["connections_stopped"] == 0

        assert (await planned(share=["y"]))["difference"]["filters"] == [
            {"from": "a", "to": "b", "added": [], "removed": ["x"]}
        ]
        await rig.add("c", version, subscribes=["x"], start=False)
        del rig.entries["b"]
        plan = await planned(share=["x"])
        assert (plan["difference"]["links_added"], plan["difference"]["links_removed"]) == ([["a", "c"]], [["a", "b"]])
        assert "not-watched" in [warning["code"] for warning in plan["warnings"]]

        dry = await command("run", rig.sandbox.fleet_file, "--dry-run")
        assert (dry.returncode, "`bridgewright plan` asks it" in dry.stderr) == (1, True)
