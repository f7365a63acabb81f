"""How often the daemon may act, and when it is quiet enough to tidy."""

import math

_BURST_SECONDS = 15
_LINES_A_CHANGE = 250  # a reload of this many stalls a broker for about as long as a small change takes
_LONGEST_WAIT = 10  # times the quiet time, so that a fleet that is never quiet is tidied too


class TokenBucket:
    """Limits the changes that clients cause."""

    def __init__(self) -> None:
        self._paid_until = -math.inf

    def spend(self, now: float, topic_lines: int, changes_per_minute: float) -> None:
        seconds = max(1, topic_lines / _LINES_A_CHANGE) * 60 / changes_per_minute
        self._paid_until = max(self._paid_until, now) + seconds

    @property
    def empty_until(self) -> float:
        return self._paid_until - _BURST_SECONDS


class Debounce:
    def __init__(self) -> None:
        self._first = self._last = math.inf  # of the changes since the last reset

    def note_change(self, now: float) -> None:
        self._first, self._last = min(self._first, now), now

    def due(self, quiet_seconds: float) -> float:
        return min(self._first + _LONGEST_WAIT * quiet_seconds, self._last + quiet_seconds)

    def reset(self) -> None:
        self._first = self._last = math.inf
