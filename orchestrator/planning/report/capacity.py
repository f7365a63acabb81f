"""Links that carry less than they could, because of a setting in a broker's own config."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import NamedTuple

from bridges.limits import WIDE_QUEUE, WIDE_WINDOW, BrokerLimits
from bridges.mosquitto.handwritten.summary import Handwritten
from bridges.mosquitto.version import V2_0
from orchestrator.planning.notice import Notice
from orchestrator.planning.packing.window import Shape, in_flight
from orchestrator.planning.plan import Plan
from orchestrator.planning.view import View
from orchestrator.words import count, listing

_ENOUGH_A_SECOND = 20_000
_ASSUMED_MILLISECONDS = 100.0
_MOST_SHOWN = 3


class Bottleneck(NamedTuple):
    """One direction of a link, and a broker that holds it back."""

    rate: int  # of QoS 1 messages in a second
    sender: str
    receiver: str
    why: str
    broker: str
    lines: tuple[str, ...]  # that its config lacks; none if it only has to be restarted


def bottlenecks(plan: Plan, view: View, configs: Mapping[str, Handwritten]) -> list[Bottleneck]:
    """The narrowest first."""
    network, found = plan.workings.network, set()
    is_known = network.stated.free is None and bool(network.stated.given or view.round_trips)
    for link in plan.links:
        is_near = len({network.center[network.node[name]] for name in link.brokers}) == 1
        round_trip = link.weight if is_known else 1.0 if is_near else _ASSUMED_MILLISECONDS
        for connection in link.connections if view.limits.keys() >= set(link.brokers) else ():
            shape, limits = Shape.of(connection, network), [view.limits[end] for end in connection.ends]
            for sender in filter(connection.leaving, connection.ends):
                window, lifting = _lifting(shape, *limits, from_owner=sender == connection.owner)
                if not any(lifting) or (rate := round(window * 1_000 / round_trip)) >= _ENOUGH_A_SECOND:
                    continue
                why = f"{window:,} in flight, at {'' if is_known else 'an assumed '}{round_trip:g} ms"
                if view.versions.get(sender) == V2_0:
                    why += "; 2.0.11 sends more once they queue"
                for broker, settings in zip(connection.ends, lifting, strict=True):
                    if settings:
                        lines = _lacking(settings, configs.get(broker) or Handwritten())
                        found.add(Bottleneck(rate, sender, connection.other_end(sender), why, broker, lines))
    return sorted(found)


def _lacking(settings: Mapping[str, int], config: Handwritten) -> tuple[str, ...]:
    return tuple(f"{key} {value}" for key, value in settings.items() if 0 < config.number(key, 1) < value)


@lru_cache(maxsize=1_024)
def _lifting(
    shape: Shape, owner: BrokerLimits, peer: BrokerLimits, *, from_owner: bool
) -> tuple[int, tuple[dict[str, int], ...]]:
    """The window, and the settings of the owner and of the peer that would hold it back though all else were wide."""
    wide = BrokerLimits(window=max(WIDE_WINDOW, shape.wanted), queue=max(WIDE_QUEUE, 2 * shape.wanted))

    def settings(own: BrokerLimits, is_owner: bool) -> dict[str, int]:
        def holds_back(limits: BrokerLimits) -> bool:
            ends = (limits, wide) if is_owner else (wide, limits)
            return in_flight(shape, *ends, from_owner=from_owner) < shape.wanted

        is_narrow = holds_back(wide._replace(window=own.window))
        # A wider window needs a queue to match, or the broker drops packets for its slow clients.
        is_short = holds_back(wide._replace(queue=own.queue)) or (is_narrow and own.queue < 2 * wide.window)
        needed = ("max_inflight_messages", wide.window, is_narrow), ("max_queued_messages", wide.queue, is_short)
        return {key: value for key, value, is_needed in needed if is_needed}

    return in_flight(shape, owner, peer, from_owner=from_owner), (settings(owner, True), settings(peer, False))


def described(found: list[Bottleneck]) -> str:
    ways = list(dict.fromkeys(way[:4] for way in found))
    shown = [f"{rate:,} from {sender} to {receiver} ({why})" for rate, sender, receiver, why in ways[:_MOST_SHOWN]]
    others = [f"likewise {count(len(ways) - len(shown), 'more direction')}"] if len(ways) > len(shown) else []
    return f"QoS 1 messages a second to {listing([*shown, *others])}."


def small_windows(plan: Plan, view: View, configs: Mapping[str, Handwritten]) -> Iterator[Notice]:
    """One for all brokers that need the same."""
    found, lines_of = bottlenecks(plan, view, configs), defaultdict[str, set[str]](set)
    for way in found:
        lines_of[way.broker].update(way.lines)
    for lines in sorted(set(map(frozenset, lines_of.values())), key=sorted):
        brokers = {name for name, own in lines_of.items() if own == lines}
        limited = described([way for way in found if way.broker in brokers])
        setting = f"Set {listing(f'`{line}`' for line in sorted(lines))} there, and restart the broker."
        remedy = setting if lines else "The broker's config lifts that already; restart it."
        yield Notice("small-window", f"The settings of {listing(sorted(brokers))} limit {limited}", remedy)
