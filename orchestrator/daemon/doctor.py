"""Checking each broker, with the exact lines that would mend it."""

import contextlib
import secrets
from collections.abc import AsyncIterator, Iterator
from datetime import UTC, datetime
from typing import NamedTuple

from cryptography import x509

from bridges.address import Address
from bridges.connection import Connection
from bridges.drivers import DriverError
from bridges.mosquitto.handwritten import Handwritten
from bridges.mosquitto.version import V2_0, V2_1
from bridges.mqtt.protocol import MqttError
from bridges.topics.filters import OWN_ROOT
from orchestrator.daemon.loop import Daemon
from orchestrator.discovery.acl import lacking_rules, least_acl
from orchestrator.discovery.collector import Collector
from orchestrator.planning.advice import findings
from orchestrator.views.summary import Json
from orchestrator.waiting import all_of

_WARN_DAYS = 30


class Finding(NamedTuple):
    check: str
    result: str  # ok, warning or failed
    text: str
    lines: tuple[str, ...] = ()  # to be put where the text says


async def examine(daemon: Daemon) -> Json:
    async def of(name: str) -> list[Json]:
        return [each._asdict() async for each in _findings(daemon, daemon.survey.hosts[name])]

    await daemon.survey.first_audit()
    names = sorted(daemon.survey.fleet.brokers)
    brokers = dict(zip(names, await all_of(map(of, names)), strict=True))
    return {
        "passed": not any(each["result"] == "failed" for own in brokers.values() for each in own),
        "brokers": brokers,
    }


async def _findings(daemon: Daemon, host: Collector) -> AsyncIterator[Finding]:
    if not host.connected:
        yield Finding("reachable", "failed", f"{host.address}: {host.problem or 'it gives no answer'}")
        return
    yield Finding("reachable", "ok", str(host.address))
    config = Handwritten()
    with contextlib.suppress(DriverError):
        config = await host.driver.handwritten() if host.driver else config
    yield _version(host, daemon)
    lacking = host.evidence.lacking
    yield (
        Finding("logging", "failed", "add to its config, and reload it:", lacking)
        if lacking
        else Finding("logging", "ok", "set up")
    )
    yield await _acl(daemon, host, config)
    yield await _applying(daemon, host)
    if host.audits and (state := host.state) != "verified" and not lacking:
        yield Finding(
            "table", "warning", f"{state}; older subscriptions are found only if its standard output can be read"
        )
    versions = {name: each.version for name, each in daemon.survey.hosts.items() if each.version}
    found = [
        each
        for each in findings(daemon.stock.configs | {host.name: config}, versions, daemon.survey.fleet.delivery)
        if host.name in each.brokers
    ]
    for each in found:
        yield Finding("queues", "warning", f"{each.message.format('this broker')} Set, and restart it:", each.lines)
    if not found:
        yield Finding("queues", *(("ok", "ample") if config.whole else ("warning", "its config could not be read")))
    for finding in _certificates(host):
        yield finding


def _version(host: Collector, daemon: Daemon) -> Finding:
    if not host.version or host.version < V2_0:
        return Finding(
            "version", "failed", f"{host.version or 'unknown'}; it must be Mosquitto 2.0 or later, and show $SYS"
        )
    mode = daemon.survey.fleet.brokers[host.name].mode(host.version)
    if mode == "reload" and host.version < V2_1:
        return Finding("version", "failed", "2.0 cannot reload bridges; set in its `apply`:", ("mode: relay",))
    return Finding("version", "ok", f"Mosquitto {host.version}, in {mode} mode")


async def _acl(daemon: Daemon, host: Collector, config: Handwritten) -> Finding:
    user, needed = host.endpoint.access.username, least_acl(daemon.survey.fleet, host.name)
    heading, place = (f"user {user}",) * bool(user), config.options.get("acl_file", "its access rules")
    if config.acl is not None and (user or not host.endpoint.access.cert):
        lacking = lacking_rules(needed, (*config.acl.get(user or "", ()), *config.acl.get("*", ())))
    else:
        with contextlib.suppress(MqttError), host.expecting(token := secrets.token_hex(8).encode()) as probe:
            await host.session.publish(f"{OWN_ROOT}/probe/doctor", token)
            await host.session.ping()
        lacking = [] if probe.arrivals else needed
    if lacking:
        return Finding(
            "ACL", "failed", f"add to {place}, and reload it:", (*heading, *(f"topic {a} {f}" for a, f in lacking))
        )
    return Finding("ACL", "ok", "sufficient" if config.acl is not None else "our own topics work")


async def _applying(daemon: Daemon, host: Collector) -> Finding:
    """Has the host check a connection that is never written."""
    fleet, version = daemon.survey.fleet, host.version or V2_1
    if host.driver is None:
        example = "apply: {include_dir: /etc/mosquitto/conf.d, pid_file: /run/mosquitto/mosquitto.pid}"
        return Finding("applying", "failed", "add to its entry in the fleet file, with its own paths:", (example,))
    mode = fleet.brokers[host.name].mode(version)
    trial = Connection(
        host.name,
        f"{host.name[:50]}-peer",
        Address("localhost", 1883),
        (),
        ("x",),
        fleet.delivery.protocol(version),
        mode,
    )
    try:
        if not await host.driver.running() and mode != "relay":
            return Finding(
                "applying",
                "failed",
                "its process was not found; its config and `apply` need the same line:",
                ("pid_file /run/mosquitto/mosquitto.pid",),
            )
        await host.driver.check([trial])
    except DriverError as error:
        text, _, line = str(error).partition(" lacks the line ")
        return (
            Finding("applying", "failed", f"add to {text}:", (line.strip("`"),))
            if line
            else Finding("applying", "failed", text)
        )
    return Finding("applying", "ok", "relays can be started" if mode == "relay" else "it includes our directory")


def _certificates(host: Collector) -> Iterator[Finding]:
    access, found = host.endpoint.access, {}
    with contextlib.suppress(MqttError):
        if presented := host.session.certificate:
            found["its own"] = x509.load_der_x509_certificate(presented).not_valid_after_utc
    for name, pem in (("tls.ca", access.ca), ("tls.cert", access.cert)):
        if pem:
            ends = [each.not_valid_after_utc for each in x509.load_pem_x509_certificates(pem.encode())]
            found[name] = max(ends) if name == "tls.ca" else min(ends)  # a bundle may hold CAs that are long gone
    for name, end in found.items():
        days = (end - datetime.now(UTC)).days
        result = "ok" if days >= _WARN_DAYS else "warning" if days >= 0 else "failed"
        yield Finding("certificate", result, f"{name} is valid until {end:%Y-%m-%d}" + "; renew it" * (result != "ok"))
