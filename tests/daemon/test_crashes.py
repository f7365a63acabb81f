import asyncio
import errno
import json
import shutil
import signal
from pathlib import Path

import pytest

from orchestrator.control.state.ledger import Phase
from orchestrator.errors import OperationError
from orchestrator.runtime import store
from orchestrator.runtime.store import Store
from tests.support.commands import bridgewright
from tests.support.rig import eventually
from tests.support.streams import Streams

THROUGH_B = {"a": {"b": 10, "c": 50}, "b": {"c": 10}}
THROUGH_C = {"a": {"b": 50, "c": 10}, "b": {"c": 10}}


class CrashError(Exception):
    pass


@pytest.mark.either_version
async def test_a_rollout_that_is_cut_between_stop_and_start_resumes_and_loses_nothing(rig, version, monkeypatch):
    """The simulation cuts one before and after every write."""
    await rig.add("a b c", version, subscribes=["x"])
    subscribers = [await rig.subscribe(name, "x") for name in "abc"]
    async with rig.running(latency=THROUGH_B):
        await rig.converge()
    commit = Store.commit

    async def crash(state, ledger):
        if ledger.having(Phase.GONE):
            raise CrashError
        await commit(state, ledger)

    async with Streams(rig, "a b c", "x", rate=20) as streams:
        with monkeypatch.context() as patch, pytest.raises(CrashError):  # noqa: PT012
            patch.setattr(Store, "commit", crash)
            async with rig.running(latency=THROUGH_C, tidy={"after": 0}):
                await eventually(lambda: False)
        async with rig.running():
            await eventually(lambda: rig.links() == {"ac", "bc"} and rig.daemon.converged)
            assert await rig.sessions("b") == {connection.name for connection in rig.live() if "b" in connection.ends}
    await streams.assert_none_lost(*subscribers, most_copies=3)
    await rig.assert_once("a b c", "x")


@pytest.mark.parametrize("harm", ["lost", "damaged", "old"])
async def test_without_its_state_the_daemon_goes_by_the_brokers_and_its_files(rig, version, tmp_path, harm):
    await rig.add("a b c", version)
    files = [rig.sandbox.directory / "state" / name for name in ("connections.json", "interest.json")]
    async with rig.running(linger=0):
        await rig.subscribe("c", "x/1")
        await rig.converge()
        copies = [shutil.copy(file, tmp_path) for file in files]
        await rig.subscribe("b", "x/#")
        await rig.converge()
        before = rig.live()
    for file, copy in zip(files, copies, strict=True):
        file.unlink()
        if harm != "lost":
            file.write_bytes(Path(copy).read_bytes()[: None if harm == "old" else 100])
    del rig.entries["b"]["apply"]["stdout"]  # so its subscriber cannot be found again
    rig.entries["b"]["send_all_if_unknown"] = False
    async with rig.running():
        await eventually(lambda: rig.seen("b").discovery.audits >= 2)
        await rig.converge()
        assert set(rig.live()) >= {each for each in before if "x/#" in each.filters and "b" in each.ends} != set()
        await rig.assert_once("a b c", "x/1", "x/2")


def test_state_from_a_later_release_is_left_alone(tmp_path):
    (tmp_path / "connections.json").write_text('{"format": 2}')
    with pytest.raises(OperationError, match="later release"):
        Store(tmp_path)


@pytest.mark.either_version
async def test_sighup_rereads_the_fleet_keeps_the_old_one_if_it_is_bad_and_drains_a_broker_that_left(rig, version):
    await rig.add("a b c", version, subscribes=["x"])
    subscribers = [await rig.subscribe(name, "x") for name in "ac"]
    daemon = rig.spawn_daemon(latency=THROUGH_B)
    await rig.await_metric("link_up", {"a/b": 1, "b/c": 1})
    rig.sandbox.fleet_file.write_text("brokers: [")
    daemon.send_signal(signal.SIGHUP)
    await eventually(lambda: "the old one stays in force" in rig.log)
    await rig.await_metric("converged", {"": 1})
    async with Streams(rig, "a c", "x") as streams:
        del rig.entries["b"]
        rig.write_fleet()
        daemon.send_signal(signal.SIGHUP)
        await rig.await_metric("link_up", {"a/c": 1})
        await rig.await_metric("converged", {"": 1})
    await streams.assert_none_lost(*subscribers, most_copies=3)
    assert (await rig.sessions("b"), list(rig.brokers["b"].include_dir.iterdir())) == (set(), [])


@pytest.mark.either_version
async def test_a_renamed_broker_keeps_its_routes(rig, version):
    await rig.add("a b", version, subscribes=["x"])
    async with rig.running():
        await rig.subscribe("a", "x")
        await rig.converge()
        rig.entries = {f"new-{name}": entry for name, entry in rig.entries.items()}
        await rig.reconfigure()
        assert [connection.link for connection in rig.live()] == [("new-a", "new-b")]
        await rig.assert_once("a b", "x")


@pytest.mark.parametrize("with_state", [True, False])
async def test_teardown_leaves_nothing_of_ours(rig, version, with_state):
    await rig.add("a b c", version, subscribes=["x"])
    async with rig.running():
        await rig.converge()
    if not with_state:
        (rig.sandbox.directory / "state" / "connections.json").unlink()
    result = await asyncio.to_thread(bridgewright, "teardown", rig.sandbox.fleet_file, "--format", "json")
    assert json.loads(result.stdout or "0") == {"removed": 2, "plugin_stays_on": []}, result.stderr
    for name, broker in rig.brokers.items():
        assert (await rig.sessions(name), list(broker.include_dir.iterdir())) == (set(), [])
        assert await rig.stored(name, "$SYS/broker/connection/#") is None
    assert [path.name for path in (rig.sandbox.directory / "state").iterdir()] == ["lock"]


async def test_a_disk_that_fills_during_a_change_loses_nothing(rig, monkeypatch):
    """The simulation fills it at every write."""
    await rig.add("a b")
    write, writes = store.write_atomically, iter(range(3))

    def write_until_full(*arguments, **options):
        if next(writes, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")
        write(*arguments, **options)

    async with rig.running():
        subscriber = await rig.subscribe("b", "x/1")
        await rig.converge()
        async with Streams(rig, "a", "x/1") as streams:
            with monkeypatch.context() as patch:
                patch.setattr(store, "write_atomically", write_until_full)
                await rig.subscribe("b", "x/#")
                await eventually(lambda: "No space left" in rig.trouble)
                await streams.flow_for(10)
            await rig.converge()
        await streams.assert_none_lost(subscriber, most_copies=2)
        await rig.assert_once("a", "x/2")
