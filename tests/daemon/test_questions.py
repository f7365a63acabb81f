"""`status`, `trace`, `verify`, `apply` and the dry run, on real brokers."""

import asyncio
import json

import pytest

from orchestrator.cli.asking import ask
from orchestrator.errors import OperationError
from orchestrator.fleet.whereabouts import TOKEN_FILE
from tests.support.commands import COMMAND, bridgewright
from tests.support.rig import eventually


async def run(rig, command, *arguments):
    result = await asyncio.to_thread(bridgewright, command, rig.sandbox.fleet_file, *arguments)
    return result.returncode, " ".join((result.stdout + result.stderr).split())


async def test_a_link_that_is_down_is_named_by_trace_status_and_verify(rig):
    await rig.add("a b", wan=True)
    async with rig.running(failover={"link_after": 0}) as daemon:
        watcher = await rig.subscribe("b", "#")
        await rig.converge()
        await rig.await_metric("table_state", {"a": 1, "b": 1}, state="verified")
        assert await run(rig, "trace", "x/1", "--from=a") == (
            0,
            "'x/1' from a reaches 1 of 1 broker with a subscriber. b, for '#' a -> b, round trip 10.0 ms",
        )
        status, text = await run(rig, "verify", "--probes=5")
        assert (status, "PASS: 10 sent, 0 lost, 0 duplicated" in text, watcher.received) == (0, True, {})
        status, text = await run(rig, "status")
        assert (status, text.startswith("Converged: 2 brokers, 1 link, 1 channel")) == (0, True)

        rig.wan.cut("a", "b")
        await eventually(lambda: rig.outages.links and daemon.verdict.is_settled)
        traced, shown, verified = await asyncio.gather(
            run(rig, "trace", "x/1", "--from=a"), run(rig, "status"), run(rig, "verify", "--probes=5")
        )
    assert (traced[0], "the link from a to b is down" in traced[1]) == (1, True), traced
    assert (shown[0], shown[1].startswith("Needs attention: - The link a/b has failed")) == (1, True), shown
    assert (verified[0], "FAIL: 10 sent, 10 lost" in verified[1]) == (1, True), verified
    assert (await run(rig, "status"))[1].startswith("No daemon answers")


async def test_trace_says_where_a_subscriber_could_be_hiding(rig):
    await rig.add("a ignoring old", send_all_if_unknown=False)
    del rig.entries["old"]["apply"]["stdout"]
    await rig.add("bare", lines=[], send_all_if_unknown=False)
    await rig.subscribe("old", "x")
    await rig.subscribe("ignoring", "x", name="explorer")
    rig.write_fleet(ignore_clients=["explorer*"])
    status, text = await run(rig, "trace", "x", "--from=a")
    assert (status, text.startswith("'x' from a has no known subscriber.")) == (1, True), text
    for cause in ("table of old is incomplete", "bare is not set up for discovery", "is in `ignore_clients`"):
        assert cause in text


async def test_a_question_needs_the_daemons_token(rig):
    await rig.add("a")
    async with rig.running():
        (rig.sandbox.directory / "state" / TOKEN_FILE).write_text("guess")
        with pytest.raises(OperationError, match="answers 401; run this as a user who can read"):
            await asyncio.to_thread(ask, rig.sandbox.fleet_file, {"kind": "verify"})


async def test_watching_prints_each_new_status(rig):
    await rig.add("a b")
    async with rig.running():
        with (shown := rig.sandbox.directory / "watched").open("w") as file:
            rig.spawn(*COMMAND, "status", rig.sandbox.fleet_file, "--watch", stdout=file)
        await eventually(lambda: "0 links" in shown.read_text())
        await rig.subscribe("b", "x")
        await eventually(lambda: "Converged: 2 brokers, 1 link" in shown.read_text())


@pytest.mark.either_version
async def test_a_dry_run_changes_nothing_and_apply_then_does_what_it_showed(rig, version):
    await rig.add("a b", version)
    first = await rig.subscribe("b", "x/#")
    dry_run = rig.spawn_daemon("--dry-run")
    await eventually(lambda: "+ a -> b  'x/#'" in rig.log)
    dry_run.terminate()
    assert await asyncio.to_thread(dry_run.wait, 30) == 0
    assert not [path for path in rig.sandbox.directory.rglob("*") if path.name in ("state", "bridgewright.conf")]

    status, text = await run(rig, "apply", "--yes")
    assert (status, "+ link a/b + a -> b 'x/#' weighted degree 0.0 -> 10.0" in text) == (0, True), text
    await rig.assert_once("a", "x/1")

    await rig.leave(first)
    await rig.subscribe("a", "y")
    command = ("apply", rig.sandbox.fleet_file, "--format=json")
    result = await asyncio.to_thread(bridgewright, *command, input="yes\n")
    assert json.loads(result.stdout)["difference"]["filters"] == [
        {"from": "a", "to": "b", "added": [], "removed": ["x/#"]},
        {"from": "b", "to": "a", "added": ["y"], "removed": []},
    ]
    await rig.assert_once("b", "y")
