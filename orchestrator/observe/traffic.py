"""A broker's own counts of messages."""

from collections import Counter

from bridges.connection import DROPPED, NAME

RECEIVED = "$SYS/broker/publish/messages/received"
_MOST_RELAYS = 10_000


class Traffic:
    def __init__(self) -> None:
        self.dropped: int | None = None  # since the broker started
        self.dropped_by_relays: Counter[tuple[str, str]] = Counter()  # by owner and peer
        self._of_relay: dict[str, int] = {}
        self.rate = 0.0  # messages received a second, between its last two ticks
        self._received: int | None = None
        self._last_tick: tuple[float, int] | None = None

    def on_count(self, topic: str, count: int) -> None:
        if topic == DROPPED:
            self.dropped = count
        else:
            self._received = count

    def on_relay_drops(self, topic: str, payload: bytes) -> None:
        name = NAME.fullmatch(topic.rpartition("/")[2])
        if not name or not payload.isdigit() or len(payload) > 20:
            self._of_relay.pop(topic, None)
        elif topic in self._of_relay or max(len(self._of_relay), len(self.dropped_by_relays)) < _MOST_RELAYS:
            self.dropped_by_relays[name["owner"], name["peer"]] += max(0, int(payload) - self._of_relay.get(topic, 0))
            self._of_relay[topic] = int(payload)

    def on_tick(self, now: float) -> None:
        if self._received is not None:
            if self._last_tick and now > self._last_tick[0]:
                self.rate = max(0, self._received - self._last_tick[1]) / (now - self._last_tick[0])
            self._last_tick = now, self._received
