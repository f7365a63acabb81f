"""The daemon as an operator sees it: its log, its endpoints, and what it does to the host."""

import asyncio
import os
import re
import signal

import pytest

from orchestrator.errors import BadInputError
from orchestrator.runtime import worker
from tests.support.commands import bridgewright
from tests.support.rig import LINES, eventually


@pytest.mark.either_version
async def test_it_runs_as_a_process_and_the_brokers_keep_forwarding_after_sigterm(rig, version):
    await rig.add("a b", version)
    await rig.subscribe("b", "x")
    daemon = rig.spawn_daemon()
    await rig.await_metric("link_up", {"a/b": 1})
    await rig.await_metric("converged", {"": 1})
    assert await rig.get("/healthz") == await rig.get("/readyz") == (200, "ok\n")
    second = await asyncio.to_thread(bridgewright, "run", rig.sandbox.fleet_file)
    assert (second.returncode, "another daemon" in second.stderr) == (1, True)
    daemon.send_signal(signal.SIGTERM)
    assert await asyncio.to_thread(daemon.wait, 30) == 0
    assert "Traceback" not in rig.log
    await rig.assert_once("a", "x")


async def test_a_cycle_that_acts_logs_one_sentence(rig, caplog):
    await rig.add("a b")
    async with rig.running():
        await rig.converge()
        caplog.clear()
        await rig.subscribe("b", "x/#")
        await rig.converge()
    (sentence,) = caplog.messages
    assert re.fullmatch(r"Started 1 connection \(a/b\) in [\d.]+ s, because b now wants 'x/#'\.", sentence)


@pytest.mark.either_version
async def test_a_broker_that_is_down_at_the_start_joins_later(rig, version):
    await rig.add("a b", version, subscribes=["x"])
    await rig.add("c", version, subscribes=["x"], start=False)
    async with rig.running():
        await rig.subscribe("a", "x")
        await eventually(lambda: rig.daemon.verdict.state == "degraded", "the routes between a and b")
        await rig.assert_once("b", "x")
        assert await rig.metric("broker_up") == {"a": 1, "b": 1, "c": 0}
        await rig.brokers["c"].start()
        await rig.await_metric("broker_degree", lambda degrees: degrees["c"])
        await rig.subscribe("c", "x")
        await rig.converge()
        await rig.assert_once("a b c", "x")


async def test_metrics_follow_the_plan_and_removed_links_vanish(rig):
    await rig.add("a b c", publishes=[])
    rig.entries["a"]["publishes"] = ["t/#"]
    async with rig.running(linger=0, max_topic_labels=1, latency={"a": {"b": 10, "c": 30}, "b": {"c": 50}}):
        await rig.subscribe("b", "t/near")
        far = await rig.subscribe("c", 't/"far"\\')
        await rig.converge()
        assert await rig.metric("broker_weighted_degree") == {"a": 40, "b": 10, "c": 30}
        assert await rig.metric("broker_degree") == {"a": 2, "b": 1, "c": 1}
        assert await rig.metric("average_weighted_degree") == {"": pytest.approx(80 / 3)}
        assert await rig.metric("average_degree") == {"": pytest.approx(4 / 3)}
        assert await rig.metric("topic_weighted_diameter") == {'t/"far"\\': 30}
        assert await rig.metric("topic_hop_diameter") == {'t/"far"\\': 1}
        assert await rig.metric("topics") == {"": 2}
        assert await rig.metric("subscription_to_route_seconds_count") == {"": 2}
        assert (await rig.metric("solve_duration_seconds_count"))[""] >= 1
        await rig.leave(far)
        await rig.await_metric("link_up", {"a/b": 1})
        assert await rig.metric("topic_weighted_diameter") == {"t/near": 10}


@pytest.mark.either_version
async def test_cloned_brokers_get_distinct_client_ids_that_survive_a_restart_of_the_daemon(rig, version):
    await rig.add("hub clone-1 clone-2", version, subscribes=["x"])
    names = []
    for _ in range(2):
        async with rig.running():
            await rig.converge()
            names.append([connection.name for connection in rig.live()])
    assert len(set(names[0])) == 2
    assert names[0] == names[1]


