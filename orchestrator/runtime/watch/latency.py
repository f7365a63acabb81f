"""Round trips between data centers, measured by the agents when the fleet file has no table."""

import asyncio
import contextlib
import itertools
import math
from collections.abc import Iterator

from bridges.drivers import DriverError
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
        """Those pairs that are due. One that has just come within reach is, and so is soon one that has no figure."""
        now, due = asyncio.get_running_loop().time(), {}
        for pair, ends in dict(self._trials()).items():
            last, pause = self._tried.get(pair, (-math.inf, _FIRST_RETRY_SECONDS / 2))
            if now >= last + (_INTERVAL_SECONDS if pair in self.round_trips.settled else pause):
                self._tried[pair], due[pair] = (now, min(2 * pause, _INTERVAL_SECONDS)), ends
        await all_of(itertools.starmap(self._measure, due.items()))

    def _trials(self) -> Iterator[tuple[Pair, tuple[str, str]]]:
        """For each pair of data centers, an agent in one and a broker that it may dial in the other."""
        fleet, monitors = self._registry.fleet, self._registry.monitors
        present = {name: broker for name, broker in fleet.brokers.items() if monitors[name].connected}
        agents = {b.datacenter: n for n, b in present.items() if b.apply and b.apply.driver == "agent"}
        targets = {broker.datacenter: name for name, broker in present.items() if broker.inbound}
        for (here, agent), (there, target) in itertools.product(agents.items(), targets.items()):
            if here != there and not fleet.weights.given and not fleet.forbids(agent, target):
                yield (min(here, there), max(here, there)), (agent, target)

    async def _measure(self, pair: Pair, ends: tuple[str, str]) -> None:
        agent, target = (self._registry.entries.get(name) for name in ends)
        if agent and target:
            with contextlib.suppress(DriverError, TimeoutError):
                async with asyncio.timeout(_ANSWER_SECONDS):
                    driver = self._registry.monitors[ends[0]].driver
                    self.round_trips.add(pair, await driver.round_trip(target.address_for(agent)))
