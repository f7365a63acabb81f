"""What cannot log in is told with its true cause, and with the remedy for that cause."""

import re
import signal

import pytest

from tests.support.outside import await_status, command, succeed
from tests.support.rig import LINES, eventually
from tests.support.secure import PASSWORD, Vault, password_line

pytestmark = pytest.mark.either_version


def attention(status):
    return " ".join(f"{notice['message']} {notice['remedy']}" for notice in status["attention"])


async def await_attention(rig, text):
    return attention(await await_status(rig.sandbox.listen, lambda status: text in attention(status)))


def set_passwords(rig, vault, names, daemon=PASSWORD, bridge="old"):
    for name in names.split():
        vault.put(f"{name}.passwords", password_line("bridgewright", daemon) + password_line("bridge", bridge))
        if process := rig.brokers[name].process:
            process.send_signal(signal.SIGHUP)


@pytest.fixture
async def vault(rig, version):
    """a dials b, through a relay."""
    vault = Vault(rig.sandbox.directory)
    for name in "ab":
        lines = [*LINES, f"password_file {vault.directory}/{name}.passwords"]
        await rig.add(name, version, lines=lines, subscribes=["x"], inbound=name == "b", start=False)
        set_passwords(rig, vault, name)
        await rig.brokers[name].start()
    bridges = {"username": "bridge", "password": {"file": vault.put("bridge", "old")}}
    rig.settings["security"] = {"username": "bridgewright", "password": vault.security["password"], "bridges": bridges}
    return vault


@pytest.mark.parametrize("refusing", ["a", "b"])
@pytest.mark.parametrize("failover", [{}, {"link_after": 1}], ids=["with heartbeats", "without"])
async def test_a_refused_login_of_a_bridge_is_named_with_the_broker_that_refuses_it(rig, vault, refusing, failover):
    async with rig.running(failover=failover | {"steady": 1}) as daemon:
        await rig.converge()
        set_passwords(rig, vault, refusing, bridge="new")
        told = await await_attention(rig, "user name or password")
        assert re.search(
            f"a/b is down, because ({refusing} (refuses|keeps refusing)|a cannot log in to {refusing})", told
        )
        assert ("`security`" in told, "network" in told) == (True, False)
        assert "user name or password" in daemon.verdict.because
        set_passwords(rig, vault, refusing)
        await await_status(rig.sandbox.listen, lambda status: not status["attention"])


async def test_doctor_fails_while_a_running_bridge_has_an_earlier_password_than_the_fleet_file(rig, vault):
    await succeed("apply", rig.write_fleet(), "--yes")
    await succeed("doctor", rig.sandbox.fleet_file)
    set_passwords(rig, vault, "a b", bridge="new")
    vault.put("bridge", "new")
    await eventually(lambda: "not authorised" in rig.brokers["b"].log.read_text(), "a refusal")
    result = await command("doctor", rig.sandbox.fleet_file)
    (failed,) = (line for line in result.stdout.splitlines() if "FAILED" in line)
    assert (result.returncode, "refus" in failed) == (1, True), failed


async def test_a_broker_that_refuses_the_daemon_is_not_said_to_need_starting(rig, vault):
    async with rig.running():
        await rig.converge()
        set_passwords(rig, vault, "b", daemon="new")
        told = await await_attention(rig, "it refuses the user name or password")
        assert ("`security`" in told, "Start it" in told) == (True, False)


async def test_a_stopped_tls_broker_behind_an_agent_is_said_to_be_stopped(rig, version):
    vault, front, port = Vault(rig.sandbox.directory), rig.sandbox.free_address(), rig.sandbox.free_address()
    await rig.add("a", version, lines=[*LINES, *vault.listener(port, "a", port.host)])
    rig.entries["a"] |= {"address": str(port), "apply": vault.enrol("a"), "security": {"tls": vault.security["tls"]}}
    agent = rig.spawn(*vault.agent_command(rig.brokers["a"], front, address=port))
    async with rig.running(agents=vault.agents(front)):
        await rig.converge()
        await rig.brokers["a"].stop()
        told = await await_attention(rig, "its agent cannot connect to it")
        assert ("Start the broker" in told, "TLS" in told) == (True, False)
        examined = await command("doctor", rig.sandbox.fleet_file)
        assert (examined.returncode, "TLS" in examined.stdout) == (1, False)
        await rig.brokers["a"].start()
        await rig.converge()
        agent.kill()
        assert "Start its agent" in await await_attention(rig, "its agent is not connected")


async def test_a_stopped_tls_broker_behind_a_proxy_is_said_to_be_stopped(rig):
    vault, front, port = Vault(rig.sandbox.directory), rig.sandbox.free_address(), rig.sandbox.free_address()
    await rig.add("a", lines=[*LINES, *vault.listener(port, "a", port.host)])
    await rig.wan.stand_before("a", front, port)
    rig.entries["a"] |= {"address": str(front), "security": {"tls": vault.security["tls"]}}
    async with rig.running():
        await rig.converge()
        await rig.brokers["a"].stop(kill=True)
        assert "TLS" not in await await_attention(rig, "its process is not running")


async def test_tls_toward_a_plain_listener_is_named(rig, version):
    vault = Vault(rig.sandbox.directory)
    await rig.add("a", version, security={"tls": {"ca": vault.ca}})
    result = await command("doctor", rig.write_fleet())
    assert (result.returncode, "does not speak TLS on this port" in result.stdout) == (1, True), result.stdout
