"""With the plugin, no clock hides a retained message: it decides only which value stays."""

import asyncio
import contextlib
import itertools
import re
import shutil
import subprocess

import pytest

from bridges.mqtt.client import connect
from bridges.plugin import build
from orchestrator.diagnosis.reading import status_of
from orchestrator.lab.clients import Clients
from orchestrator.status.plugin.notices import clock_skew
from tests.support.containers import TOP
from tests.support.needs import lacking
from tests.support.plugin import add_with_plugin, await_routing, install, install_with_a_wrong_clock, restart
from tests.support.rig import eventually

BEFORE_REPEATS = "94fb1b0"
_NUMBERS = itertools.count()


async def watch(rig, stack, name):
    """The payloads that a subscriber gets, in order."""
    got = []
    session = await stack.enter_async_context(
        connect(rig.brokers[name].address, f"on {name}", lambda message: got.append(message.payload))
    )
    await session.subscribe("r")
    return got


@pytest.fixture
async def stack():
    async with contextlib.AsyncExitStack() as stack:
        yield stack


async def write(rig, name, count, pause=0.02):
    for payload in (payloads := [f"{name} {next(_NUMBERS)}".encode() for _ in range(count)]):
        await rig.retain(name, "r", payload)
        await asyncio.sleep(pause)
    return payloads


async def assert_all_arrive(rig, watchers, sent):
    """Returns the value that stays."""
    await eventually(lambda: all(set(sent) <= set(got) for got in watchers.values()), "the arrival of each")
    (kept,) = {await rig.stored(name, "r") for name in watchers}
    await eventually(lambda: all(got[-1] == kept for got in watchers.values()), "the repeat")
    return kept


async def test_two_sites_that_write_one_topic_miss_nothing_and_end_on_the_retained_value(rig, stack):
    await add_with_plugin(rig, "a b c", wan=True)
    rig.wan.delay = 0.04
    async with rig.running(never_link=[["a", "c"]]):
        watchers = {name: await watch(rig, stack, name) for name in "abc"}
        await await_routing(rig)
    from_a, from_c = await asyncio.gather(write(rig, "a", 40), write(rig, "c", 40))
    assert await assert_all_arrive(rig, watchers, from_a + from_c) in (from_a[-1], from_c[-1])


async def test_one_writer_misses_nothing_through_a_detour(rig, stack):
    await add_with_plugin(rig, "a b c", wan=True)
    async with rig.running(latency={"a": {"b": 1, "c": 50}, "b": {"c": 1}}):
        watchers = {name: await watch(rig, stack, name) for name in "abc"}
        await await_routing(rig)
        rig.wan.cut("a", "b")
        sent = []
        while not set(sent) & set(watchers["c"]):
            assert len(sent) < 1_000
            sent += await write(rig, "a", 1)
        sent += await write(rig, "a", 5)
        rig.wan.heal("a", "b")
        assert await assert_all_arrive(rig, watchers, sent) == sent[-1]


@pytest.mark.parametrize("since", ["the start", "just now"])
async def test_a_fast_clock_hides_nothing_that_a_site_without_the_topic_writes_later(rig, stack, since):
    await rig.add("a", "2.1", start=False)
    flag = install_with_a_wrong_clock(rig.brokers["a"], 30)
    if since == "the start":
        flag.touch()
    await rig.brokers["a"].start()
    await add_with_plugin(rig, "b c")
    async with rig.running(never_link=[["a", "c"]]):
        watchers = {"b": await watch(rig, stack, "b")}
        await await_routing(rig)
        flag.touch()
        await assert_all_arrive(rig, watchers, await write(rig, "a", 1))
        sent = await write(rig, "c", 10)
        assert await assert_all_arrive(rig, watchers, sent) == sent[-1]
        await eventually(lambda: any(clock_skew(status_of(rig.daemon).brokers)), "the notice")
        assert re.match(
            r"The clock of a is (29|30|31) s ahead", next(clock_skew(status_of(rig.daemon).brokers)).message
        )
        flag.unlink()
        for name in "ac":
            sent = await write(rig, name, 3)
            assert await assert_all_arrive(rig, watchers, sent) == sent[-1]


@pytest.fixture
def older_plugin(tmp_path, monkeypatch):
    command = ["git", "archive", f"--output={tmp_path}/older.tar", f"{BEFORE_REPEATS}:bridges/plugin/c"]
    if not shutil.which("git") or subprocess.run(command, cwd=TOP, capture_output=True).returncode:
        lacking(f"git or the commit {BEFORE_REPEATS} is missing, so the older plugin cannot be built")
    shutil.unpack_archive(tmp_path / "older.tar", tmp_path / "older")
    with monkeypatch.context() as patch:
        patch.setattr(build, "SOURCES", tmp_path / "older")
        return build.compile_plugin()


@pytest.mark.slow
async def test_brokers_with_the_older_plugin_and_with_this_one_share_a_ring(rig, older_plugin):
    await rig.add("a b c", "2.1", start=False, subscribes=["#"])
    for broker in rig.brokers.values():
        install(broker, sanitized=False)
        (broker.include_dir / build.LIBRARY_NAME).write_bytes(older_plugin)
        await broker.start()
    async with rig.running(share=[{"filter": "#", "paths": 2}]):
        await await_routing(rig)
        for upgraded in "abc":
            connects = rig.seen(upgraded).connects
            await restart(rig, upgraded, plugin=True)
            await eventually(lambda name=upgraded, before=connects: rig.seen(name).connects > before)
            await eventually(lambda: not any(rig.outages.suspects))
            await rig.converge()
            await rig.clients.__aexit__()
            rig.clients = Clients()
            subscribers = [await rig.subscribe(name, "#") for name in "abc"]
            await rig.assert_once("a b c", "x", to=subscribers)
            for name in "abc":
                (payload,) = await write(rig, name, 1)
                birth = "spBv1.0/group/NBIRTH/node", payload  # as real ones, no two are equal
                await (await rig.clients.publisher(rig.brokers[name].address)).publish(*birth)
                await rig.assert_once(name, "x", to=subscribers)
                assert [await rig.stored(other, "r") for other in "abc"] == [payload] * 3
                assert {subscriber.received["r", payload] for subscriber in subscribers} == {1}
                assert {subscriber.received[birth] for subscriber in subscribers} <= {
                    1,
                    2,
                    3,
                }  # an older one stamps each copy anew
        assert [rig.seen(name).plugin.status.counts.refused for name in "abc"] == [0] * 3
        assert not any("is ignored" in broker.log.read_text() for broker in rig.brokers.values())
