"""A released fleet is upgraded one process at a time, under traffic, and with a link cut from start to end."""

import asyncio
import subprocess
import sys

import pytest

from bridges.plugin.build import CONFIG_NAME, LIBRARY_NAME
from tests.support.commands import COMMAND
from tests.support.containers import TOP
from tests.support.durable import Durable
from tests.support.outside import await_status, has_converged, links_up, relays, star, stop
from tests.support.plugin import install, need_a_compiler
from tests.support.release import RELEASE, SECOND_RELEASE, running_from, unpack_release
from tests.support.rig import eventually
from tests.support.secure import Vault
from tests.support.trials import OURS, SHARED, Trial

_BUILD = f"""
import sys, pathlib
from bridges.plugin import build
directory = pathlib.Path(sys.argv[1])
(directory / "{LIBRARY_NAME}").write_bytes(build.compile_plugin())
(directory / "{CONFIG_NAME}").write_text(build.config_text(directory, None))
"""


@pytest.fixture
async def chain(rig):
    made = Trial(rig, OURS, "abc", two_way=True)
    yield made
    await asyncio.gather(*(client.close() for client in (*made.publishers.values(), *made.subscribers.values())))


async def start_brokers(rig, chain, release, *, with_plugin):
    for name, version in zip("abc", ["2.1"] * 3 if with_plugin else ["2.0", "2.1", "2.1"], strict=True):
        await rig.add(name, version, wan=True, start=False, inbound=name != "a")
        if with_plugin:
            need_a_compiler()
            subprocess.run(
                [sys.executable, "-c", _BUILD, rig.brokers[name].include_dir], check=True, **running_from(release)
            )
        await rig.brokers[name].start()
        chain.publishers[name] = Durable(rig.brokers[name].address, f"publisher {name}")
        chain.subscribers[name] = Durable(rig.brokers[name].address, f"subscriber {name}")
        await chain.subscribers[name].subscribe(SHARED)


async def more_are_published(chain, count):
    awaited = len(chain.sent) + count
    await eventually(lambda: len(chain.sent) >= awaited)


async def upgrade_plugins(rig):
    for broker in rig.brokers.values():
        await broker.stop()
        install(broker, sanitized=False)
        await broker.start()


@pytest.mark.parametrize(
    ("commit", "with_plugin", "order", "is_cut"),
    [
        pytest.param(RELEASE, False, ("daemon", "agent"), True, id="0.1, daemon first, cut"),
        pytest.param(SECOND_RELEASE, False, ("agent", "daemon"), True, id="0.2, agent first, cut"),
        pytest.param(SECOND_RELEASE, True, ("daemon", "agent"), True, id="0.2 with the plugin, daemon first, cut"),
        pytest.param(SECOND_RELEASE, True, ("daemon", "agent"), False, id="0.2 with the plugin, daemon first"),
    ],
)
@pytest.mark.slow
async def test_the_upgrade_loses_nothing(rig, chain, tmp_path, commit, with_plugin, order, is_cut):
    release = unpack_release(tmp_path, commit)
    vault, gateway, listen = Vault(rig.sandbox.directory), rig.sandbox.free_address(), rig.sandbox.listen
    await start_brokers(rig, chain, release, with_plugin=with_plugin)
    rig.entries["a"]["apply"] = vault.enrol("a")
    fleet_file = rig.write_fleet(agents=vault.agents(gateway), latency=star("b"), failover={"link_after": 3600})
    commands = {"daemon": [*COMMAND, "run", fleet_file], "agent": vault.agent_command(rig.brokers["a"], gateway)}

    def start(part, tree):
        return rig.spawn(
            *commands[part], log=f"{part}.log" if tree == TOP else f"{part}-{commit}.log", **running_from(tree)
        )

    def log_of(part):
        return (rig.sandbox.directory / f"{part}.log").read_text()

    processes = {part: start(part, release) for part in commands}
    await await_status(listen, lambda status: has_converged(status, {"ab", "bc"}))
    await chain.flows_again()
    async with chain.streaming(rate=10):
        if is_cut:
            rig.wan.cut("a", "b")
            await await_status(listen, lambda status: "ab" not in links_up(status))
        for part in order:
            await stop(processes[part])
            if part == "daemon":
                rig.write_fleet(failover={"wait": 1, "steady": 1})  # so that the outage outlasts the wait
            processes[part] = start(part, TOP)
            if part == order[0]:
                await eventually(lambda: "is of an older release" in log_of(order[0]), "the refusal")
                await more_are_published(chain, 40)  # which outlasts the wait too
        await await_status(listen, lambda status: all(broker["up"] for broker in status["brokers"].values()))
        await more_are_published(chain, 10)
        if with_plugin:
            await upgrade_plugins(rig)
        if commit != RELEASE:  # whose relays have their queue in memory, so that the detour waits for the link
            await chain.flows_again()
        if is_cut:
            rig.wan.heal("a", "b")
        await await_status(listen, lambda status: has_converged(status, {"ab", "bc"}), seconds=90)

    await eventually(lambda: not chain.lost(), "every message")
    assert await rig.metric("given_up_queues_total") == {"": 0}
    assert all("autosave_interval 60" not in config.read_text() for config in relays(rig))
    assert [process.poll() for process in processes.values()] == [None, None]
    assert "Traceback" not in log_of("daemon") + log_of("agent")
