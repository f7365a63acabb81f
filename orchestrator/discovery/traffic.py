"""A broker's own counts of messages."""

RECEIVED = "$SYS/broker/publish/messages/received"
DROPPED = "$SYS/broker/publish/messages/dropped"


class Traffic:
    def __init__(self) -> None:
        self.dropped: int | None = None  # since the broker started
        self.rate = 0.0  # messages received a second, between its last two ticks
        self._received: int | None = None
        self._last_tick: tuple[float, int] | None = None

    def on_count(self, topic: str, count: int) -> None:
        if topic == DROPPED:
            self.dropped = count
        else:
            self._received = count

    def on_tick(self, now: float) -> None:
        if self._received is not None:
            if self._last_tick and now > self._last_tick[0]:
                self.rate = max(0, self._received - self._last_tick[1]) / (now - self._last_tick[0])
            self._last_tick = now, self._received
