import asyncio
import json
import signal
import socket
import stat
from datetime import UTC, datetime, timedelta

import pytest
import trustme

from tests.support.commands import bridgewright
from tests.support.rig import LINES, eventually
from tests.support.secure import PASSWORD, Vault, password_line
from tests.support.streams import Streams


async def secured(rig, version, names="ab", hosts=("127.0.0.1",), **certificate):
    """The test's own clients use each broker's plain port, and the daemon and the bridges another."""
    vault = Vault(rig.sandbox.directory)
    for name in names:
        address = rig.sandbox.free_address()
        lines = [*vault.lines(), *vault.listener(address, name, *hosts, **certificate)]
        await rig.add(name, version, lines=lines, start=False, address=str(address))
    vault.grant_the_least(rig.write_fleet(security=vault.security, share=["x/#", "y"]))
    for name in names:
        await rig.brokers[name].start()
    return vault


async def test_with_the_least_acl_everything_works_and_no_secret_shows(rig, version, caplog):
    vault = await secured(rig, version)
    await rig.retain("a", "x/kept", b"1")
    async with rig.running(linger=0) as daemon:
        subscribers = [await rig.subscribe(name, "x/1") for name in "ab"]
        await rig.converge()
        async with Streams(rig, "a b", "x/1") as streams:
            await rig.subscribe("b", "x/#")
            await rig.converge()
        await streams.assert_none_lost(*subscribers, most_copies=2)
        assert await rig.stored("b", "x/kept") == b"1"
        await rig.subscribe("b", "y")  # one way, which on 2.1 is a bridge of the broker itself
        await rig.converge()
        await rig.await_metric("table_state", {"a": 1, "b": 1}, state="verified")
        commands = [
            ["plan", "--format=json"],
            ["plan", "--offline", f"--out={rig.sandbox.directory}/out"],
            ["status"],
            ["doctor"],
            ["verify"],
        ]
        results = [
            await asyncio.to_thread(bridgewright, first, rig.sandbox.fleet_file, *rest) for first, *rest in commands
        ]
        assert [result.returncode for result in results] == [0] * len(commands), [
            result.stdout + result.stderr for result in results
        ]
        shown = [caplog.text, repr(daemon.fleet), *(result.stdout + result.stderr for result in results)]
        shown += [(await rig.get(path))[1] for path in ("/metrics", "/status.json", "/")]
    secrets = PASSWORD, (vault.directory / "client.key").read_text().split("\n")[1]
    assert not [text for text in shown for secret in secrets if secret in text]
    files = [path for path in rig.sandbox.directory.rglob("*") if path.is_file() and path.parent != vault.directory]
    holders = [path for path in files if any(secret.encode() in path.read_bytes() for secret in secrets)]
    assert {path.name for path in holders} >= (
        {"relay.conf"} if version == "2.0" else {"relay.conf", "bridgewright.conf"}
    )
    assert all(path.name in ("relay.conf", "bridgewright.conf") or path.name.endswith(".key.pem") for path in holders)
    assert {stat.S_IMODE(path.stat().st_mode) for path in holders} == {0o600}


