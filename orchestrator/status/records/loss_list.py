"""The one list of losses. `status`, the page, the log and the metrics show whatever is added to it."""

from collections.abc import Iterator
from logging import ERROR, INFO
from typing import NamedTuple

from orchestrator.observe.losses.record import Loss
from orchestrator.status.records.events import Line, Metric, Sample, Tell

_MOST_KEPT = 100
_LOG_SECONDS = 60  # between two lines about a loss that goes on
_RECENT_SECONDS = 600


class Listed(NamedTuple):
    loss: Loss  # all of one cause at one place
    first_at: float
    last_at: float
    logged_at: float

    def is_recent(self, now: float) -> bool:
        return not self.loss.is_old and now < self.last_at + _RECENT_SECONDS


class LossList:
    def __init__(self, tell: Tell) -> None:
        self._tell = tell
        self._listed: dict[tuple[str, str, bool], Listed] = {}

    def __iter__(self) -> Iterator[Listed]:
        """The latest first."""
        return reversed(self._listed.values())

    def add(self, loss: Loss, now: float) -> None:
        key, listed = (loss.cause, loss.place, loss.is_old), Listed(loss, now, now, now)
        if earlier := self._listed.pop(key, None):
            logged_at = now if now >= earlier.logged_at + _LOG_SECONDS else earlier.logged_at
            listed = Listed(loss.after(earlier.loss), earlier.first_at, now, logged_at)
        self._listed[key] = listed
        if len(self._listed) > _MOST_KEPT:
            del self._listed[next(iter(self._listed))]
        if not loss.is_old:
            self._tell(Sample(Metric.LOSSES))
        if listed.logged_at == now:
            self._tell(Line(INFO if loss.is_old else ERROR, f"{listed.loss.sentence} {loss.remedy}"))
