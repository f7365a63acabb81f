"""Checking each broker, with the exact lines that would mend it."""

import contextlib
from collections.abc import AsyncIterator, Collection, Iterator
from datetime import UTC, datetime
from typing import NamedTuple

from cryptography import x509

from bridges.access import Access
from bridges.address import Address
from bridges.connection import ID_PREFIX, Connection
from bridges.drivers import DriverError
from bridges.mosquitto.handwritten.summary import Handwritten
from bridges.mosquitto.version import V2_0, V2_1
from bridges.mqtt.protocol import MqttError
from bridges.plugin.build import CONFIG_NAME, LIBRARY_NAME
from bridges.topics.filters import OWN_ROOT, covers, intersect
from orchestrator.control.evidence.unaccounted import RECONNECT_SECONDS
from orchestrator.control.plugin.routes import routes_in
from orchestrator.control.replanning.inputs import FIRST_AUDIT_SECONDS
from orchestrator.control.state.ledger import Phase
from orchestrator.diagnosis.acl import acl_lines, least_acl
from orchestrator.fleet.model import Credentials
from orchestrator.observe.access import Rule, granted_to, lacking_rules
from orchestrator.observe.setup import HOW_TO_LIST
from orchestrator.planning.report.advice import costly_reloads, findings
from orchestrator.runtime.act.probes import CONNECT_SECONDS, crosses, leaving
from orchestrator.runtime.daemon import Daemon
from orchestrator.runtime.watch.link_causes import running_connections, why_down
from orchestrator.runtime.watch.monitor import BrokerMonitor
from orchestrator.status.brokers import why_unreachable
from orchestrator.status.plugin.notices import SHARED_ID_REMEDY, UNSAVED_REMEDY, why_plain
from orchestrator.views.summary import Json
from orchestrator.waiting import all_of
from orchestrator.words import listing, quoted

_WARN_DAYS = 30


class Finding(NamedTuple):
    check: str
    result: str  # ok, warning or failed
    text: str
    lines: tuple[str, ...] = ()  # to be put where the text says


async def examine(daemon: Daemon) -> Json:
    async def of(name: str) -> list[Json]:
        return [finding._asdict() async for finding in findings_of(daemon, daemon.registry.monitors[name])]

    await daemon.until(
        lambda now: all(b.audited or not b.connected for b in now.observed.brokers.values()), FIRST_AUDIT_SECONDS
    )
    names = sorted(daemon.fleet.brokers)
    brokers = dict(zip(names, await all_of(map(of, names)), strict=True))
    return {
        "passed": not any(finding["result"] == "failed" for own in brokers.values() for finding in own),
        "brokers": brokers,
    }


async def findings_of(daemon: Daemon, monitor: BrokerMonitor) -> AsyncIterator[Finding]:
    if not monitor.connected:
        yield Finding("reachable", "failed", f"{monitor.address}: {why_unreachable(daemon, monitor.name)}")
        return
    yield Finding("reachable", "ok", str(monitor.address))
    config = Handwritten()
    try:
        config = await monitor.driver.handwritten() if daemon.fleet.brokers[monitor.name].apply else config
    except DriverError as error:
        yield Finding("config", "failed", f"{error}; it must be read, for a bridge in it could loop with ours")
    yield _version(monitor, daemon)
    lacking = monitor.observer.evidence.lacking
    yield (
        Finding("logging", "failed", "add to its config, and reload it:", lacking)
        if lacking
        else Finding("logging", "ok", "set up")
    )
    yield await _acl(daemon, monitor, config)
    yield await _applying(daemon, monitor)
    logins = await _bridges_login(daemon, monitor), *await _links(daemon, monitor)
    for finding in filter(None, (*logins, *_plugin(daemon, monitor, config))):
        yield finding
    if (host := daemon.registry.hosts[monitor.name]).can_relay is False:
        risk = "so it can send only to brokers that dial it, and its broker is reloaded when its routes change"
        yield Finding("relays", "warning", f"{host.relay_problem}; {risk}")
    if notice := costly_reloads(daemon.fleet, monitor.name, config, monitor.observer.version or V2_1):
        yield Finding("reloads", "warning", f"{notice.message} {notice.remedy}")
    if monitor.observer.audits and (state := monitor.observer.table_state) != "verified" and not lacking:
        yield Finding("table", "warning", f"{state}; so that older subscriptions can be listed, {HOW_TO_LIST}")
    configs = {name: reading.config for name, reading in daemon.registry.hosts.items() if reading.config}
    found = [
        other
        for other in findings(configs | {monitor.name: config}, daemon.registry.versions(), daemon.fleet.delivery)
        if monitor.name in other.brokers
    ]
    for other in found:
        yield Finding("queues", "warning", f"{other.message.format('this broker')} Set, and restart it:", other.lines)
    if not found:
        yield Finding("queues", *(("ok", "ample") if config.whole else ("warning", "its config could not be read")))
    for finding in _certificates(monitor, daemon.fleet.credentials.get(monitor.name, Credentials())):
        yield finding


