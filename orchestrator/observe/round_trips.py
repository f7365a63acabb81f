"""Measured round trips between data centers."""

Pair = tuple[str, str]
_NEW_PART = 0.2  # of each sample, in the running mean
_LEAST_CHANGE, _LEAST_MILLISECONDS = 0.25, 2.0


class RoundTrips:
    """`settled` moves only when a running mean has drifted far from it, so jitter moves no route."""

    def __init__(self) -> None:
        self.settled: dict[Pair, float] = {}
        self._mean: dict[Pair, float] = {}

    def add(self, pair: Pair, milliseconds: float) -> None:
        mean = self._mean.get(pair, milliseconds)
        # One stall counts as no more than twice the mean.
        self._mean[pair] = mean = mean + _NEW_PART * (min(milliseconds, 2 * mean + _LEAST_MILLISECONDS) - mean)
        settled = self.settled.get(pair)
        if settled is None or abs(mean - settled) > max(_LEAST_CHANGE * settled, _LEAST_MILLISECONDS):
            self.settled = self.settled | {pair: max(1.0, round(mean, 1))}
