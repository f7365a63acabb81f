"""Finds the orphans."""

from bridges.connection import NAME, Mode
from bridges.mosquitto.version import V2_1
from orchestrator.control.state.ledger import MAY_FLOW, Ledger, Phase
from orchestrator.control.state.orphan import Orphan, OrphanKind
from orchestrator.control.state.situation import Situation, derived
from orchestrator.observe.snapshot import Observed

RECONNECT_SECONDS = 3  # for a bridge, which dials every second, to report to a broker that has just started


@derived
def orphans_in(situation: Situation) -> list[Orphan]:
    observed, ledger, now = situation.observed, situation.ledger, situation.now
    shown_by: dict[str, list[str]] = {}
    for broker in observed.brokers.values():
        # We create sessions ourselves before a connection starts, so for one in the ledger only a state counts.
        unexplained = [name for name in broker.bridges if ledger.phase_of(name) not in MAY_FLOW]
        for name in {*unexplained, *(name for name in broker.sessions if name not in ledger)}:
            shown_by.setdefault(name, []).append(broker.name)
    found = (_orphan(name, tuple(shown_by[name]), observed, ledger, now) for name in sorted(shown_by))
    return [orphan for orphan in found if orphan and (orphan.may_flow or orphan.name not in ledger)]


def _orphan(name: str, shown_by: tuple[str, ...], observed: Observed, ledger: Ledger, now: float) -> Orphan | None:
    if not (ends := NAME.fullmatch(name)):
        return None
    owner, peer = _present_names(name, ends["owner"], ends["peer"], shown_by, observed)
    if name in (observed.host(owner).installed or ()):
        return None
    up = all(observed.broker(end).bridges.get(name) for end in (owner, peer))
    return Orphan(name, owner, peer, _kind(name, owner, shown_by, observed, ledger.phase_of(name), now), shown_by, up)


def _present_names(name: str, owner: str, peer: str, shown_by: tuple[str, ...], observed: Observed) -> tuple[str, str]:
    """An end may have been renamed since. Only its two ends show a connection, so one that is known gives the other."""
    owner, peer, brokers = observed.resolve(owner), observed.resolve(peer), observed.brokers
    if owner not in brokers:
        # A relay reports to its owner, whatever that was called when the relay started.
        owner = next((end for end in shown_by if name in brokers[end].relays), owner)
    if owner not in brokers and peer in brokers:
        owner = next((end for end in shown_by if end != peer), owner)
    if peer not in brokers and owner in brokers:
        peer = next((end for end in shown_by if end != owner), peer)
    return owner, peer


def _kind(
    name: str, owner: str, shown_by: tuple[str, ...], observed: Observed, phase: Phase | None, now: float
) -> OrphanKind:
    broker, host = observed.broker(owner), observed.host(owner)
    up_somewhere = any(observed.brokers[end].bridges.get(name) for end in shown_by)
    if owner not in observed.brokers:
        return OrphanKind.UNKNOWN if up_somewhere else OrphanKind.LEFTOVER
    if name in host.stopped:
        return OrphanKind.LEFTOVER
    if host.installed is None:
        return OrphanKind.UNKNOWN
    if name in broker.relays:
        return OrphanKind.RELAY if broker.relays[name] else OrphanKind.LEFTOVER
    # A bridge that is down and one that has been removed report the same, and one that dials on demand has only its
    # session. So unless the ledger knows better, a broker that can load bridges is reloaded to make sure.
    has_bridges = host.mode is not Mode.RELAY and (broker.version or V2_1) >= V2_1
    can_load = has_bridges and phase not in (Phase.GONE, Phase.STRANDED)
    if broker.bridges.get(name) or (can_load and (name in broker.bridges if phase else broker.shows(name))):
        return OrphanKind.BRIDGE
    if name in broker.bridges:
        return OrphanKind.LEFTOVER
    # The peer of a removed 2.1 bridge is never told, so its word alone counts only until the owner has had its say.
    has_reported = broker.connected and now >= broker.up_since + RECONNECT_SECONDS
    if phase or has_reported or (not up_somewhere and (broker.connected or host.running is False)):
        return OrphanKind.LEFTOVER
    return OrphanKind.UNKNOWN
