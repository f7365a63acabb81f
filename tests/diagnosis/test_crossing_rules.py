"""The printed access rules for a share list whose entries cross."""

import json

import pytest

from tests.diagnosis.test_truth import plugin
from tests.support.outside import command
from tests.support.rig import LINES

SHARE = ["events/+/data/#", "events/health/#"]


@pytest.mark.either_version
async def test_they_grant_no_topic_between_the_entries_and_yet_each_message_comes_once(rig, version):
    rules = rig.sandbox.directory / "dynamic-security.json"
    lines = [*LINES, f"plugin {plugin(rig, version, 'dynamic_security')}", f"plugin_opt_config_file {rules}"]
    await rig.add("a b", version, lines=lines, start=False)
    fleet = rig.write_fleet(share=SHARE)
    printed = (await command("acl", fleet)).stdout.splitlines()
    assert [line for line in printed if "events" in line] == [f"topic readwrite {entry}" for entry in SHARE]
    role = json.loads((await command("acl", fleet, "--dynamic-security")).stdout)
    nothing = dict.fromkeys(["publishClientSend", "publishClientReceive", "subscribe", "unsubscribe"], False)
    group = {"groupname": "all", "roles": [{"rolename": role["rolename"]}]}
    content = {"defaultACLAccess": nothing, "clients": [], "roles": [role], "groups": [group], "anonymousGroup": "all"}
    rules.write_text(json.dumps(content))
    for name in "ab":
        await rig.brokers[name].start()
        await rig.subscribe(name, "events/+/#")
    async with rig.running():
        await rig.await_metric("table_state", {"a": 1, "b": 1}, state="verified")
        await rig.converge()
        await rig.assert_once("a b", "events/pump/data/1", "events/health/ok", "events/health/data/1")
