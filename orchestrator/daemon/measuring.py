"""Round trips between data centers, measured by the agents when the fleet file has no table."""

import asyncio
import contextlib
import itertools
from collections.abc import Iterator

from bridges.drivers import DriverError
from orchestrator.daemon.survey import Survey
from orchestrator.waiting import all_of

Pair = tuple[str, str]
_INTERVAL_SECONDS = 30
_NEW_PART = 0.2  # of each sample, in the running mean
_WORTH_TELLING = 0.25, 2.0  # a change of both this part and this many milliseconds


class Smoothed:
    """`told` moves only when a running mean has drifted far from it, so jitter moves no route."""

    def __init__(self) -> None:
        self.told: dict[Pair, float] = {}
        self._mean: dict[Pair, float] = {}

    def add(self, pair: Pair, milliseconds: float) -> None:
        mean = self._mean.get(pair, milliseconds)
        # One stall counts as no more than twice the mean.
        self._mean[pair] = mean = mean + _NEW_PART * (min(milliseconds, 2 * mean + _WORTH_TELLING[1]) - mean)
        told = self.told.get(pair)
        if told is None or abs(mean - told) > max(_WORTH_TELLING[0] * told, _WORTH_TELLING[1]):
            self.told = self.told | {pair: max(1.0, round(mean, 1))}


class Measurer:
    def __init__(self, survey: Survey) -> None:
        self._survey = survey
        self.round_trips = Smoothed()

    async def run(self) -> None:
        while True:
            await asyncio.sleep(_INTERVAL_SECONDS if self.round_trips.told else _INTERVAL_SECONDS / 10)
            await self.measure()

    async def measure(self) -> None:
        await all_of(itertools.starmap(self._measure, dict(self._trials()).items()))

    def _trials(self) -> Iterator[tuple[Pair, tuple[str, str]]]:
        """For each pair of data centers, an agent in one and a broker that it may dial in the other."""
        fleet, hosts = self._survey.fleet, self._survey.hosts
        present = {name: broker for name, broker in fleet.brokers.items() if hosts[name].connected}
        agents = {b.datacenter: n for n, b in present.items() if b.apply and b.apply.driver == "agent"}
        targets = {broker.datacenter: name for name, broker in present.items() if broker.inbound}
        for (here, agent), (there, target) in itertools.product(agents.items(), targets.items()):
            if here != there and not fleet.weights.given and not fleet.forbids(agent, target):
                yield (min(here, there), max(here, there)), (agent, target)

    async def _measure(self, pair: Pair, ends: tuple[str, str]) -> None:
        agent, target = ends
        brokers, driver = self._survey.fleet.brokers, self._survey.hosts[agent].driver
        with contextlib.suppress(DriverError):
            if driver:
                self.round_trips.add(pair, await driver.round_trip(target, brokers[target].address_for(brokers[agent])))
