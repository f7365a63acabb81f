"""The one list of losses. `status`, the page, the log and the metrics show whatever is added to it."""

import asyncio
import logging
from collections.abc import Iterator
from typing import NamedTuple

from prometheus_client import Counter

from orchestrator.observe.losses.record import Loss

log = logging.getLogger(__name__)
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
    def __init__(self, counter: Counter) -> None:
        self._counter = counter
        self._listed: dict[tuple[str, str, bool], Listed] = {}

    def __iter__(self) -> Iterator[Listed]:
        """The latest first."""
        return reversed(self._listed.values())

    def add(self, loss: Loss) -> None:
        now, key = asyncio.get_running_loop().time(), (loss.cause, loss.place, loss.is_old)
        listed = Listed(loss, now, now, now)
        if earlier := self._listed.pop(key, None):
            logged_at = now if now >= earlier.logged_at + _LOG_SECONDS else earlier.logged_at
            listed = Listed(loss.after(earlier.loss), earlier.first_at, now, logged_at)
        self._listed[key] = listed
        if len(self._listed) > _MOST_KEPT:
            del self._listed[next(iter(self._listed))]
        if not loss.is_old:
            self._counter.inc()
        if listed.logged_at == now:
            log.log(logging.INFO if loss.is_old else logging.ERROR, "%s %s", listed.loss.sentence, loss.remedy)