@pytest.mark.either_version
async def test_new_credentials_are_taken_up_under_traffic(rig, version):
    vault = await secured(rig, version)
    with open(vault.passwords, "a") as file:  # noqa: PTH123
        file.write(password_line("next", "new secret"))
    acl = (vault.directory / "acl").read_text()
    vault.put("acl", acl + acl.partition("# For")[2].partition("\n")[2].replace("user bridgewright", "user next"))
    for broker in rig.brokers.values():
        await rig.clients.publisher(broker.address)  # it catches signals once it answers
        broker.process.send_signal(signal.SIGHUP)
    async with rig.running():
        subscribers = [await rig.subscribe(name, "x/1") for name in "ab"]
        await rig.converge()
        (before,) = rig.live()
        fresh = {"username": "next", "password": {"file": vault.put("next", "new secret")}}
        async with Streams(rig, "a b", "x/1") as streams:
            await rig.reconfigure(security=fresh | {"tls": {"ca": vault.ca} | vault.issue("next", "next.example")})
        await streams.assert_none_lost(*subscribers, most_copies=2)
        (after,) = rig.live()
        assert (after.filters, after.name) == (before.filters, before.name)
    assert not [path for path in rig.sandbox.directory.rglob("*.conf") if PASSWORD in path.read_text()]


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("name", "its certificate does not name 127.0.0.1"),
        ("ca", "its certificate is not signed by the CA in tls.ca"),
        ("password", "it refuses the user name or password"),
        ("client", "another client certificate"),
    ],
)
async def test_a_broker_that_cannot_be_trusted_or_entered_is_named_with_the_cause(rig, version, caplog, fault, cause):
    vault = await secured(rig, version, "a", hosts=["other.example" if fault == "name" else "127.0.0.1"])
    if fault == "ca":
        vault.put("ca.pem", trustme.CA().cert_pem.bytes().decode())
    elif fault == "password":
        vault.put("password", "wrong")
    elif fault == "client":
        rig.settings["security"] = vault.security | {"tls": {"ca": vault.ca}}
    async with rig.running():
        (message,) = (each for each in caplog.messages if each.startswith("a cannot be reached at 127.0.0.1"))
        assert cause in message


@pytest.mark.either_version
async def test_a_link_whose_address_the_certificate_does_not_name_fails_and_says_so(rig, version):
    await secured(rig, version)
    rig.entries["a"]["addresses"] = {"remote": rig.entries["a"]["address"].replace("127.0.0.1", "localhost")}
    rig.entries["b"]["subscribes"] = ["x/1"]
    async with rig.running():
        await eventually(lambda: rig.trouble)
        assert rig.trouble.startswith("on b, its bridge to a at localhost:")
        assert rig.trouble.endswith("its certificate does not name localhost")
        assert await rig.metric("link_up") == {"a/b": 0}


async def test_the_doctors_lines_mend_a_broker(rig, version):
    vault = await secured(rig, version, "a", not_after=datetime.now(UTC) + timedelta(days=5))
    broker, whole = rig.brokers["a"], rig.brokers["a"].config.read_text()
    vault.put("acl", "user bridgewright\ntopic read $SYS/#\n")
    kept = [line for line in whole.split("\n") if not line.startswith(("log_", "max_queued", "include_dir"))]
    broker.config.write_text("\n".join(kept))

    async def examine():
        await broker.stop()
        await broker.start()
        result = await asyncio.to_thread(bridgewright, "doctor", rig.sandbox.fleet_file, "--format=json")
        return result.returncode, [each for each in json.loads(result.stdout)["brokers"]["a"] if each["result"] != "ok"]

    status, findings = await examine()
    checks = ["logging", "ACL", *["applying"] * (version == "2.1"), "queues", "certificate"]
    assert (status, [finding["check"] for finding in findings]) == (1, checks)
    for finding in findings:
        with (vault.directory / "acl" if finding["check"] == "ACL" else broker.config).open("a") as file:
            file.write("\n".join(finding["lines"]) + "\n")
    status, findings = await examine()
    assert (status, [(finding["check"], finding["result"]) for finding in findings]) == (
        0,
        [("certificate", "warning")],
    )


@pytest.mark.either_version
async def test_host_names_and_ipv6_work_and_each_dials_the_address_that_is_meant_for_it(rig, version):
    near, far = rig.sandbox.free_address(), rig.sandbox.free_address()
    host = "::1" if has_ipv6() else "127.0.0.2"
    addresses = {"datacenter": f"localhost:{near.port}", "remote": str(far._replace(host=host))}
    lines = [*LINES, f"listener {near.port} 127.0.0.1", f"listener {far.port} {host}"]
    await rig.add("hub", version, lines=lines, addresses=addresses, publishes=["x"])
    await rig.add("beside", version, datacenter="hub", inbound=False, publishes=[])
    await rig.add("afar", version, inbound=False, publishes=[])
    async with rig.running():
        for name in ("beside", "afar"):
            await rig.subscribe(name, "x")
        await rig.converge()
        assert {connection.owner: str(connection.peer_address) for connection in rig.live()} == {
            "beside": addresses["datacenter"],
            "afar": addresses["remote"],
        }
        await rig.assert_once("hub", "x")


def has_ipv6():
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        return False
    return True
