"""Leaves a site in peace while nothing changes there. `control/watch/resting.py` says which brokers, and when.

At rest we hear no ticks of `$SYS`, and ping seldom. We still hear the broker's log, so a subscription is routed as
quickly as ever, and the counts that change only with news, so we wake for whatever the log leaves out.
"""

import asyncio
import math

from bridges.mqtt.protocol import KEEPALIVE_SECONDS, Session
from bridges.topics.filters import OWN_ROOT
from orchestrator.observe.broker.observer import UPTIME, BrokerObserver
from orchestrator.observe.broker.traffic import RECEIVED, RELAY_INTAKE
from orchestrator.waiting import Signal

RESTING_TOPIC = f"{OWN_ROOT}/resting"  # tells a plugin to report seldom; an empty message ends that
LONGEST_REST_SECONDS = 3_600  # then its clock, its round trips and its links are looked at again
_ROUSING_SECONDS = 20
_TICKING = RECEIVED, RELAY_INTAKE, UPTIME


class Rest:
    def __init__(self, observer: BrokerObserver, news: Signal, keepalive: int) -> None:
        self._observer, self._news, self.keepalive = observer, news, keepalive
        self.is_resting = False
        self._calm_needed, self._is_roused = math.inf, False
        self._wakings = 0

    @property
    def is_allowed(self) -> bool:
        return self._calm_needed < math.inf

    def allow_after(self, calm_seconds: float) -> None:
        if calm_seconds != self._calm_needed:
            self._calm_needed = calm_seconds
            self._news.notify()

    async def rouse(self) -> None:
        """Returns once the site has answered, or is known to be out of reach."""
        if self.is_resting:
            self._is_roused, wakings = True, self._wakings
            self._news.notify()
            await self._news.until(lambda: self._wakings > wakings or not self._observer.connected, _ROUSING_SECONDS)

    async def take_when_due(self, session: Session) -> None:
        while True:
            await self._until_calm()
            try:
                self.is_resting = True
                await self._rest(session)
            finally:
                self.is_resting = self._is_roused = False
            await self._wake(session)
            self._wakings += 1
            self._news.notify()

    @property
    def _must_watch(self) -> bool:
        discovery, traffic = self._observer.discovery, self._observer.traffic
        return not self.is_allowed or discovery.has_open_questions or bool(traffic.own_overflow_ticks)

    async def _until_calm(self) -> None:
        discovery, now = self._observer.discovery, asyncio.get_running_loop().time
        since, audits = now(), discovery.audits

        def has_lasted() -> bool:
            nonlocal since, audits
            if self._must_watch or not discovery.is_audited:
                since, audits = now(), discovery.audits
            return now() >= since + self._calm_needed and discovery.audits > audits + 1

        await self._news.until(has_lasted)

    async def _rest(self, session: Session) -> None:
        observer = self._observer
        is_unchanged = observer.discovery.foresee_unsubscribing(len(_TICKING))
        await session.unsubscribe(*_TICKING)
        await session.publish(RESTING_TOPIC, b"1")  # by its answer, those have been logged
        observer.traffic.on_resting()
        observer.changed()
        session.ping_after(self.keepalive)
        await self._news.until(lambda: self._is_roused or self._must_watch or not is_unchanged(), LONGEST_REST_SECONDS)

    async def _wake(self, session: Session) -> None:
        """A count is sent only when it changes, so our message comes between the two: the first tick then has it.

        The retained uptime belongs to an earlier moment, and would open a tick that is long over.
        """
        session.ping_after(KEEPALIVE_SECONDS)
        await session.subscribe(RECEIVED, RELAY_INTAKE, retained=False)
        await session.publish(RESTING_TOPIC)
        await session.subscribe(UPTIME, retained=False)
