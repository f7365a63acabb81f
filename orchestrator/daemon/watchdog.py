"""Finds a loop that something outside our sight has closed.

A loop shows as one message that comes again and again. So does a sensor that repeats itself, so the watchdog
sends one marked copy of the message: only in a loop does that come back.
"""

import asyncio
import contextlib
import logging
import secrets
import time
from collections import Counter
from collections.abc import Callable, Collection

from bridges.mqtt.client import connect
from bridges.mqtt.message import Message
from bridges.mqtt.protocol import MqttError
from bridges.mqtt.retained import reader_id
from bridges.topics.trie import merge_overlapping
from orchestrator.daemon.survey import Survey
from orchestrator.discovery.collector import Collector
from orchestrator.rollout.ledger import Phase
from orchestrator.rollout.state import State
from orchestrator.waiting import until
from orchestrator.words import quoted

log = logging.getLogger(__name__)

REPEATS = 12
_SAMPLE_SECONDS = 3
_SAMPLE_MESSAGES = 5_000
_BUSY_RATE = REPEATS / _SAMPLE_SECONDS
_ROUND_SECONDS = 30  # between samples that no jump in traffic has called for
_ACQUITTAL_SECONDS = 3_600


class Watchdog:
    def __init__(self, survey: Survey, state: State, on_loop: Callable[[], None]) -> None:
        self._survey, self._state, self._on_loop = survey, state, on_loop
        self.looping: frozenset[str] = frozenset()
        self._sampled: dict[str, tuple[float, float]] = {}  # when each broker was, and its rate of messages then
        self._acquitted: dict[str, float] = {}

    async def run(self) -> None:
        next_round = time.monotonic() + _ROUND_SECONDS
        while True:
            await asyncio.sleep(0.5)
            now, hosts = time.monotonic(), self._survey.hosts.values()
            busy = [host for host in hosts if host.connected and host.traffic.rate >= _BUSY_RATE]
            due = [host for host in busy if host.traffic.rate > 2 * self._last(host)[1] or now > next_round]
            for host in hosts:
                self._sampled[host.name] = self._last(host)[0], min(self._last(host)[1], host.traffic.rate)
            if due and self._survey.fleet.guards.loops:
                host = min(due, key=lambda host: (self._last(host)[0], -host.traffic.rate))
                self._sampled[host.name] = now, host.traffic.rate
                with contextlib.suppress(MqttError):
                    await self._examine(host)
                next_round = time.monotonic() + _ROUND_SECONDS

    def _last(self, host: Collector) -> tuple[float, float]:
        return self._sampled.get(host.name, (0.0, 0.0))

    async def _examine(self, host: Collector) -> None:
        """A loop that runs through a connection of ours passes both of its ends."""
        carried = (each for c in self._state.ledger.having(Phase.LIVE) if host.name in c.ends for each in c.filters)
        if not (filters := merge_overlapping(carried).keys()):
            return
        self._acquitted = {topic: end for topic, end in self._acquitted.items() if end > time.monotonic()}
        if not (suspect := await _most_repeated(host, filters, self._acquitted.keys() | self.looping)):
            return
        if await _comes_back(host, suspect):
            log.error(
                "%s is going round in a loop through %s; cutting our part of it.", quoted(suspect.topic), host.name
            )
            self.looping |= {suspect.topic}
            self._on_loop()
        else:
            self._acquitted[suspect.topic] = time.monotonic() + _ACQUITTAL_SECONDS
        # What was found may have hidden another.
        self._sampled[host.name] = time.monotonic(), 0.0


async def _most_repeated(host: Collector, filters: Collection[str], passed_over: Collection[str]) -> Message | None:
    copies: Counter[tuple[str, int]] = Counter()
    suspects: list[Message] = []

    def take(message: Message) -> None:
        copies[key := (message.topic, hash(message.payload))] += 1
        if copies[key] == REPEATS and message.topic not in passed_over and not suspects:
            suspects.append(message)

    async with connect(host.endpoint, reader_id(), take) as session:
        await session.subscribe(*filters, retained=False)
        await until(lambda: suspects or copies.total() >= _SAMPLE_MESSAGES, _SAMPLE_SECONDS, 0.05)
    return suspects[0] if suspects else None


def marked_copy(message: Message, token: str) -> Message:
    """MQTT 3.1.1 bridges drop the property. They keep a lower QoS, and failing that a space after a text."""
    payload = message.payload
    if message.qos == 0 and payload.decode(errors="replace").encode() == payload and b"\0" not in payload:
        payload += b" "
    return Message(message.topic, payload, retained=False).tagged("bridgewright-loop-check", token)


async def _comes_back(host: Collector, suspect: Message) -> bool:
    copy = marked_copy(suspect, secrets.token_hex(6))
    returns: list[None] = []

    def take(message: Message) -> None:
        told_apart = message.tags == copy.tags or copy.payload != suspect.payload or message.qos < suspect.qos
        if message.payload == copy.payload and told_apart:
            returns.append(None)

    async with connect(host.endpoint, reader_id(), take) as session:
        await session.subscribe(suspect.topic, retained=False)
        await session.send(copy)
        # The first is the broker's echo, and a handover can double a message.
        return await until(lambda: len(returns) > 4, 2 * _SAMPLE_SECONDS, 0.05)
