"""When the daemon may act: how often at most, and when it is quiet enough to tidy. No I/O and no clock."""

_BURST_SECONDS = 15
_LINES_A_CHANGE = 250  # a reload of this many stalls a broker for about as long as a small change takes
_LONGEST_WAIT = 10  # times the quiet time, so that a fleet that is never quiet is tidied too


class Allowance:
    """A token bucket for the changes that clients cause."""

    def __init__(self) -> None:
        self._paid_until = float("-inf")

    def spend(self, now: float, topic_lines: int, changes_per_minute: float) -> None:
        seconds = max(1, topic_lines / _LINES_A_CHANGE) * 60 / changes_per_minute
        self._paid_until = max(self._paid_until, now) + seconds

    def is_spent(self, now: float) -> bool:
        return self._paid_until > now + _BURST_SECONDS


class Quiet:
    def __init__(self) -> None:
        self._untidy: tuple[float, float] | None = None  # the first and the last change since the last tidying

    def disturb(self, now: float) -> None:
        self._untidy = self._untidy[0] if self._untidy else now, now

    def take(self, now: float, after: float) -> bool:
        """Whether it is time to tidy. It is not again until after the next change."""
        if due := bool(self._untidy and now >= min(self._untidy[0] + _LONGEST_WAIT * after, self._untidy[1] + after)):
            self._untidy = None
        return due
