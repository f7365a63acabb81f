"""Numbered QoS 1 messages at a steady rate."""

import asyncio
import contextlib
import time
from collections import Counter

from bridges.mqtt.protocol import MqttError
from orchestrator.lab.check import due
from orchestrator.waiting import until
from tests.support.rig import PATIENCE, copies_of, eventually


class Streams:
    def __init__(self, rig, sources, *topics, rate=50):
        self._rig, self._sources, self._topics, self._rate = rig, sources.split(), topics, rate
        self.sent = {}  # each acknowledged message, with its source and its time
        self._running = False

    async def __aenter__(self):
        self._running = True
        self._tasks = [asyncio.create_task(self._send(name, topic)) for name in self._sources for topic in self._topics]
        return self

    async def __aexit__(self, *_):
        self._running = False
        await asyncio.gather(*self._tasks)

    async def _send(self, name, topic):
        with contextlib.suppress(MqttError):  # a test may kill the broker
            while self._running:
                moment = time.monotonic()
                self.sent[await self._rig.publish(name, topic)] = name, moment
                await asyncio.sleep(moment + 1 / self._rate - time.monotonic())

    async def flow_for(self, messages):
        awaited = len(self.sent) + messages
        await eventually(lambda: len(self.sent) >= awaited, "publishing")

    def is_flowing(self, source, subscriber, since):
        """Whether something that the source has published since that moment has arrived."""
        for message, (name, moment) in reversed(self.sent.items()):
            if moment < since - 1:
                return False
            if name == source and moment >= since and subscriber.received[message]:
                return True
        return False

    async def copies(self, *subscribers, seconds=PATIENCE):
        """How often each subscriber got each message that it is due, once all have arrived or time is up."""
        awaited = [(subscriber, message) for subscriber in subscribers for message in due(self.sent, subscriber)]
        await until(lambda: all(copies_of(reversed(awaited))), seconds, 0.1)
        assert awaited
        return list(copies_of(awaited))

    async def assert_none_lost(self, *subscribers, most_copies):
        """A change can give one copy for each broker on a message's route, and a reconnect one more."""
        copies = await self.copies(*subscribers)
        assert 1 <= min(copies) <= max(copies) <= most_copies, Counter(copies)
