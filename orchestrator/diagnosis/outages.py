"""The outages that are waited for, and how full their queues are."""

import math
from collections.abc import Collection, Iterable, Iterator
from typing import NamedTuple

from bridges.connection import Connection, Mode
from bridges.topics.trie import FilterTrie
from orchestrator.control.ledger import MAY_FLOW, Phase
from orchestrator.control.situation import Situation
from orchestrator.observe.snapshot import Link
from orchestrator.planning.notice import Notice
from orchestrator.runtime.daemon import Daemon
from orchestrator.words import listing, quoted

_TOLD_FOR_SECONDS = 600  # of what was given up


class Outage(NamedTuple):
    brokers: tuple[str, ...]  # one that is down, or the two ends of a link
    filters: tuple[str, ...]  # what queues
    seconds_left: int | None  # None while its neighbours still report the broker's bridges as up
    has_detour: bool
    is_silent: bool  # its connections are open, but nothing crosses
    is_routed: bool = False  # by the plugin, so a detour is taken at once, and only the old routes wait
    detoured: tuple[str, ...] = ()  # those of the filters that a working detour carries by now

    @property
    def name(self) -> str:
        return "/".join(self.brokers)


def awaited(daemon: Daemon, situation: Situation) -> Iterator[Outage]:
    observed, suspects = situation.observed, situation.observed.outages.suspects
    waiting = [each for each in situation.in_outage if observed.is_awaited(each)]
    detoured = {
        each
        for handover in (situation.difference if waiting else ())
        if any(situation.ledger.phase_of(new.name) is Phase.STANDBY for new in handover.new)
        for each in handover.old
    }
    links = (link for link in sorted(suspects.links) if suspects.brokers.isdisjoint(link))
    every: list[str | Link] = [*sorted(suspects.brokers), *links]
    for suspect in every:
        if own := [each for each in waiting if suspect in (each.link, *map(observed.resolve, each.ends))]:
            left = daemon.failures.deadline(suspect) - situation.now
            detours = _routed_detours(own, situation)
            yield Outage(
                (suspect,) if isinstance(suspect, str) else suspect,
                tuple(sorted({f for each in own for f in _queueing(each, situation)})),
                math.ceil(max(0, left)) if left < math.inf else None,
                has_detour=bool(detours) or not detoured.isdisjoint(own),
                is_silent=any(each.name in observed.silent for each in own),
                is_routed=all(each.routed for each in own),
                detoured=tuple(sorted(each for each, works in detours.items() if works)),
            )


def _queueing(connection: Connection, situation: Situation) -> Collection[str]:
    if not connection.routed:
        return connection.filters
    return {each for end in connection.ends for each in situation.routes.to_order(connection, end)}


def _routed_detours(failing: Iterable[Connection], situation: Situation) -> dict[str, bool]:
    """The old routes of these connections that the plan now leads another way, and whether that way works yet."""
    routes, planned = situation.routes, situation.target.by_link.values() if situation.target else ()
    if not (old := {f for each in failing if each.routed for end in each.ends for f in routes.old(each, end)}):
        return {}
    wanted, found = FilterTrie(old), dict[str, bool]()
    for each in (each for each in planned if not situation.observed.is_in_outage(each)):
        for end in each.ends:
            for new in each.leaving(end):
                works = routes.works(each) and new in routes.in_force(each, end)
                found |= {f: works and found.get(f, True) for f in wanted.overlapping(new)}
    return found


def queue_fill(daemon: Daemon, situation: Situation) -> dict[Link, float]:
    """For each link in an outage or staged as a detour: at most this part of its fullest queue is taken."""
    fill: dict[Link, float] = {}
    for each in (*situation.in_outage, *situation.ledger.having(Phase.STANDBY)):
        fill[each.link] = max([fill.get(each.link, 0), *_fill(each, daemon, situation)])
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


def loss_notices(daemon: Daemon, situation: Situation) -> Iterator[Notice]:
    for loss in daemon.losses.recent:
        if situation.now < loss.at + _TOLD_FOR_SECONDS:
            yield Notice("given-up", loss.sentence, "A longer `failover.wait`, or `drain` beforehand, avoids that.")


def _waiting(outage: Outage) -> Notice:
    state = "is silent, or held up by a large message" if outage.is_silent else "is down"
    subject = f"The link {outage.name} {state}" if outage.brokers[1:] else f"{outage.name} is away"
    time = "until it is known to have failed" if outage.seconds_left is None else f"for {outage.seconds_left} s more"
    queueing = f"{subject}. Messages on {listing(map(quoted, outage.filters))} queue for it"
    command = f"`bridgewright failover {outage.brokers[-1]}`"
    if outage.is_routed:
        return _waiting_routed(outage, subject, time, command)
    if outage.has_detour:
        remedy = f"To take it now, and give up what was queued before it was staged, run {command}."
        return Notice("waiting", f"{queueing} {time}; then the staged detour is taken.", remedy)
    remedy = f"To let such changes go ahead now, run {command}."
    return Notice("waiting", f"{queueing}, with no detour. Changes that would cost that queue wait {time}.", remedy)


def _waiting_routed(outage: Outage, subject: str, time: str, command: str) -> Notice:
    topics = listing(map(quoted, outage.filters))
    if not outage.filters:
        return Notice("waiting", f"{subject}. No route leads over it now.", "It is used again once it is back.")
    if not outage.has_detour:
        remedy = f"They are delivered once it is back. To stop waiting for it, run {command}; they queue all the same."
        return Notice("waiting", f"{subject}. Messages on {topics} queue for it, with no detour.", remedy)
    detour = "A detour is being set up"
    if outage.detoured:
        detour = f"A detour carries {listing(map(quoted, outage.detoured))} already"
    return Notice(
        "waiting",
        f"{subject}. {detour}, and nothing has been given up. Messages on {topics} also queue for it, and the old "
        f"routes stay {time}, so that those which set out before the detour can still arrive.",
        f"To remove the old routes now, at the risk that those do not reach every subscriber, run {command}.",
    )


def _of_oversize_messages(situation: Situation) -> Iterator[Notice]:
    for name, broker in sorted(situation.observed.brokers.items()):
        cut_off = (situation.ledger[each].connection for each in broker.oversize if each in situation.ledger)
        flowing = (each for each in cut_off if situation.ledger.phase_of(each.name) in MAY_FLOW)
        for link in sorted({each.link for each in flowing if situation.observed.is_in_outage(each)}):
            yield Notice(
                "oversize",
                f"The link {'/'.join(link)} is blocked by a message that is larger than the max_packet_size of {name}.",
                f"Raise that in the config of {name} (2.1 allows 2,000,000 bytes by default), and restart it.",
            )
