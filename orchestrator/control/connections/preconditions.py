"""Whether a broker may be reloaded, or a connection stopped or started. Nothing goes around `refusal`."""

from collections.abc import Iterator
from dataclasses import replace
from enum import Enum, auto
from typing import NamedTuple

from bridges.connection import Connection, Mode
from bridges.topics.filters import covers
from orchestrator.control.connections.loops import Unread
from orchestrator.control.evidence.circles import Loop
from orchestrator.control.evidence.orphans import Kind, Orphan
from orchestrator.control.plugin.flushing import is_still_needed
from orchestrator.control.state.handover import Handover, takes_a_way_away
from orchestrator.control.state.ledger import MAY_FLOW, Phase
from orchestrator.control.state.situation import Situation
from orchestrator.observe.broker.table import TableState
from orchestrator.observe.snapshot import Observed
from orchestrator.planning.view import Suspects, UnmanagedBridge
from orchestrator.words import links_of, listing, quoted

PAUSED = "changes are paused"
SHORTLY = "another step comes first"  # it passes by itself, so the operator is not told
FRESH_SECONDS = 5  # our reload would also load a hand-written bridge that so far is only on disk


class Verb(Enum):
    START = auto()
    STOP = auto()
    RELOAD = auto()  # to finish the removal of hand-written bridges


class Change(NamedTuple):
    verb: Verb
    broker: str
    subject: Connection | Orphan | None = None
    ahead: bool = False  # it is part of a handover that has not begun, and is asked about in advance

    @property
    def reloads(self) -> bool:
        """Or restarts."""
        if isinstance(self.subject, Orphan):
            return self.subject.kind is not Kind.RELAY
        return self.subject is None or self.subject.mode is not Mode.RELAY


def refusal(change: Change, situation: Situation) -> str | None:
    """Why the change has to wait, as a clause that follows "because"; None if it may go ahead."""
    return next(filter(None, _objections(change, situation)), None)


def _objections(change: Change, situation: Situation) -> Iterator[str | None]:
    observed, subject = situation.observed, change.subject
    name = subject.name if subject else ""
    cuts_a_loop = change.verb is Verb.STOP and name in situation.looping

    yield observed.locked_by_another
    # A handover that has begun is finished even while paused, for until then its messages only queue.
    if observed.paused and not cuts_a_loop and name not in situation.attempts.handed_over:
        yield PAUSED
    yield _not_read(change.broker, situation)
    yield _not_ours(change.broker, observed)
    if change.reloads:
        yield _cannot_be_signalled(change.broker, observed)
        if not cuts_a_loop and not situation.forced:
            yield _reload_would_drop_a_queue(change.broker, situation)
        if not change.ahead and situation.now >= observed.host(change.broker).read_at + FRESH_SECONDS:
            yield SHORTLY
    if isinstance(subject, Orphan) and not situation.forced:
        yield _orphan_is_needed(subject, observed)
    if isinstance(subject, Connection) and change.verb is Verb.START:
        yield _not_ours(subject.peer, observed)
        yield from (_bridges_are_unknown(end, observed) for end in subject.ends)
        if loop := (situation.unsafe_in_plan if change.ahead else situation.unsafe).get(name):
            yield _could_loop(subject, loop)


def handover_refusal(handover: Handover, situation: Situation) -> str | None:
    """An old route is given up only if all that is to follow could be done now."""
    observed, ledger = situation.observed, situation.ledger
    old = [connection for connection in handover.old if ledger.phase_of(connection.name) is not Phase.ARRIVING]
    if any(connection.name in situation.looping for connection in old):
        return observed.locked_by_another
    if observed.paused:
        return PAUSED
    if not old:
        return observed.locked_by_another
    if awaited := situation.awaited_in(handover):
        return _queue_at_stake(awaited, situation)
    if _would_sever(handover, situation):
        # If none is frozen any more, the next plan will hold nothing back.
        owners = listing(sorted({connection.owner for connection in situation.frozen}))
        return f"the bridges of {owners} cannot be stopped" if owners else SHORTLY
    if is_still_needed(handover, situation) and not situation.forced:
        return SHORTLY
    ends = {observed.resolve(end) for connection in handover.connections for end in connection.ends}
    away = {end for end in ends if not observed.broker(end).connected}
    if needed := sorted(end for end in away if not situation.does_without(end, handover)):
        return f"{listing(needed)} cannot be reached"
    down = [
        connection
        for connection in old
        if connection.may_queue and not observed.is_up(connection) and not situation.is_past_waiting(connection)
    ]
    if (down or _gains_nothing(handover, observed)) and not situation.forced:
        return _queue_at_stake(down or old, situation)
    if situation.has_just_failed(handover) or _outage_is_over(old, situation):
        return SHORTLY
    # A connection to a broker that is away does not hold up the detour around it. It starts when the broker is back.
    new = [
        connection
        for connection in handover.new
        if not any(situation.does_without(end, handover) for end in connection.ends)
    ]
    old = [connection for connection in old if connection.name not in observed.host(connection.owner).stopped]
    changes = [(Verb.STOP, connection) for connection in old] + [(Verb.START, connection) for connection in new]
    refusals = (
        refusal(Change(verb, observed.resolve(connection.owner), connection, ahead=True), situation)
        for verb, connection in changes
    )
    return next(filter(None, refusals), None)


def _would_sever(handover: Handover, situation: Situation) -> bool:
    """Whether it removes a route whose replacement the plan holds back. Nothing would queue for that meanwhile."""
    if situation.forced or not situation.is_held_back(handover.filters):
        return False
    is_confirmed = all(map(situation.is_confirmed, handover.old))
    return is_confirmed and takes_a_way_away(handover, situation.ledger.having(*MAY_FLOW))


