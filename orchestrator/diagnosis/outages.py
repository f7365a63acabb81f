"""The outages that are waited for, and how full their queues are."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from bridges.connection import Connection, Mode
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
            yield Outage(
                (suspect,) if isinstance(suspect, str) else suspect,
                tuple(sorted({topic_filter for each in own for topic_filter in each.filters})),
                math.ceil(max(0, left)) if left < math.inf else None,
                has_detour=not detoured.isdisjoint(own),
                is_silent=any(each.name in observed.silent for each in own),
            )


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
    if outage.has_detour:
        remedy = f"To take it now, and give up what was queued before it was staged, run {command}."
        return Notice("waiting", f"{queueing} {time}; then the staged detour is taken.", remedy)
    remedy = f"To let such changes go ahead now, run {command}."
    return Notice("waiting", f"{queueing}, with no detour. Changes that would cost that queue wait {time}.", remedy)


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