@pytest.mark.either_version
async def test_one_broker_listed_under_two_addresses_is_refused(rig, version):
    other = rig.sandbox.free_address()
    await rig.add("a", version, lines=[*LINES, f"listener {other.port} {other.host}"], subscribes=["x"])
    await rig.add("b", version, start=False, address=str(other))
    with pytest.raises(BadInputError, match="are one broker"):
        async with rig.running():
            pass
    assert not list(rig.sandbox.directory.rglob("bridgewright.conf"))


async def test_a_directory_that_the_broker_never_reads_is_no_success(rig, caplog):
    await rig.add("a", "2.1")
    await rig.add("b", "2.1", subscribes=["x"], start=False)
    broker = rig.brokers["b"]
    whole = broker.config.read_text()
    broker.config.write_text(whole.replace("include_dir", "#"))
    await broker.start()
    async with rig.running() as daemon:
        await rig.await_metric("apply_failures_total", lambda failures: failures, broker="b")
        status, text = await rig.get("/readyz")
        assert (status, "written but not active" in text) == (503, True)
        assert "Started" not in caplog.text
        assert not daemon.converged

        broker.config.write_text(whole)
        await rig.converge()
        await eventually(lambda: not rig.trouble, "readiness")


@pytest.mark.either_version
async def test_the_operators_own_files_are_untouched(rig, version):
    await rig.add("a b", version)
    own = {rig.brokers["b"].include_dir / name: f"# {name}\n" for name in ("mine.conf", "README", "bridge.conf.tmp")}
    for path, text in own.items():
        path.write_text(text)
    async with rig.running(linger=0):
        subscriber = await rig.subscribe("b", "x")
        await rig.converge()
        await rig.assert_once("a", "x")
        await rig.leave(subscriber)
        await eventually(lambda: not list(rig.daemon.store.ledger))
    assert {path: path.read_text() for path in rig.brokers["b"].include_dir.iterdir()} == own


async def test_a_mistake_in_the_operators_config_is_found_before_a_reload_crashes_the_broker(rig):
    await rig.add("a b", "2.1")
    async with rig.running():
        await rig.subscribe("b", "x")
        await rig.converge()
        mistake = rig.brokers["b"].include_dir / "mine.conf"
        mistake.write_text("no_such_option 1\n")
        await rig.subscribe("b", "y")
        await eventually(lambda: "mine.conf" in rig.trouble, "a report of the mistake")
        assert rig.brokers["b"].process.poll() is None
        await rig.assert_once("a", "x")
        mistake.unlink()
        await rig.converge()
        await rig.assert_once("a", "x", "y")


async def test_metrics_and_collection_go_on_while_the_planner_is_busy(rig, monkeypatch):
    monkeypatch.setattr(worker, "IN_THREAD_SIZE", 0)
    await rig.add("a b", subscribes=["x"])
    async with rig.running() as daemon:
        await rig.converge()
        (process,) = daemon.registry.environment.planner._pool._processes
        os.kill(process, signal.SIGSTOP)
        await rig.subscribe("b", "amended")  # which takes no whole plan
        await rig.converge()
        monkeypatch.setattr(worker, "amend", lambda *_: None)
        await rig.subscribe("b", "y")
        await rig.subscribe("b", "z")
        await rig.await_metric("broker_filters", {"a": 0, "b": 3})
        assert await rig.metric("topics") == {"": 2}
        os.kill(process, signal.SIGKILL)
        await rig.converge()
        await rig.assert_once("a", "amended", "y", "z")


async def test_a_background_task_that_dies_ends_the_daemon(rig, monkeypatch):
    await rig.add("a")

    async def break_a_monitor():
        async with rig.running():
            monkeypatch.setattr(rig.seen("a").discovery.table, "apply", lambda event: 1 / 0)
            await rig.subscribe("a", "x")
            await eventually(lambda: False)

    with pytest.raises((ZeroDivisionError, ExceptionGroup)) as caught:
        await break_a_monitor()
    assert "ZeroDivisionError" in repr(caught.value)
