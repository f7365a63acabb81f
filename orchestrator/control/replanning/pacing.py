"""How often the daemon may act, and when it is quiet enough to tidy."""

import math

ROLLOUT_BURST_SECONDS, EFFORT_BURST_SECONDS = 15, 0.5
_LINES_A_CHANGE = 250  # a reload of this many stalls a broker for about as long as a small change takes
_LONGEST_WAIT = 10  # times the quiet time, so that a fleet that is never quiet is tidied too


def rollout_seconds(topic_lines: int, changes_per_minute: float) -> float:
    return max(1, topic_lines / _LINES_A_CHANGE) * 60 / changes_per_minute


def rerouting_seconds(routes: int) -> float:
    """A change of the plugin's routes troubles no broker. This is some four times what it costs the daemon."""
    return 0.015 + routes / 20_000


def replanning_seconds(seconds: float) -> float:
    """For a whole plan that took so long. One that had to start the planner's process says little of the next."""
    return min(4 * seconds, 2)


class TokenBucket:
    """Limits the changes that clients cause. Each takes up some seconds, and a burst may borrow from the future."""

    def __init__(self, burst_seconds: float) -> None:
        self._burst_seconds, self._paid_until = burst_seconds, -math.inf

    def spend(self, now: float, seconds: float) -> None:
        self._paid_until = max(self._paid_until, now) + seconds

    @property
    def empty_until(self) -> float:
        return self._paid_until - self._burst_seconds


class Debounce:
    def __init__(self) -> None:
        self._first = self._last = math.inf  # of the changes since the last reset

    def note_change(self, now: float) -> None:
        self._first, self._last = min(self._first, now), now

    def due(self, quiet_seconds: float) -> float:
        return min(self._first + _LONGEST_WAIT * quiet_seconds, self._last + quiet_seconds)

    def reset(self) -> None:
        self._first = self._last = math.inf
