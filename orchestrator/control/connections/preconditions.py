"""Whether a broker may be reloaded, or a connection stopped or started. Nothing goes around `refusal`."""

from collections.abc import Iterator
from enum import Enum, auto
from typing import NamedTuple

from bridges.connection import Connection, Mode
from orchestrator.control.connections.loops import Unread, looping, unsafe, unsafe_in_plan
from orchestrator.control.connections.queues import lost_by_a_reload
from orchestrator.control.evidence.circles import Loop
from orchestrator.control.evidence.presence import connecting, is_yet_to_report
from orchestrator.control.state.orphan import Orphan, OrphanKind
from orchestrator.control.state.situation import Situation
from orchestrator.observe.broker.table import TableState
from orchestrator.observe.snapshot import Observed
from orchestrator.planning.view import UnmanagedBridge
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
            return self.subject.kind is not OrphanKind.RELAY
        return self.subject is None or self.subject.mode is not Mode.RELAY


def refusal(change: Change, situation: Situation) -> str | None:
    """Why the change has to wait, as a clause that follows "because"; None if it may go ahead."""
    return next(filter(None, _objections(change, situation)), None)


def _objections(change: Change, situation: Situation) -> Iterator[str | None]:
    observed, subject = situation.observed, change.subject
    name = subject.name if subject else ""
    cuts_a_loop = change.verb is Verb.STOP and name in looping(situation)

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
        if loop := (unsafe_in_plan(situation) if change.ahead else unsafe(situation)).get(name):
            yield _could_loop(subject, loop)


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
    at_risk = lost_by_a_reload(situation).get(broker)
    return queue_at_stake(at_risk, situation) if at_risk else None


def queue_at_stake(down: list[Connection], situation: Situation) -> str:
    if all(connection.name in connecting(situation) or is_yet_to_report(connection, situation) for connection in down):
        return SHORTLY
    if len({connection.link for connection in down}) > 1:
        return f"{links_of(down)} are down, and what is queued for them would be lost"
    return f"{links_of(down)} is down, and what is queued for it would be lost"


def _orphan_is_needed(orphan: Orphan, observed: Observed) -> str | None:
    """Its topics are not known, so it goes only if it can be flushed, and we know whom it may have served."""
    if orphan.kind is OrphanKind.RELAY and not orphan.up:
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
    kind = "relay" if orphan.kind is OrphanKind.RELAY else "bridge"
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
