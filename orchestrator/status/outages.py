"""The outages that are waited for, and how full their queues are."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from typing import NamedTuple

from bridges.connection import Connection, Mode
from bridges.topics.trie import FilterTrie
from orchestrator.control.connections.changes import difference
from orchestrator.control.connections.queues import can_strand, is_awaited
from orchestrator.control.evidence.outages import in_outage
from orchestrator.control.evidence.presence import works
from orchestrator.control.plugin.routes import routes_in
from orchestrator.control.state.ledger import MAY_FLOW, Phase
from orchestrator.control.state.situation import Situation
from orchestrator.observe.snapshot import Link
from orchestrator.planning.notice import Notice
from orchestrator.runtime.daemon import Daemon
from orchestrator.words import listing, quoted


class Outage(NamedTuple):
    brokers: tuple[str, ...]  # one that is down, or the two ends of a link
    filters: tuple[str, ...]  # what queues
    seconds_left: int | None  # None if the wait has no limit, or its neighbours still report its bridges as up
    has_detour: bool
    is_silent: bool  # its connections are open, but nothing crosses
    is_routed: bool = False  # by the plugin, so a detour is taken at once, and only the old routes wait
    detoured: tuple[str, ...] = ()  # those of the filters that a working detour carries by now
    costs_queue: bool = False  # a detour would, so it is taken only on the operator's word

    @property
    def name(self) -> str:
        return "/".join(self.brokers)


def awaited(daemon: Daemon, situation: Situation) -> Iterator[Outage]:
    observed, outages = situation.observed, situation.observed.outages
    waiting = [connection for connection in in_outage(situation) if is_awaited(connection, situation)]
    detoured = {
        connection
        for handover in (difference(situation) if waiting else ())
        if any(situation.ledger.phase_of(new.name) is Phase.DETOUR for new in handover.new)
        for connection in handover.old
    }
    brokers = outages.suspects.brokers | outages.failed
    links = (link for link in sorted(outages.suspects.links | outages.links) if brokers.isdisjoint(link))
    every: list[str | Link] = [*sorted(brokers), *links]
    for suspect in every:
        if own := [
            connection
            for connection in waiting
            if suspect in (connection.link, *map(observed.resolve, connection.ends))
        ]:
            costs_queue = not daemon.fleet.timers.is_quick and not all(
                can_strand(connection, situation) for connection in own
            )
            left = math.inf if costs_queue else daemon.failures.deadline(suspect) - situation.now
            detours = _routed_detours(own, situation)
            yield Outage(
                (suspect,) if isinstance(suspect, str) else suspect,
                tuple(sorted({end for connection in own for end in _queueing(connection, situation)})),
                math.ceil(max(0, left)) if left < math.inf else None,
                has_detour=bool(detours) or not detoured.isdisjoint(own),
                is_silent=any(connection.name in observed.silent for connection in own),
                is_routed=all(connection.routed for connection in own),
                detoured=tuple(sorted(detour for detour, is_in_force in detours.items() if is_in_force)),
                costs_queue=costs_queue,
            )


def _queueing(connection: Connection, situation: Situation) -> Collection[str]:
    if not connection.routed:
        return connection.filters
    return {topic_filter for end in connection.ends for topic_filter in routes_in(situation).may_hold(connection, end)}


def _routed_detours(failing: Iterable[Connection], situation: Situation) -> dict[str, bool]:
    """The old routes of these connections that the plan now leads another way, and whether that way works yet."""
    routes, planned = routes_in(situation), situation.target.by_link.values() if situation.target else ()
    ends = [(connection, end) for connection in failing if connection.routed for end in connection.ends]
    if not (old := set().union(*(routes.may_hold(*end) - routes.planned(*end) for end in ends))):
        return {}
    wanted, found = FilterTrie(old), dict[str, bool]()
    for connection in (other for other in planned if not situation.observed.is_in_outage(other)):
        for end in connection.ends:
            for new in connection.leaving(end):
                is_in_force = works(connection, situation) and new in routes.in_force(connection, end)
                found |= {
                    topic_filter: is_in_force and found.get(topic_filter, True)
                    for topic_filter in wanted.overlapping(new)
                }
    return found


def queue_fill(daemon: Daemon, situation: Situation) -> dict[Link, float]:
    """For each link in an outage or staged as a detour: at most this part of its fullest queue is taken."""
    fill: dict[Link, float] = {}
    for connection in (*in_outage(situation), *situation.ledger.having(Phase.DETOUR)):
        fill[connection.link] = max([fill.get(connection.link, 0), *_fill(connection, daemon, situation)])
    return fill


def _fill(connection: Connection, daemon: Daemon, situation: Situation) -> Iterator[float]:
    for end in connection.ends:
        if not (monitor := daemon.registry.monitor(end)) or not monitor.connected:
            continue
        traffic, config = monitor.observer.traffic, situation.observed.host(end).config
        if connection.mode is Mode.RELAY:
            yield traffic.queued_in_relay(connection.name) / connection.tuning.relay_queue
        if connection.leaving(end) and config and config.queue_limit and traffic.latest:
            yield (traffic.latest.queued or 0) / config.queue_limit


def outage_notices(daemon: Daemon, situation: Situation) -> Iterator[Notice]:
    yield from _of_oversize_messages(situation)
    yield from map(_waiting, awaited(daemon, situation))
    yield from _of_stranded_queues(situation)


def _waiting(outage: Outage) -> Notice:
    state = "is silent, or held up by a large message" if outage.is_silent else "is down"
    subject = f"The link {outage.name} {state}" if outage.brokers[1:] else f"{outage.name} is away"
    time = "until it is known to have failed" if outage.seconds_left is None else f"for {outage.seconds_left} s more"
    queueing = f"{subject}. Messages on {listing(map(quoted, outage.filters))} queue for it"
    command = f"`bridgewright failover {outage.brokers[-1]}`"
    if outage.is_routed:
        return _waiting_routed(outage, subject)
    if outage.costs_queue:
        what = "the staged detour" if outage.has_detour else "a change"
        cause = "its bridge runs inside the broker"
        message = f"{queueing} until it is back. {what.capitalize()} would cost that queue, because {cause}."
        return Notice("waiting", message, f"To give the queue up and let {what} go ahead, run {command}.")
    if outage.has_detour:
        return Notice(
            "waiting", f"{queueing} {time}; then the staged detour is taken.", f"To take it now, run {command}."
        )
    remedy = f"To let such changes go ahead now, run {command}."
    return Notice("waiting", f"{queueing}, with no detour. Changes to its connections wait {time}.", remedy)


def _waiting_routed(outage: Outage, subject: str) -> Notice:
    topics = listing(map(quoted, outage.filters))
    if not outage.filters:
        return Notice("waiting", f"{subject}. No route leads over it now.", "It is used again once it is back.")
    if not outage.has_detour:
        message = f"{subject}. Messages on {topics} queue for it, with no detour."
        return Notice("waiting", message, "They are delivered once it is back.")
    detour = "A detour is being set up"
    if outage.detoured:
        detour = f"A detour carries {listing(map(quoted, outage.detoured))} already"
    return Notice(
        "waiting",
        f"{subject}. {detour}. Messages on {topics} that set out before the detour are queued for it.",
        "They are delivered once it is back, over old routes that stay until then.",
    )


def _of_stranded_queues(situation: Situation) -> Iterator[Notice]:
    filters = defaultdict[Link, set[str]](set)
    for connection in situation.ledger.stranded:
        filters[connection.link].update(connection.filters, connection.stranded)
    for link, held in sorted(filters.items()):
        yield Notice(
            "stranded",
            f"Messages on {listing(map(quoted, sorted(held)))} that were queued for {'/'.join(link)} before its detour "
            "are kept, and are delivered once that link works.",
            "If it never will, `bridgewright forget` the broker that is gone, or add the pair to `never_link`.",
        )


def _of_oversize_messages(situation: Situation) -> Iterator[Notice]:
    for name, broker in sorted(situation.observed.brokers.items()):
        cut_off = (
            situation.ledger[client_id].connection for client_id in broker.oversize if client_id in situation.ledger
        )
        flowing = (connection for connection in cut_off if situation.ledger.phase_of(connection.name) in MAY_FLOW)
        for link in sorted({connection.link for connection in flowing if situation.observed.is_in_outage(connection)}):
            yield Notice(
                "oversize",
                f"The link {'/'.join(link)} is blocked by a message that is larger than the max_packet_size of {name}.",
                f"Raise that in the config of {name} (2.1 allows 2,000,000 bytes by default), and restart it.",
            )
