"""The times in which this process was held up. What goes wrong in them says nothing of a broker or a link."""

import math

LOOK_SECONDS = 0.5  # a process that runs looks at least so often
_LEAST_SECONDS = 0.5  # it takes three times this to miss a keepalive
_MOST_EXCUSED_SECONDS = 6  # for an agent to dial again, and for us to connect through it


class Stalls:
    def __init__(self) -> None:
        self._total, self._looked_at, self._excused_until = 0.0, math.inf, -math.inf

    def total(self, now: float) -> float:
        """Whoever asks first after a stall finds it, so the order in which tasks wake does not matter."""
        late, self._looked_at = now - self._looked_at - LOOK_SECONDS, now
        if late >= _LEAST_SECONDS:
            self._total += late
            self._excused_until = max(self._excused_until, now - self._total + min(late + 1, _MOST_EXCUSED_SECONDS))
        return self._total

    def running_time(self, now: float) -> float:
        """A clock that stands still in a stall."""
        return now - self.total(now)

    def excused_until(self, now: float) -> float:
        """The running time up to which a connection may be missing because we have missed its keepalive."""
        self.total(now)
        return self._excused_until

    def is_excused(self, now: float) -> bool:
        return self.running_time(now) < self.excused_until(now)
