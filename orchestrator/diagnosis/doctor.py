"""`doctor`: tries what the daemon and its bridges would do on each broker. `checks.py` has what needs no trial."""

import contextlib
from collections.abc import Collection, Sequence
from dataclasses import replace

from bridges.address import Address
from bridges.connection import ID_PREFIX, Connection, Mode
from bridges.drivers import DriverError
from bridges.mosquitto.handwritten.summary import Handwritten
from bridges.mosquitto.version import V2_1
from bridges.mqtt.protocol import MqttError
from bridges.topics.filters import OWN_ROOT, covers, intersect
from orchestrator.control.evidence.unaccounted import RECONNECT_SECONDS
from orchestrator.control.replanning.inputs import FIRST_AUDIT_SECONDS, in_use
from orchestrator.control.state.ledger import Phase
from orchestrator.control.state.situation import Situation
from orchestrator.control.watch.links import running_connections
from orchestrator.diagnosis import checks
from orchestrator.diagnosis.acl import acl_lines, least_acl
from orchestrator.diagnosis.checks import Finding
from orchestrator.fleet.model import Credentials
from orchestrator.observe.access import Rule, granted_to, lacking_rules
from orchestrator.planning.report.capacity import Bottleneck, bottlenecks
from orchestrator.runtime.act.probing import CONNECT_SECONDS, crosses, leaving
from orchestrator.runtime.daemon import Daemon
from orchestrator.runtime.watch.link_causes import why_down
from orchestrator.runtime.watch.monitor import BrokerMonitor
from orchestrator.status.brokers import why_unreachable
from orchestrator.views.summary import Json
from orchestrator.waiting import all_of
from orchestrator.words import listing, quoted


def is_audited(situation: Situation) -> bool:
    return all(broker.audited or not broker.connected for broker in situation.observed.brokers.values())


async def examine(daemon: Daemon) -> Json:
    async def of(name: str) -> list[Json]:
        return [finding._asdict() for finding in await findings_of(daemon, name, narrow)]

    await daemon.until(is_audited, FIRST_AUDIT_SECONDS)
    names, narrow = sorted(daemon.fleet.brokers), await _bottlenecks(daemon)
    brokers = dict(zip(names, await all_of(map(of, names)), strict=True))
    return {
        "passed": not any(finding["result"] == "failed" for own in brokers.values() for finding in own),
        "brokers": brokers,
    }


async def _bottlenecks(daemon: Daemon) -> list[Bottleneck]:
    situation = daemon.situation()
    view = replace(daemon.plans.view(situation), live=in_use(situation))
    plan = daemon.plans.plan or (await daemon.plans.make(view, situation))[0]
    return bottlenecks(plan, view, _configs(situation))


def _configs(situation: Situation) -> dict[str, Handwritten]:
    return {name: host.config for name, host in situation.observed.hosts.items() if host.config}


async def findings_of(daemon: Daemon, name: str, narrow: Sequence[Bottleneck] = ()) -> list[Finding]:
    fleet, monitor = daemon.fleet, daemon.registry.monitors[name]
    if not monitor.connected:
        cause = why_unreachable(daemon.situation().observed, name)
        return [Finding("reachable", "failed", f"{monitor.address}: {cause}")]
    found, config = [Finding("reachable", "ok", str(monitor.address))], Handwritten()
    presented = monitor.session.certificate
    try:
        config = await monitor.driver.handwritten() if fleet.brokers[name].apply else config
    except DriverError as error:
        found.append(Finding("config", "failed", f"{error}; it must be read, for a bridge in it could loop with ours"))
    found += checks.of_version(fleet.brokers[name], monitor.observer.version), checks.of_logging(monitor.observer)
    found += await _acl(daemon, monitor, config), await _applying(daemon, monitor)
    found += filter(None, (await _bridges_login(daemon, monitor), *await _links(daemon, monitor)))
    situation = daemon.situation()
    return [
        *found,
        *checks.of_plugin(fleet, situation, monitor.observer, config),
        *checks.of_risks(fleet, situation.observed.host(name), monitor.observer, config),
        *checks.of_queues(fleet, name, _configs(situation) | {name: config}, daemon.registry.versions()),
        *checks.of_window([way for way in narrow if way.broker == name]),
        *checks.of_certificates(presented, fleet.credentials.get(name, Credentials())),
    ]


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
    """Another client sends it, for the monitor is not sent its own probes."""
    with contextlib.suppress(MqttError), monitor.expecting() as (payload, arrivals):
        async with monitor.connect(monitor.reader_id()) as sender:
            await sender.publish(f"{OWN_ROOT}/probe/doctor", payload)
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
    own = (live for live in running_connections(situation) if situation.observed.resolve(live.owner) == monitor.name)
    return list(dict.fromkeys(await all_of(map(finding, own))))


def _is_needed(topic_filter: str, needed: Collection[Rule]) -> bool:
    is_barred = any(access == "deny" and covers(line, topic_filter) for access, line in needed)
    return not is_barred and any(intersect(line, topic_filter) for _, line in needed)


async def _applying(daemon: Daemon, monitor: BrokerMonitor) -> Finding:
    """Has the host check a connection that is never written."""
    fleet, version = daemon.fleet, monitor.observer.version or V2_1
    if fleet.brokers[monitor.name].apply is None:
        example = "apply: {include_dir: /etc/mosquitto/conf.d, pid_file: /run/mosquitto/mosquitto.pid}"
        return Finding("applying", "failed", "add to its entry in the fleet file, with its own paths:", (example,))
    mode = fleet.brokers[monitor.name].mode(version)
    peer, protocol = f"{monitor.name[:50]}-peer", fleet.delivery.protocol(version)
    trial = Connection(monitor.name, peer, Address("localhost", 1883), (), ("x",), protocol, mode)
    try:
        await monitor.driver.check([trial])
        if mode is Mode.RELAY:
            await monitor.driver.try_relay(protocol)
            return Finding("applying", "ok", "a relay was started and stopped")
    except DriverError as error:
        text, _, line = str(error).partition(" lacks the line ")
        if line:
            return Finding("applying", "failed", f"add to {text}:", (line.strip("`"),))
        return Finding("applying", "failed", text)
    return Finding("applying", "ok", "it includes our directory")
