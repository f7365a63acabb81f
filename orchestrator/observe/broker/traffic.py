"""A broker's own counts of messages, and those that its relays report to it."""

import math
import re
from collections import deque
from dataclasses import dataclass, field
from typing import NamedTuple

from bridges.connection import (
    DROPPED,
    ID_PREFIX,
    NAME,
    PACKETS_IN,
    PUBLISHES_IN,
    RELAY_COUNTS_TOPIC,
    RELAY_INTAKE_TOPIC,
    RETAINED,
    STORED,
)
from bridges.plugin.routing_table import PLUGIN_ROOT

RECEIVED = "$SYS/broker/publish/messages/received"
COUNT_TOPICS = (DROPPED, RECEIVED, STORED, RETAINED)
RELAY_COUNTS = RELAY_COUNTS_TOPIC.removesuffix("{}/")
RELAY_INTAKE = RELAY_INTAKE_TOPIC.format("+") + "#"
_MOST_RELAYS = 10_000
_TICKS_KEPT = 32
_MOST_NAMED = 3
_QUIET_SECONDS = 3
_OWN_OVERFLOW_TICKS = 3  # the rest of the present one, and two whole ones
_DROPPING = re.compile(rb"Outgoing messages are being dropped for client (.+)\.", re.DOTALL)


class Tick(NamedTuple):
    at: float
    received: int  # since we began to watch, over all of the broker's restarts
    queued: int | None


@dataclass
class _Store:
    stored: int | None = None
    retained: int = 0
    recent: deque[int] = field(default_factory=lambda: deque(maxlen=_TICKS_KEPT))  # of `queued`; kept for relays
    packets: int = 0
    acknowledgements: int = 0  # the packets that it has received, but for messages

    @property
    def queued(self) -> int | None:
        """For all sessions together, so no one queue is longer. A current retained value is not counted."""
        return None if self.stored is None else max(0, self.stored - self.retained)

    def on_count(self, topic: str, count: int) -> None:
        if topic == STORED:
            self.stored = count
        elif topic == RETAINED:
            self.retained = count
        elif topic == f"$SYS/broker/in/{PACKETS_IN}":
            self.packets = count
        elif topic == f"$SYS/broker/in/{PUBLISHES_IN}":  # the later of the two in a tick
            self.acknowledgements = self.packets - count


class Traffic:
    def __init__(self) -> None:
        self.dropped: int | None = None  # since the broker started
        self.dropped_by_relays: dict[str, int] = {}  # by connection, since its relay started
        self.overflowing: deque[str] = deque(maxlen=_MOST_NAMED)  # the last clients whose queue it has logged as full
        self.own_overflow_ticks = 0  # for which its count may include what our own readers were not sent
        self.has_uncounted_drops = False  # it has logged a full queue, and has not sent its count since
        self.ticks: deque[Tick] = deque(maxlen=_TICKS_KEPT)  # those of which all counts have arrived
        self._store, self._relays = _Store(), dict[str, _Store]()
        self._received: int | None = None  # as the broker last gave it
        self._total = 0
        self._tick_began: float | None = None
        self._is_resting = False  # we have heard no tick since we stopped listening to them
        self._ours = 0  # of the messages that it has received since it last gave their count
        self._busy_at = math.inf  # the last tick that counted any other

    @property
    def latest(self) -> Tick | None:
        is_known = self._tick_began is not None and self._received is not None
        return Tick(self._tick_began or 0, self._total, self._store.queued) if is_known else None

    @property
    def is_quiet(self) -> bool:
        return bool(self.ticks) and not self._is_resting and self.ticks[-1].at >= self._busy_at + _QUIET_SECONDS

    @property
    def queued_in_relays(self) -> dict[str, int]:
        return {name: relay.queued or 0 for name, relay in self._relays.items()}

    def acknowledged_to_relay(self, name: str) -> int:
        """Below QoS 2, each is for a message that has crossed its link, one way or the other."""
        return relay.acknowledgements if (relay := self._relays.get(name)) else 0

    def lately_queued_in_relay(self, name: str) -> int:
        """The most, over its last reports."""
        return max([relay.queued or 0, *relay.recent]) if (relay := self._relays.get(name)) else 0

    def on_delivery(self, topic: str) -> None:
        """For each message that we get. Unless the broker made it, it is a probe or a report, and was counted."""
        self._ours += topic.endswith("/state") or not topic.startswith(("$SYS/", PLUGIN_ROOT))

    def on_own_ping(self) -> None:
        """It is counted too, and never delivered. So is a probe, where we send it."""
        self._ours += 1

    def on_count(self, topic: str, count: int) -> None:
        if topic == DROPPED:
            self.dropped, self.has_uncounted_drops = count, False
        elif topic == RECEIVED:
            before = count if self._received is None else self._received
            growth = count - before if count >= before else count
            if growth > self._ours or self._received is None:
                self._busy_at = self._tick_began or 0
            self._total, self._received, self._ours = self._total + growth, count, 0
        else:
            self._store.on_count(topic, count)

    def on_relay_count(self, topic: str, count: int | None) -> None:
        name, _, rest = topic.removeprefix(RELAY_COUNTS).partition("/")
        if count is None:
            self._relays.pop(name, None)
        elif name in self._relays or (NAME.fullmatch(name) and len(self._relays) < _MOST_RELAYS):
            self._relays.setdefault(name, _Store()).on_count(f"$SYS/broker/{rest}", count)

    def on_relay_drops(self, name: str, count: int | None) -> None:
        if count is None:
            self.dropped_by_relays.pop(name, None)
        elif name in self.dropped_by_relays or (NAME.fullmatch(name) and len(self.dropped_by_relays) < _MOST_RELAYS):
            self.dropped_by_relays[name] = count

    def on_notice(self, line: bytes) -> None:
        """For a line of the broker's log, without its timestamp."""
        if not (found := _DROPPING.fullmatch(line)):
            return
        client = found[1].decode(errors="replace")
        if client.startswith(ID_PREFIX) and not NAME.match(client):
            self.own_overflow_ticks = _OWN_OVERFLOW_TICKS
        else:
            self.has_uncounted_drops = True
            if client not in self.overflowing:
                self.overflowing.append(client)

    def on_restart(self) -> None:
        self.dropped = None
        self.overflowing.clear()

    def on_resting(self) -> None:
        self.on_uptime(self._tick_began or 0)
        self._is_resting = True

    def on_uptime(self, now: float) -> None:
        """The uptime begins a tick. A count is sent only if it has changed, so only this shows the last one whole."""
        if self._is_resting:
            self._is_resting, self._busy_at = False, now
        elif latest := self.latest:
            self.ticks.append(latest)
        for relay in self._relays.values():
            relay.recent.append(relay.queued or 0)
        self._tick_began, self.own_overflow_ticks = now, max(0, self.own_overflow_ticks - 1)
