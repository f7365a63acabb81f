"""`doctor`, `verify`, `trace` and `status` name the true cause, on real brokers."""

import json
from functools import partial

import pytest

from tests.diagnosis.privilege import be_bound_by_modes
from tests.support.needs import lacking
from tests.support.outside import command
from tests.support.rig import LINES, eventually


async def run(rig, name, *arguments, **options):
    result = await command(name, rig.sandbox.fleet_file, *arguments, **options)
    return result.returncode, " ".join((result.stdout + result.stderr).split())


without_privilege = partial(run, preexec_fn=be_bound_by_modes)


async def doctor(rig, broker):
    """The exit code, and what is not ok, by check."""
    result = await command("doctor", rig.sandbox.fleet_file, "--format=json")
    report = json.loads(result.stdout)
    findings = [*report["daemon"], *report["brokers"][broker]]
    texts = {
        finding["check"]: " ".join([finding["text"], *finding["lines"]])
        for finding in findings
        if finding["result"] != "ok"
    }
    return result.returncode, texts


def plugin(rig, version, name):
    root = rig.programs(version).resolve().parents[1]
    return next(root.rglob(f"mosquitto_{name}.so"), None) or lacking(f"Mosquitto {version} has no {name} plugin here")


@pytest.mark.parametrize("change", [("readwrite x/#", "read x/#"), ("readwrite x/#", "readwrite x/#\ntopic deny x/1")])
async def test_an_acl_that_no_longer_lets_us_write_is_named_by_every_tool(rig, version, change):
    acl = rig.sandbox.directory / "acl"
    await rig.add("a", version)
    await rig.add("b", version, lines=[*LINES, f"acl_file {acl}"], subscribes=["x/#"], publishes=[], start=False)
    rig.entries["b"]["apply"]["mode"] = "relay"
    rig.write_fleet(share=["x/#"])
    acl.write_text((await command("acl", rig.sandbox.fleet_file, "--broker=b")).stdout)
    await rig.brokers["b"].start()
    async with rig.running() as daemon:
        await rig.converge()
        assert (await run(rig, "verify", "--probes=1"))[0] == 0
        before = daemon.situation().observed.host("b").config
        acl.write_text(acl.read_text().replace(*change))
        await daemon.registry.monitors["b"].driver.reload()
        await eventually(lambda: daemon.situation().observed.host("b").config != before)
        for arguments in (["status"], ["verify", "--probes=1"], ["trace", "x/1", "--from=a"]):
            status, text = await run(rig, *arguments)
            assert (status, f"ACL of b, '{acl}', does not let our user write 'x/" in text) == (1, True), text
    status, findings = await doctor(rig, "b")
    assert (status, str(acl) in findings["ACL"]) == (1, True)


@pytest.mark.either_version
async def test_trace_follows_a_hand_written_bridge(rig, version):
    await rig.add("b", version)
    by_hand = ["connection mine", f"address {rig.brokers['b'].address}", "topic x/# out 1"]
    await rig.add("a", version, lines=[*LINES, *by_hand])
    await rig.subscribe("b", "x/1")
    rig.write_fleet()
    status, text = await run(rig, "trace", "x/1", "--from=a")
    assert (status, "for 'x/1' a -> b" in text, "the hand-written bridge 'mine' on a" in text) == (0, True, True), text


async def test_dynamic_security_with_the_printed_role_finds_older_subscribers_and_delivers(rig, version):
    rules = rig.sandbox.directory / "dynamic-security.json"
    lines = [*LINES, f"plugin {plugin(rig, version, 'dynamic_security')}", f"plugin_opt_config_file {rules}"]
    await rig.add("a", version, inbound=False)
    await rig.add("b", version, lines=lines, start=False)
    rig.write_fleet(share=["x/#"])
    role = json.loads((await command("acl", rig.sandbox.fleet_file, "--dynamic-security")).stdout)
    nothing = dict.fromkeys(["publishClientSend", "publishClientReceive", "subscribe", "unsubscribe"], False)
    group = {"groupname": "all", "roles": [{"rolename": role["rolename"]}]}
    content = {"defaultACLAccess": nothing, "clients": [], "roles": [role], "groups": [group], "anonymousGroup": "all"}
    rules.write_text(json.dumps(content))
    await rig.brokers["b"].start()
    for name in "ab":
        await rig.subscribe(name, "x/1")
    async with rig.running():
        await rig.await_metric("table_state", {"a": 1, "b": 1}, state="verified")
        await rig.converge()
        await rig.assert_once("a b", "x/1")
    status, findings = await doctor(rig, "b")
    assert (status, "acl --dynamic-security --broker b" in findings["ACL"]) == (0, True)
    assert ("mode: relay" in findings.get("reloads", "")) == (version == "2.1")