def _version(monitor: BrokerMonitor, daemon: Daemon) -> Finding:
    if not monitor.observer.version or monitor.observer.version < V2_0:
        return Finding(
            "version",
            "failed",
            f"{monitor.observer.version or 'unknown'}; it must be Mosquitto 2.0 or later, and show $SYS",
        )
    mode = daemon.fleet.brokers[monitor.name].mode(monitor.observer.version)
    sending = daemon.fleet.brokers[monitor.name].mode(monitor.observer.version, sends=True)
    how = f"in {mode} mode" if sending is mode else f"in {mode} mode, with relays for connections that send"
    return Finding("version", "ok", f"Mosquitto {monitor.observer.version}, {how}")


async def _acl(daemon: Daemon, monitor: BrokerMonitor, config: Handwritten) -> Finding:
    needs = least_acl(daemon.fleet.share, daemon.fleet.brokers[monitor.name])
    place, lacking = config.options.get("acl_file", "its access rules"), list[str]()
    for _, account, needed in needs:
        if (granted := granted_to(account, config)) is None:
            missing = [] if await _hears_its_own_probe(monitor) else list(needed)
        elif denied := [line for kind, line in granted if kind == "deny" and _is_needed(line, needed)]:
            text = f"{place} denies {listing(map(quoted, denied))}; remove that, or narrow `share`"
            return Finding("ACL", "failed", text)
        else:
            missing = lacking_rules(needed, granted)
        lacking += acl_lines(account, missing) if missing else ()
    if any("dynamic_security" in plugin for plugin in config.plugins):
        role = f"the role that `bridgewright acl --dynamic-security --broker {monitor.name}` prints"
        if lacking:
            return Finding("ACL", "failed", f"give our client {role}")
        return Finding("ACL", "warning", f"our own topics work; the shared ones cannot be checked, and need {role}")
    if lacking:
        return Finding("ACL", "failed", f"add to {place}, and reload it:", tuple(lacking))
    return Finding("ACL", "ok", "sufficient" if config.acl is not None else "our own topics work")


async def _hears_its_own_probe(monitor: BrokerMonitor) -> bool:
    with contextlib.suppress(MqttError), monitor.expecting() as (payload, arrivals):
        await monitor.session.publish(f"{OWN_ROOT}/probe/doctor", payload)
        await monitor.session.ping()
    return bool(arrivals)


async def _bridges_login(daemon: Daemon, monitor: BrokerMonitor) -> Finding | None:
    """It logs in under a name of the form that a bridge has, which selects the bridges' account."""
    if not (security := daemon.fleet.brokers[monitor.name].security) or not security.bridges:
        return None
    try:
        async with monitor.connect(f"{ID_PREFIX}{monitor.name}:doctor:{monitor.token()}"):
            return Finding("bridges", "ok", "their own account can log in")
    except MqttError as error:
        return Finding("bridges", "failed", f"{error}; correct `security.bridges`, or add that account to the broker")


async def _links(daemon: Daemon, monitor: BrokerMonitor) -> list[Finding | None]:
    """Of the connections that this broker dials. One that runs may have another login than the fleet file has now.

    A probe decides, because a bridge that a broker has thrown out is still reported as up.
    """

    async def finding(connection: Connection) -> Finding | None:
        await daemon.until(lambda now: now.observed.is_reported_up(connection), RECONNECT_SECONDS)
        with contextlib.suppress(MqttError):
            if await crosses(leaving(connection, connection.owner, daemon.registry), CONNECT_SECONDS):
                return None
        if daemon.store.ledger.phase_of(connection.name) not in (Phase.LIVE, Phase.LEAVING):
            return None  # the daemon has replaced it meanwhile
        cause, link = await why_down(connection, daemon.registry), "/".join(connection.link)
        if cause:
            return Finding("links", "failed", f"{link} is down, because {cause.text}. {cause.remedy}")
        text = f"{link} carries no probe, though the fleet file's login works from this broker's host; see `status`"
        return Finding("links", "failed" if connection.may_queue else "warning", text)

    situation = daemon.situation()
    own = (other for other in running_connections(situation) if situation.observed.resolve(other.owner) == monitor.name)
    return list(dict.fromkeys(await all_of(map(finding, own))))


def _is_needed(topic_filter: str, needed: Collection[Rule]) -> bool:
    is_barred = any(access == "deny" and covers(line, topic_filter) for access, line in needed)
    return not is_barred and any(intersect(line, topic_filter) for _, line in needed)


