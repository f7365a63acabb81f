"""A daemon that is held up for longer than its brokers wait for it."""

import signal

import pytest

from tests.support.outside import await_route, await_status, has_converged, star
from tests.support.rig import eventually
from tests.support.secure import Vault

pytestmark = pytest.mark.either_version


async def test_a_daemon_that_was_stopped_blames_no_broker_and_no_link(rig, version):
    vault, gateway = Vault(rig.sandbox.directory), rig.sandbox.free_address()
    await rig.add("a b c", version)
    rig.entries["b"]["apply"] = vault.enrol("b")
    daemon = rig.spawn_daemon(agents=vault.agents(gateway), latency=star("b"), failover={"wait": 1})
    rig.spawn(*vault.agent_command(rig.brokers["b"], gateway))
    subscribers = [await rig.subscribe(name, "x") for name in "abc"]
    await await_route(rig, "a", "x", subscribers[-1])
    await await_status(rig.sandbox.listen, lambda status: has_converged(status, {"ab", "bc"}))
    earlier, logs = len(rig.log), {broker.log: broker.log.stat().st_size for broker in rig.brokers.values()}

    def have_logged(text):
        return all(text in log.read_bytes()[start:] for log, start in logs.items())

    daemon.send_signal(signal.SIGSTOP)
    await eventually(lambda: have_logged(b"Client bridgewright:collector:"), "the end of the daemon's connections")
    daemon.send_signal(signal.SIGCONT)
    await eventually(lambda: have_logged(b" as bridgewright:collector:"), "their return")
    await rig.await_metric("table_state", dict.fromkeys("abc", 1), state="verified")
    await await_status(rig.sandbox.listen, lambda status: has_converged(status, {"ab", "bc"}))
    await rig.assert_once("a c", "x")
    news = [line for line in rig.log[earlier:].splitlines() if "INFO" not in line or "Started" in line]
    assert len(news) == 1, news
    assert "was held up" in news[0]
