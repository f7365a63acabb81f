"""Brokers with `retain_available false` or a `max_qos` are served as far as they allow."""

import pytest

from tests.support.plugin import await_routing, install
from tests.support.rig import LINES, eventually

NO_RETAIN, NO_QOS = "retain_available false", "max_qos 0"


async def pair(rig, version, setting, dialler, *, plugin=False):
    """b has the setting."""
    for name, lines in (("a", LINES), ("b", [setting, *LINES])):
        await rig.add(name, version, lines=lines, start=False, inbound=name != dialler)
        if plugin:
            install(rig.brokers[name], sanitized=False)
        await rig.brokers[name].start()


async def assert_served(rig, subscriber):
    await rig.retain("a", "t", value := f"value {len(subscriber.received)}".encode())
    await rig.assert_once("a b", "t")
    assert subscriber.received["t", value] == 1


@pytest.mark.parametrize("dialler", "ab")
@pytest.mark.parametrize(("setting", "qos"), [(NO_RETAIN, 1), (NO_QOS, 1), ("max_qos 1", 2)])
async def test_it_is_served_and_status_names_the_setting(rig, version, setting, qos, dialler):
    await pair(rig, version, setting, dialler)
    async with rig.running(delivery={"qos": qos}):
        on_b, _ = await rig.subscribe("b", "t"), await rig.subscribe("a", "t")
        await rig.converge()
        await assert_served(rig, on_b)
        assert f"`{setting.split()[0]}`" in (await rig.get("/status.json"))[1]
        before = rig.live()
    async with rig.running():  # which has heard no bridge come up
        await rig.converge()
        assert rig.live() == before
        await rig.assert_once("a b", "t")


@pytest.mark.parametrize("setting", [NO_RETAIN, NO_QOS])
async def test_the_plugin_routes_through_it(rig, setting):
    await pair(rig, "2.1", setting, None, plugin=True)
    async with rig.running():
        on_b, _ = await rig.subscribe("b", "t"), await rig.subscribe("a", "t")
        await await_routing(rig)
        await assert_served(rig, on_b)


async def test_a_link_that_is_down_is_not_taken_for_up_where_no_state_is_retained(rig):
    await rig.add("a b", lines=[NO_RETAIN, *LINES], wan=True)
    async with rig.running():
        await rig.subscribe("b", "t")
        await rig.converge()
    rig.wan.cut("a", "b")
    async with rig.running() as daemon:
        await eventually(lambda: daemon.converged or rig.outages.suspects.links, "a verdict")
        assert not daemon.converged
        rig.wan.heal("a", "b")
        await rig.converge()
        await rig.assert_once("a", "t")