def _plugin(daemon: Daemon, monitor: BrokerMonitor, config: Handwritten) -> Iterator[Finding]:
    reports = monitor.observer.plugin
    if not reports.routing_table:
        if LIBRARY_NAME in config.plugins:
            yield Finding("plugin", "warning", "it is in the config, and is loaded at the broker's next start")
        return
    yield _plugins_part(daemon, monitor)
    if reports.status and not reports.status.is_saving:
        risk = "it cannot save its orders, so after a restart it waits for the daemon"
        yield Finding("plugin", "warning", f"{risk}. {UNSAVED_REMEDY}")
    if reports.status and reports.status.counts.spared:
        seen = "since the broker started, a client has seemed to share its id and account with one on another broker"
        yield Finding("plugin", "warning", f"{seen}. {SHARED_ID_REMEDY}")
    has_logins = "password_file" in config.options or any("dynamic_security" in plugin for plugin in config.plugins)
    if not has_logins or not daemon.fleet.credentials.get(monitor.name, Credentials()).access.username:
        risk = (
            "any client can give the plugin orders, which set what the links carry, or pose as a bridge, and so have "
            "messages dropped, retained values replaced, and clients of other brokers disconnected"
        )
        yield Finding("plugin", "warning", f"no password sets the daemon apart here, so {risk}; see docs/security.md")


def _plugins_part(daemon: Daemon, monitor: BrokerMonitor) -> Finding:
    if monitor.observer.plugin.refuses_us:
        user = daemon.fleet.credentials.get(monitor.name, Credentials()).access.username
        text = f"it takes no order from our account; put this after its line in {CONFIG_NAME}, and restart the broker:"
        return Finding("plugin", "failed", text, (f"plugin_opt_daemon_user {user or 'THE_USER_THAT_WE_LOG_IN_AS'}",))
    situation = daemon.situation()
    if lacking := sorted(
        name for name, broker in situation.observed.brokers.items() if broker.connected and not broker.plugin
    ):
        return Finding("plugin", "warning", f"it is loaded, but stamps nothing until it is on {listing(lacking)} too")
    if cause := why_plain(daemon.fleet, situation):
        result = "warning" if daemon.fleet.plugin.routing else "ok"
        return Finding("plugin", result, f"it is loaded, but does not route, because {cause}")
    if routes_in(situation).links:
        return Finding("plugin", "ok", "it routes the fleet")
    return Finding("plugin", "ok", "it is loaded on every broker, and will route the fleet")


async def _applying(daemon: Daemon, monitor: BrokerMonitor) -> Finding:
    """Has the host check a connection that is never written."""
    fleet, version = daemon.fleet, monitor.observer.version or V2_1
    if fleet.brokers[monitor.name].apply is None:
        example = "apply: {include_dir: /etc/mosquitto/conf.d, pid_file: /run/mosquitto/mosquitto.pid}"
        return Finding("applying", "failed", "add to its entry in the fleet file, with its own paths:", (example,))
    mode = fleet.brokers[monitor.name].mode(version)
    trial = Connection(
        monitor.name,
        f"{monitor.name[:50]}-peer",
        Address("localhost", 1883),
        (),
        ("x",),
        fleet.delivery.protocol(version),
        mode,
    )
    try:
        await monitor.driver.check([trial])
        if mode == "relay":
            await monitor.driver.try_relay(trial.protocol)
    except DriverError as error:
        text, _, line = str(error).partition(" lacks the line ")
        return (
            Finding("applying", "failed", f"add to {text}:", (line.strip("`"),))
            if line
            else Finding("applying", "failed", text)
        )
    return Finding(
        "applying", "ok", "a relay was started and stopped" if mode == "relay" else "it includes our directory"
    )


def _certificates(monitor: BrokerMonitor, credentials: Credentials) -> Iterator[Finding]:
    found, access, bridges = {}, credentials.access, credentials.bridges or Access()
    with contextlib.suppress(MqttError):
        if presented := monitor.session.certificate:
            found["its own"] = x509.load_der_x509_certificate(presented).not_valid_after_utc
    for name, pem in (("tls.ca", access.ca), ("tls.cert", access.cert), ("bridges.tls.cert", bridges.cert)):
        if pem:
            ends = [certificate.not_valid_after_utc for certificate in x509.load_pem_x509_certificates(pem.encode())]
            found[name] = max(ends) if name == "tls.ca" else min(ends)  # a bundle may hold CAs that are long gone
    for name, end in found.items():
        days = (end - datetime.now(UTC)).days
        result = "ok" if days >= _WARN_DAYS else "warning" if days >= 0 else "failed"
        text = f"{name} is valid until {end:%Y-%m-%d}"
        yield Finding("certificate", result, text if result == "ok" else f"{text}; renew it")
