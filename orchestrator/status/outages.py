"""The outages that are waited for, and how full their queues are."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from bridges.connection import Connection, Mode
from orchestrator.control.connections.changes import difference
from orchestrator.control.connections.queues import can_strand, is_awaited
from orchestrator.control.dispatch import carrier_of
from orchestrator.control.evidence.outages import in_outage
from orchestrator.control.state.ledger import MAY_FLOW, Phase
from orchestrator.control.state.situation import Situation
from orchestrator.observe.snapshot import Link, Observed
from orchestrator.planning.notice import Notice
from orchestrator.status.brokers import BrokerReport
from orchestrator.status.plugin.routes import detours_around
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


def awaited(situation: Situation, deadlines: Mapping[str | Link, float], *, is_quick: bool) -> Iterator[Outage]:
    """`is_quick` says that a failure is routed around even where that costs a queue."""
    observed, outages = situation.observed, situation.observed.outages
    queues = defaultdict[str | Link, list[Connection]](list)
    for connection in in_outage(situation):
        if is_awaited(connection, situation):
            for suspect in {connection.link} | set(map(observed.resolve, connection.ends)):
                queues[suspect].append(connection)
    staged_around = {
        connection
        for handover in (difference(situation) if queues else ())
        if any(situation.ledger.phase_of(new.name) is Phase.DETOUR for new in handover.new)
        for connection in handover.old
    }
    brokers = outages.suspects.brokers | outages.failed
    links = (link for link in sorted(outages.suspects.links | outages.links) if brokers.isdisjoint(link))
    every: list[str | Link] = [*sorted(brokers), *links]
    for suspect in every:
        if own := queues.get(suspect):
            costs_queue = not is_quick and not all(can_strand(connection, situation) for connection in own)
            left = math.inf if costs_queue else deadlines.get(suspect, math.inf) - situation.now
            detours = detours_around(own, situation)
            yield Outage(
                (suspect,) if isinstance(suspect, str) else suspect,
                tuple(sorted(set().union(*(carrier_of(queue, situation).may_hold(queue) for queue in own)))),
                math.ceil(max(0, left)) if left < math.inf else None,
                has_detour=bool(detours) or not staged_around.isdisjoint(own),
                is_silent=any(connection.name in observed.silent for connection in own),
                is_routed=all(carrier_of(connection, situation).reroutes_in_place for connection in own),
                detoured=tuple(sorted(detour for detour, is_in_force in detours.items() if is_in_force)),
                costs_queue=costs_queue,
            )


def queue_fill(situation: Situation, reports: Mapping[str, BrokerReport]) -> dict[Link, float]:
    """For each link in an outage or staged as a detour: at most this part of its fullest queue is taken."""
    fill: dict[Link, float] = {}
    for connection in (*in_outage(situation), *situation.ledger.having(Phase.DETOUR)):
        fill[connection.link] = max([fill.get(connection.link, 0), *_fill(connection, situation.observed, reports)])
    return fill


def _fill(connection: Connection, observed: Observed, reports: Mapping[str, BrokerReport]) -> Iterator[float]:
    for end in (end for end in connection.ends if observed.broker(end).connected):
        report, config = reports[observed.resolve(end)], observed.host(end).config
        if connection.mode is Mode.RELAY:
            yield report.queued_in_relays.get(connection.name, 0) / connection.tuning.relay_queue
        if connection.leaving(end) and config and config.queue_limit:
            yield report.queued / config.queue_limit


def outage_notices(outages: Iterable[Outage], situation: Situation) -> Iterator[Notice]:
    yield from _of_oversize_messages(situation)
    yield from map(_waiting, outages)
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
    observed, ledger = situation.observed, situation.ledger
    for name, broker in sorted(observed.brokers.items()):
        cut_off = (ledger[client].connection for client in broker.oversize if ledger.phase_of(client) in MAY_FLOW)
        for link in sorted({connection.link for connection in cut_off if observed.is_in_outage(connection)}):
            yield Notice(
                "oversize",
                f"The link {'/'.join(link)} is blocked by a message that is larger than the max_packet_size of {name}.",
                f"Raise that in the config of {name} (2.1 allows 2,000,000 bytes by default), and restart it.",
            )
