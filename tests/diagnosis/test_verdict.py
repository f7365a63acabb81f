"""`status`, the gauge, `/readyz`, the log, `apply` and `drain` give one verdict, and it is true."""

import asyncio
import json

import pytest

from bridges.plugin.routing_table import TABLE_TOPIC
from tests.support.outside import await_status, command, star, succeed
from tests.support.plugin import add_with_plugin, await_routing
from tests.support.rig import LINES, eventually


def flat(result):
    return " ".join((result.stdout + result.stderr).split())


async def assert_all_say(rig, caplog, state, because):
    status = await await_status(
        rig.sandbox.listen, lambda status: because in status["sentence"] and status["state"] == state
    )
    opening = f"{state.capitalize()}, because "
    assert status["sentence"].startswith(opening)
    shown = await command("status", rig.sandbox.fleet_file)
    assert (shown.returncode, because in flat(shown)) == (1, True), shown
    assert await rig.metric("converged") == {"": 0}
    code, text = await rig.get("/readyz")
    assert (code, because in text) == (200, True)
    assert (
        because in json.loads((await rig.get("/"))[1].split('"application/json">')[1].split("</script>")[0])["sentence"]
    )
    await eventually(
        lambda: any(line.startswith(opening) and because in line for line in caplog.messages), "the verdict in the log"
    )


@pytest.mark.parametrize("brokers", ["2.0", "2.1", "plugin"])
async def test_a_fleet_whose_only_link_is_cut_has_not_converged(rig, brokers, caplog):
    if brokers == "plugin":
        await add_with_plugin(rig, "a b", wan=True, subscribes=["x"])
    else:
        await rig.add("a b", brokers, wan=True, subscribes=["x"])
    async with rig.running(failover={"steady": 1}):
        await (await_routing(rig) if brokers == "plugin" else rig.converge())
        rig.wan.cut("a", "b")
        await assert_all_say(rig, caplog, "waiting", "the link a/b is down, which holds up 'x'")
        await succeed("failover", rig.sandbox.fleet_file, "b")
        await assert_all_say(rig, caplog, "degraded", "the link a/b is down, which holds up 'x'")
        caplog.clear()
        rig.wan.heal("a", "b")
        await rig.await_metric("converged", {"": 1})
        await eventually(lambda: "Converged." in caplog.text, "the verdict in the log")


async def test_a_fleet_with_a_broker_that_was_never_reached_has_not_converged(rig, caplog):
    await rig.add("a b", subscribes=["x"])
    await rig.add("c", subscribes=["x"], start=False)
    applied = await succeed("apply", rig.write_fleet(), "--yes")
    assert ("Done" in applied.stdout, "Degraded, because c cannot be reached" in flat(applied)) == (False, True)
    async with rig.running():
        await assert_all_say(rig, caplog, "degraded", "c cannot be reached, and has no routes")
        await rig.brokers["c"].start()
        await rig.await_metric("converged", {"": 1})


async def test_a_route_that_an_acl_blocks_is_no_success(rig, caplog):
    (acl := rig.sandbox.directory / "acl").write_text("")
    await rig.add("a")
    await rig.add("b", lines=[*LINES, f"acl_file {acl}"], subscribes=["x"], apply={"mode": "relay"}, start=False)
    granted = (await succeed("acl", rig.write_fleet(share=["x"]), "--broker=b")).stdout
    acl.write_text(granted.replace("readwrite x", "read x"))
    await rig.brokers["b"].start()
    applied = await command("apply", rig.sandbox.fleet_file, "--yes")
    assert (applied.returncode, "Degraded, because the ACL of b" in flat(applied)) == (1, True), applied
    async with rig.running():
        await assert_all_say(rig, caplog, "degraded", "does not let our user write 'x'")


@pytest.mark.parametrize("deaf", ["a", "b"])
async def test_drain_fails_and_says_why_while_a_plugin_is_denied_its_routing_table(rig, deaf):
    allowing = "topic readwrite #\ntopic readwrite $SYS/#\ntopic readwrite $bridgewright/#\n"
    for name in "abc":
        (acl := rig.sandbox.directory / f"{name}.acl").write_text(allowing)
        await add_with_plugin(rig, name, lines=[*LINES, f"acl_file {acl}"], subscribes=["x"])
    async with rig.running(latency=star("b")) as daemon:
        await await_routing(rig)

        async def set_rules(text):
            before = daemon.situation().observed.host(deaf).config
            (rig.sandbox.directory / f"{deaf}.acl").write_text(text)
            await daemon.registry.monitors[deaf].driver.reload()
            await eventually(lambda: daemon.situation().observed.host(deaf).config != before, "the new rules")

        await set_rules(f"{allowing}topic deny {TABLE_TOPIC}\n")
        result = await command("drain", rig.sandbox.fleet_file, "b")
        assert (result.returncode, f"on {deaf}, its plugin did not take its routing table" in flat(result)) == (
            1,
            True,
        ), result
        assert ((await rig.get("/readyz"))[0], await rig.metric("converged")) == (503, {"": 0})

        await set_rules(allowing)
        await rig.reconfigure()
        await succeed("drain", rig.sandbox.fleet_file, "b")
        subscriber = await rig.subscribe("c", "x")
        await rig.brokers["b"].stop()
        await asyncio.wait_for(rig.assert_once("a", "x", to=[subscriber]), 20)


async def test_an_outage_elsewhere_does_not_hold_up_a_drain(rig):
    await rig.add("a b c", subscribes=["x"])
    await rig.add("d", subscribes=["y"], publishes=[], datacenter="a")
    rig.entries["b"]["publishes"] = rig.entries["c"]["publishes"] = ["x"]
    async with rig.running(latency=star("b")):
        await rig.converge()
        await rig.brokers["d"].stop()
        await await_status(rig.sandbox.listen, lambda status: status["state"] == "waiting")
        await succeed("drain", rig.sandbox.fleet_file, "b")
        assert "ac" in rig.links()