def _outage_is_over(old: list[Connection], situation: Situation) -> bool:
    """Then the plan's detour is not to be taken, and the next plan will not have it."""
    observed, suspects = situation.observed, situation.target.suspects if situation.target else Suspects()
    return any(observed.involves(suspects, connection) and not observed.is_in_outage(connection) for connection in old)


def _gains_nothing(handover: Handover, observed: Observed) -> bool:
    """It only gives failed connections more to carry. That would strand their queues, and nothing would flow."""

    def is_widened(old: Connection) -> bool:
        as_old = ((new, replace(new, outgoing=old.outgoing, incoming=old.incoming)) for new in handover.new)
        alike = [new for new, narrowed in as_old if (narrowed.ends, narrowed.digest) == (old.ends, old.digest)]
        return bool(old.filters) and all(
            any(covers(wider, topic_filter) for new in alike for wider in new.leaving(end))
            for end in old.ends
            for topic_filter in old.leaving(end)
        )

    is_dialling = all(map(observed.is_running, handover.old))  # or else the link could never be seen to be back
    is_cut = is_dialling and all(map(observed.is_routed_around, handover.connections))
    return is_cut and all(map(is_widened, handover.old))


def _not_read(broker: str, situation: Situation) -> str | None:
    observed = situation.observed
    if observed.is_read(broker):
        return None
    if observed.broker(broker).problem and not observed.host(broker).answered:
        return f"{broker} cannot be reached"
    return SHORTLY if observed.host(broker).read_for != observed.basis(broker) else f"{broker}'s host cannot be read"


def _not_ours(name: str, observed: Observed) -> str | None:
    """Another daemon, which we cannot see, might be at work on a broker that has neither our claim nor our lock."""
    broker, host = observed.broker(name), observed.host(name)
    if broker.claimed or (observed.is_read(name) and (host.locked or (host.running is False and not broker.connected))):
        return None
    if broker.connected:
        return f"{name} does not let us write to $bridgewright/# (see `bridgewright acl`)"
    return f"{name} cannot be reached"


def _cannot_be_signalled(broker: str, observed: Observed) -> str | None:
    """SIGHUP kills a Mosquitto that is still starting. One that does not run will read its file when it starts."""
    if observed.broker(broker).connected or observed.host(broker).running is False:
        return None
    return f"{broker} cannot be reached"


def _reload_would_drop_a_queue(broker: str, situation: Situation) -> str | None:
    """At a reload, Mosquitto 2.1 rebuilds each of its bridges that is down, without the bridge's queue.

    We start no bridge that queues there, but earlier releases did, and those must lose nothing as they are replaced.
    """
    at_risk = situation.queues_at_risk.get(broker)
    return _queue_at_stake(at_risk, situation) if at_risk else None


def _queue_at_stake(down: list[Connection], situation: Situation) -> str:
    if all(connection.name in situation.connecting or situation.is_yet_to_report(connection) for connection in down):
        return SHORTLY
    return f"{links_of(down)} is down, and what is queued for it would be lost"


def _orphan_is_needed(orphan: Orphan, observed: Observed) -> str | None:
    """Its topics are not known, so it goes only if it can be flushed, and we know whom it may have served."""
    if orphan.kind is Kind.RELAY and not orphan.up:
        return f"{describe(orphan)} is down, and may hold a queue"
    ends = (orphan.owner, orphan.peer) if orphan.up else ()
    if doubtful := [end for end in ends if observed.broker(end).table is TableState.INCOMPLETE]:
        return f"{describe(orphan)} may serve subscribers on {listing(doubtful)} that are not known"
    return None


def _bridges_are_unknown(name: str, observed: Observed) -> str | None:
    """A config that cannot be read may hold a hand-written bridge that would loop with ours."""
    host, reported = observed.host(name), observed.broker(name).unmanaged
    if host.config_problem:
        return f"the config of {name} cannot be read ({host.config_problem}), and may hold a bridge that would loop"
    if host.config is None:
        return SHORTLY if observed.broker(name).connected and not host.config_read_for else f"{name} cannot be reached"
    # A bridge reports under one name to both of its ends. If the config of either was not read, it may be from there.
    for other in observed.brokers.values() if reported else ():
        if other.name != observed.resolve(name) and (common := sorted(reported.keys() & other.unmanaged.keys())):
            unread = [end for end in (name, other.name) if not observed.host(end).has_whole_config]
            explained = any({bridge.owner, *bridge.peers} >= {name, other.name} for bridge in observed.unmanaged)
            if unread and not explained and any(reported[bridge] for bridge in common):
                return (
                    f"a hand-written bridge ({quoted(common[0])}) joins {name} and {other.name} with unknown topics: "
                    f"the config of {listing(unread)} cannot be read (set apply.pid_file, or remove the bridge)"
                )
    return None


def describe(orphan: Orphan) -> str:
    kind = "relay" if orphan.kind is Kind.RELAY else "bridge"
    return f"the {kind} {orphan.name}, which an earlier daemon left on {orphan.owner},"


def _could_loop(connection: Connection, loop: Loop) -> str:
    start = f"{'/'.join(connection.link)} could loop with"
    for bridge in loop.through:
        if isinstance(bridge, Orphan):
            return f"{start} {describe(bridge)} and whose topics are not known"
    if unread := [other.broker for other in loop.through if isinstance(other, Unread)]:
        return f"{start} bridges between {listing(unread)}, which are out of reach and have not been read"
    for bridge in loop.through:
        if isinstance(bridge, UnmanagedBridge):
            return f"{start} the hand-written bridge {bridge.described}"
    return f"{start} {listing(map(str, loop.through))}, which has not been stopped"