async def test_a_persistence_plugin_is_not_told_to_set_persistence(rig):
    lines = [line for line in LINES if not line.startswith("persistence ")]
    await rig.add("plain", "2.1", lines=lines)
    await rig.add(
        "a",
        "2.1",
        lines=[
            *lines,
            f"plugin {plugin(rig, '2.1', 'persist_sqlite')}",
            f"plugin_opt_db_file {rig.sandbox.directory}/db",
        ],
    )
    rig.write_fleet()
    assert "persistence true" in (await doctor(rig, "plain"))[1]["queues"]
    assert await doctor(rig, "a") == (0, {})


async def test_sessions_that_expire_early_and_a_long_password_file_are_warned_of(rig):
    (passwords := rig.sandbox.directory / "passwords").write_text(
        "".join(f"u{n}:$6$c2FsdHNhbHRzYWx0${'A' * 86}==\n" for n in range(600))
    )
    passwords.chmod(0o600)
    await rig.add("a", "2.1", lines=[*LINES, "persistent_client_expiration 1h", f"password_file {passwords}"])
    rig.write_fleet()
    status, findings = await doctor(rig, "a")
    assert (status, findings["queues"].endswith("persistent_client_expiration 1y")) == (0, True)
    assert "has 600 users" in findings["reloads"]


@pytest.mark.either_version
async def test_use_username_as_clientid_is_named(rig, version):
    await rig.add("a", version, lines=[*LINES, "use_username_as_clientid true"])
    rig.write_fleet(security={"username": "bridgewright"})
    status, findings = await doctor(rig, "a")
    assert (status, "`use_username_as_clientid`" in findings["reachable"]) == (1, True), findings


async def test_the_doctor_fails_where_the_daemon_would_not_start(rig):
    await rig.add("a")
    (rig.sandbox.directory / "state").write_text("a file")
    rig.entries["a"]["apply"]["mosquitto"] = "/missing/mosquitto"
    rig.write_fleet(listen=str(rig.brokers["a"].address))
    status, findings = await doctor(rig, "a")
    assert (status, findings.keys() >= {"fleet file", "state_dir", "listen"}) == (1, True), findings


async def test_doctor_and_apply_agree_that_relays_need_no_directory_that_can_be_written(rig):
    await rig.add("a", "2.0", inbound=False, subscribes=["x"])
    await rig.add("b", "2.1", inbound=False, subscribes=["x"], apply={"mode": "relay"})
    await rig.add("hub")
    for name in "ab":
        rig.brokers[name].include_dir.chmod(0o555)
    rig.write_fleet()
    for arguments in (["doctor"], ["apply", "--yes"]):
        status, text = await without_privilege(rig, *arguments)
        assert (status, "cannot write to" in text) == (0, False), text


async def test_doctor_and_apply_agree_that_a_reloaded_broker_needs_one(rig):
    await rig.add("a", "2.1", inbound=False, subscribes=["x"])
    await rig.add("b", "2.1")
    rig.brokers["a"].include_dir.chmod(0o555)
    rig.write_fleet()
    for arguments in (["doctor"], ["apply", "--yes"]):
        status, text = await without_privilege(rig, *arguments)
        assert (status, f"cannot write to {rig.brokers['a'].include_dir}" in text) == (1, True), text


async def test_a_file_that_cannot_be_read_is_named_with_the_reason(rig):
    await rig.add("a b", "2.1")
    closed = rig.brokers["a"].pid_file, rig.brokers["b"].config
    for path in closed:
        path.chmod(0)
    rig.write_fleet()
    status, text = await without_privilege(rig, "doctor", "--format=json")
    assert (status, "pid_file /run" in text) == (1, False), text
    for findings, path in zip(json.loads(text)["brokers"].values(), closed, strict=True):
        assert any(found["result"] == "failed" and f"{path}: Permission denied" in found["text"] for found in findings)


@pytest.mark.either_version
async def test_doctor_starts_a_real_relay_and_leaves_nothing_behind(rig, version):
    await rig.add("a", version, apply={"mode": "relay"})
    rig.write_fleet(state_dir="state")
    assert await doctor(rig, "a") == (0, {})
    assert not (rig.sandbox.directory / "state").exists()
    # As under AppArmor: the program runs, but may not open a config in a relay's directory.
    confined = rig.sandbox.directory / "mosquitto"
    confined.write_text(f'#!/bin/sh\nexec {rig.programs(version)} "$1" ${{2:+"$2.denied"}}\n')
    confined.chmod(0o755)
    rig.entries["a"]["apply"]["mosquitto"] = str(confined)
    rig.write_fleet()
    status, findings = await doctor(rig, "a")
    assert (status, "a relay cannot run in" in findings["applying"]) == (1, True)
    assert "Unable to open config file" in findings["applying"]
