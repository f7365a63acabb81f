"""What the planner is told, and when enough is known to tell it."""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace

from bridges.connection import Connection
from bridges.mosquitto.version import V2_0, V2_1, Version
from bridges.plugin.status import ONE_WAY
from bridges.topics.filters import split_shared
from bridges.topics.trie import FilterTrie
from orchestrator.control.connections.changes import difference
from orchestrator.control.connections.loops import looping
from orchestrator.control.evidence.outages import entering, in_outage, unstoppable
from orchestrator.control.evidence.workload import SLOW_HOST_SECONDS
from orchestrator.control.plugin.eligibility import is_routed
from orchestrator.control.state.ledger import Phase
from orchestrator.control.state.situation import Situation
from orchestrator.fleet.model import Fleet
from orchestrator.planning.view import Suspects, View

FIRST_AUDIT_SECONDS = 12  # Mosquitto's default sys_interval is 10


def seen_enough_at(situation: Situation, unexplained: Collection[str]) -> float:
    """When to plan at the latest, if nothing more is heard. `unexplained` are brokers with routes of unknown cause."""
    observed, attempts, latest = situation.observed, situation.attempts, -math.inf
    for name, broker in observed.brokers.items():
        read_for = observed.hosts[name].read_for
        if not broker.has_answered:
            return math.inf  # an attempt to connect ends by itself
        if read_for is None or read_for[0] != observed.term:
            if name not in attempts.on_host:
                return math.inf
            latest = max(latest, attempts.running[attempts.on_host[name]] + SLOW_HOST_SECONDS)
    # A verified table spares holding routes that nobody wants, but a loop does not wait for that.
    for broker in map(observed.broker, unexplained) if unexplained and not looping(situation) else ():
        if broker.connected and not broker.audited:
            latest = max(latest, broker.connected_at + FIRST_AUDIT_SECONDS)
    return latest


def view_of(
    fleet: Fleet,
    situation: Situation,
    versions: Mapping[str, Version],
    twins: list[tuple[str, str]],
    round_trips: Mapping[tuple[str, str], float],
    *,
    detours: bool,
) -> View:
    """Without the connections in use, for a change in those alone calls for no new plan.

    `detours` is for a daemon that stays, and so can take a staged detour or throw it away.
    """
    observed, linked = situation.observed, {situation.observed.resolve(name) for name in situation.ledger.brokers}
    listed = {name: observed.broker(name) for name in fleet.brokers}
    # Of two entries for one broker, the one that has connections stays, or else the first.
    doubled = {one if other in linked else other for one, other in twins}
    unusable = {name for name, broker in listed.items() if not broker.connects or (broker.version or V2_1) < V2_0}
    outages, routed = observed.outages, is_routed(fleet, situation)
    return View(
        learned={name: broker.filters for name, broker in listed.items() if name not in outages.forgotten},
        versions={name: versions[name] for name in listed if name in versions},
        round_trips=round_trips,
        never_seen=frozenset((doubled | unusable) - linked) | outages.forgotten,
        failed=outages.routed_around,
        partitioned=outages.partitioned,
        cut=outages.links,
        suspects=outages.suspects if detours else Suspects(),
        drained=observed.marks.drained,
        no_relays={name: host.relay_problem for name, host in observed.hosts.items() if host.can_relay is False},
        unreloadable=frozenset(
            name for name, host in observed.hosts.items() if host.config and host.config.is_on("reload_hazard")
        ),
        limits={name: limits for name in observed.hosts if (limits := observed.limits(name))},
        frozen=frozenset(connection for connection in unstoppable(situation) if not (routed and connection.routed)),
        unmanaged=observed.unmanaged,
        routers=frozenset(fleet.brokers if routed else ()),
        one_way={name: ONE_WAY in broker.abilities for name, broker in listed.items() if routed and broker.plugin},
        taken=frozenset(connection.name for connection in situation.ledger.stranded),
        stranded=frozenset().union(*(entering(connection, situation) for connection in situation.ledger.stranded)),
    )


def keeping_detours(view: View, planned: View, situation: Situation) -> View:
    """Leaves out the changes of interest that would replace a staged detour, and so lose what it has queued.

    They could not be carried out before the detour is, and are planned once it has been taken or thrown away.
    """
    if not (standing := situation.ledger.having(Phase.DETOUR)) or view.learned == planned.learned:
        return view
    staged, learned = (
        FilterTrie(topic_filter for connection in standing for topic_filter in connection.filters),
        dict(view.learned),
    )
    for name in learned.keys() & planned.learned.keys():
        changed = learned[name] ^ planned.learned[name]
        # A new filter takes the place of those that it covers, so they wait with it.
        held = [plain for _, plain in map(split_shared, changed) if staged.overlaps([plain])]
        waiting = FilterTrie(held)
        learned[name] ^= {topic_filter for topic_filter in changed if waiting.overlaps([split_shared(topic_filter)[1]])}
    return replace(view, learned=learned)


def in_use(situation: Situation) -> tuple[Connection, ...]:
    """What the planner should build on. While an outage lasts, that includes its detour, so the detour stays."""
    ledger = situation.ledger
    staged = ledger.having(Phase.DETOUR) if in_outage(situation) else ()
    standing = [connection for connection in staged if connection.link not in situation.observed.outages.links]
    detours = (handover for handover in difference(situation) if not set(handover.new).isdisjoint(standing))
    replaced = {old for handover in detours for old in handover.old} if standing else set()
    live = filter(situation.is_confirmed, ledger.having(Phase.LIVE))
    staying = (connection for connection in live if not connection.stranded and connection not in replaced)
    return (*staying, *ledger.having(Phase.ARRIVING), *standing)
