"""Samples the traffic of busy brokers for messages that repeat. `observe/broker/repeats.py` says why it only warns."""

import asyncio
import contextlib
import logging

from bridges.mqtt.message import Message
from bridges.mqtt.protocol import MqttError
from bridges.topics.trie import merge_overlapping
from orchestrator.control.state.ledger import Phase
from orchestrator.observe.broker.repeats import SAMPLE_SECONDS, Sample, Suspicions
from orchestrator.planning.notice import Notice
from orchestrator.runtime.registry import BrokerRegistry
from orchestrator.runtime.store import Store
from orchestrator.runtime.watch.monitor import BrokerMonitor
from orchestrator.waiting import is_set_within
from orchestrator.words import listing, quoted

log = logging.getLogger(__name__)
_LOOK_SECONDS = 1
_MOST_REMEMBERED = 1_000


class LoopDetector:
    def __init__(self, registry: BrokerRegistry, store: Store) -> None:
        self._registry, self._store = registry, store
        self.suspicions = Suspicions()
        self._logged: set[str] = set()

    def notices(self) -> list[Notice]:
        if not (topics := sorted(self.suspicions.topics)):
            return []
        return [
            Notice(
                "suspected-loop",
                f"The same message comes again and again on {listing(map(quoted, topics))}. That is a client which "
                "repeats itself, or a loop through a client or a bridge that no config of the fleet shows.",
                "Nothing is cut. If no client sends it so often, find what forwards it between brokers, and stop that.",
            )
        ]

    async def run(self) -> None:
        while True:
            await asyncio.sleep(_LOOK_SECONDS)
            monitors = self._registry.monitors if self._registry.fleet.guards.loops else {}
            rates = {name: monitor.observer.traffic.rate for name, monitor in monitors.items() if monitor.connected}
            if name := self.suspicions.next_to_sample(rates, asyncio.get_running_loop().time()):
                with contextlib.suppress(MqttError):
                    self.suspicions.record(name, await self._sample(monitors[name]))
            if (new := self.suspicions.topics - self._logged) and len(self._logged) < _MOST_REMEMBERED:
                self._logged |= new
                log.warning("%s", " ".join(f"{notice.message} {notice.remedy}" for notice in self.notices()))

    async def _sample(self, monitor: BrokerMonitor) -> Sample:
        """A loop that runs through a connection of ours passes both of its ends."""
        live = self._store.ledger.having(Phase.LIVE)
        filters = merge_overlapping(
            topic_filter
            for connection in live
            if monitor.name in connection.ends
            for topic_filter in connection.filters
        )
        sample, full = Sample(), asyncio.Event()

        def take(message: Message) -> None:
            sample.take(message)
            if sample.is_full:
                full.set()

        if filters:
            async with monitor.connect(monitor.reader_id(), take) as session:
                await session.subscribe(*filters, qos=0, retained=False)
                await is_set_within(full, SAMPLE_SECONDS)
        return sample
