"""Round trips between data centers, measured by the agents when the fleet file has no table."""

import asyncio
import contextlib
import itertools
import math

from bridges.drivers import DriverError
from orchestrator.control.watch.links import round_trip_trials
from orchestrator.observe.round_trips import Pair, RoundTrips
from orchestrator.runtime.registry import BrokerRegistry
from orchestrator.waiting import all_of

_INTERVAL_SECONDS = 30
_FIRST_RETRY_SECONDS = 3
_ANSWER_SECONDS = 5


class LatencyMonitor:
    def __init__(self, registry: BrokerRegistry) -> None:
        self._registry = registry
        self.round_trips = RoundTrips()
        self._tried: dict[Pair, tuple[float, float]] = {}  # when, and how long to wait if that gave no figure

    async def run(self) -> None:
        while True:
            await asyncio.sleep(_FIRST_RETRY_SECONDS)
            await self.measure()

    async def measure(self) -> None:
        """Those pairs that are due. One that has just come within reach is, and so is soon one that has no figure.

        The agent of a site that rests is not asked again until it wakes.
        """
        now, due, resting = asyncio.get_running_loop().time(), {}, self._registry.resting
        connected = {name for name, monitor in self._registry.monitors.items() if monitor.connected}
        for pair, ends in dict(round_trip_trials(self._registry.fleet, connected)).items():
            if ends[0] in resting and pair in self._tried:
                continue
            last, pause = self._tried.get(pair, (-math.inf, _FIRST_RETRY_SECONDS / 2))
            if now >= last + (_INTERVAL_SECONDS if pair in self.round_trips.settled else pause):
                self._tried[pair], due[pair] = (now, min(2 * pause, _INTERVAL_SECONDS)), ends
        await all_of(itertools.starmap(self._measure, due.items()))

    async def _measure(self, pair: Pair, ends: tuple[str, str]) -> None:
        agent, target = (self._registry.entries.get(name) for name in ends)
        if agent and target:
            with contextlib.suppress(DriverError, TimeoutError):
                async with asyncio.timeout(_ANSWER_SECONDS):
                    driver = self._registry.monitors[ends[0]].driver
                    self.round_trips.add(pair, await driver.round_trip(target.address_for(agent)))
