"""What `doctor` finds in what is known of a broker already, with the exact lines that would mend it."""

from collections.abc import Iterator, Mapping
from datetime import UTC, datetime
from typing import NamedTuple

from cryptography import x509

from bridges.access import Access
from bridges.mosquitto.handwritten.summary import Handwritten
from bridges.mosquitto.version import V2_0, V2_1, Version
from bridges.plugin.build import CONFIG_NAME, LIBRARY_NAME
from orchestrator.control.plugin.routes import routes_in
from orchestrator.control.state.situation import Situation
from orchestrator.fleet.model import Broker, Credentials, Fleet
from orchestrator.observe.broker.observer import BrokerObserver
from orchestrator.observe.setup import HOW_TO_LIST
from orchestrator.observe.snapshot import HostState
from orchestrator.planning.report.advice import costly_reloads, findings
from orchestrator.planning.report.capacity import Bottleneck, described
from orchestrator.status.plugin.notices import SHARED_ID_REMEDY, UNSAVED, UNSAVED_REMEDY, why_plain, without_plugin
from orchestrator.words import listing

_WARN_DAYS = 30


class Finding(NamedTuple):
    check: str
    result: str  # ok, warning or failed
    text: str
    lines: tuple[str, ...] = ()  # to be put where the text says


def of_version(broker: Broker, version: Version | None) -> Finding:
    if not version or version < V2_0:
        return Finding("version", "failed", f"{version or 'unknown'}; it must be Mosquitto 2.0 or later, and show $SYS")
    mode = broker.mode(version)
    relays = "" if broker.mode(version, sends=True) is mode else ", with relays for connections that send"
    return Finding("version", "ok", f"Mosquitto {version}, in {mode} mode{relays}")


def of_logging(observer: BrokerObserver) -> Finding:
    if lacking := observer.discovery.evidence.lacking:
        return Finding("logging", "failed", "add to its config, and reload it:", lacking)
    return Finding("logging", "ok", "set up")


def of_risks(fleet: Fleet, host: HostState, observer: BrokerObserver, config: Handwritten) -> Iterator[Finding]:
    if host.can_relay is False:
        risk = "so it can send only to brokers that dial it, and its broker is reloaded when its routes change"
        yield Finding("relays", "warning", f"{host.relay_problem}; {risk}")
    if notice := costly_reloads(fleet, observer.name, config, observer.version or V2_1):
        yield Finding("reloads", "warning", f"{notice.message} {notice.remedy}")
    if (
        observer.discovery.audits
        and (state := observer.discovery.state) != "verified"
        and not observer.discovery.evidence.lacking
    ):
        yield Finding("table", "warning", f"{state}; so that older subscriptions can be listed, {HOW_TO_LIST}")


def of_queues(
    fleet: Fleet, name: str, configs: Mapping[str, Handwritten], versions: Mapping[str, Version]
) -> list[Finding]:
    return [
        Finding("queues", "warning", f"{found.message.format('this broker')} Set, and restart it:", found.lines)
        for found in findings(configs, versions, fleet.delivery)
        if name in found.brokers
    ] or [Finding("queues", *(("ok", "ample") if configs[name].whole else ("warning", "its config could not be read")))]


def of_window(narrow: list[Bottleneck]) -> Iterator[Finding]:
    if narrow:
        lines = tuple(sorted({line for way in narrow for line in way.lines}))
        remedy = "Set, and restart it:" if lines else "Its config lifts that already; restart it."
        yield Finding("window", "warning", f"it limits {described(narrow)} {remedy}", lines)


def of_plugin(fleet: Fleet, situation: Situation, observer: BrokerObserver, config: Handwritten) -> Iterator[Finding]:
    reports, user = observer.plugin, fleet.credentials.get(observer.name, Credentials()).access.username
    if not reports.routing_table:
        if LIBRARY_NAME in config.plugins:
            yield Finding("plugin", "warning", "it is in the config, and is loaded at the broker's next start")
        return
    if reports.refuses_us:
        how = f"put this after its line in {CONFIG_NAME}, and restart the broker"
        text = f"it takes no routing table from our account; {how}:"
        yield Finding("plugin", "failed", text, (f"plugin_opt_daemon_user {user or 'THE_USER_THAT_WE_LOG_IN_AS'}",))
    else:
        yield _plugins_part(fleet, situation)
    if reports.status and not reports.status.is_saving:
        yield Finding("plugin", "warning", f"it {UNSAVED}. {UNSAVED_REMEDY}")
    if reports.status and reports.status.counts.spared:
        seen = "since the broker started, a client has seemed to share its id and account with one on another broker"
        yield Finding("plugin", "warning", f"{seen}. {SHARED_ID_REMEDY}")
    has_logins = "password_file" in config.options or any("dynamic_security" in plugin for plugin in config.plugins)
    if not has_logins or not user:
        risk = (
            "any client can give the plugin a routing table, which sets what the links carry, or pose as a bridge, and "
            "so have messages dropped, retained values replaced, and wills withheld"
        )
        yield Finding("plugin", "warning", f"no password sets the daemon apart here, so {risk}; see docs/security.md")


def _plugins_part(fleet: Fleet, situation: Situation) -> Finding:
    if lacking := without_plugin(situation.observed):
        return Finding("plugin", "warning", f"it is loaded, but stamps nothing until it is on {listing(lacking)} too")
    if cause := why_plain(fleet, situation):
        result = "warning" if fleet.plugin.routing else "ok"
        return Finding("plugin", result, f"it is loaded, but does not route, because {cause}")
    if routes_in(situation).links:
        return Finding("plugin", "ok", "it routes the fleet")
    return Finding("plugin", "ok", "it is loaded on every broker, and will route the fleet")


def of_certificates(presented: bytes | None, credentials: Credentials) -> Iterator[Finding]:
    found, access, bridges = {}, credentials.access, credentials.bridges or Access()
    if presented:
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
