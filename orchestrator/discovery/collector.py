"""The daemon's connection to one broker: it keeps the table, and sees bridges come and go."""

import asyncio
import contextlib
import logging
import secrets
import time
from collections.abc import Callable, Iterator, Mapping

from bridges.access import Endpoint
from bridges.connection import DROPPED, ID_PREFIX, PROBE_TOPIC, RELAY_DROPS_TOPIC, STATE_TOPIC
from bridges.drivers import Driver, DriverError
from bridges.drivers.dumping import take_dump
from bridges.mosquitto import loglines
from bridges.mosquitto.version import Version
from bridges.mqtt.client import connect
from bridges.mqtt.message import Message
from bridges.mqtt.protocol import MqttError, Session
from bridges.topics.filters import OWN_ROOT
from orchestrator.discovery.bridge_states import BridgeStates
from orchestrator.discovery.demand import Demand
from orchestrator.discovery.holding import to_hold
from orchestrator.discovery.presence import HELLO, Presence
from orchestrator.discovery.setup import Evidence
from orchestrator.discovery.table import Counts, Table, TableState
from orchestrator.discovery.traffic import RECEIVED, Traffic
from orchestrator.waiting import until

log = logging.getLogger(__name__)

_UPTIME, _VERSION = "$SYS/broker/uptime", "$SYS/broker/version"
_COUNTS = ("$SYS/broker/subscriptions/count", "$SYS/broker/shared_subscriptions/count")
SYS_FILTERS = (f"{loglines.LOG_ROOT}#", _UPTIME, _VERSION, *_COUNTS, DROPPED, RECEIVED)
_FILTERS = (*SYS_FILTERS, STATE_TOPIC.format("+"), PROBE_TOPIC.format("+"), RELAY_DROPS_TOPIC.format("+"), HELLO)
_COUNT_WAKERS = (f"{OWN_ROOT}/wake", f"$share/bridgewright/{OWN_ROOT}/wake")
_RECONNECT_SECONDS = 0.25, 2.0
_REPAIR_SECONDS = 2.0, 600.0
_LOOK_AGAIN_SECONDS = 5
_ENTRIES_A_FILTER = 4  # a table may be this many times the limit on filters


class Probe(asyncio.Event):
    def __init__(self) -> None:
        super().__init__()
        self.arrivals: list[float] = []


class Collector:
    """`own_subscriptions` gives, by name, how many subscriptions each of our connections holds on this broker."""

    def __init__(
        self,
        name: str,
        endpoint: Endpoint,
        driver: Driver | None,
        demand: Demand,
        presence: Presence,
        own_subscriptions: Callable[[], Mapping[str, int] | None],
        on_change: Callable[[], None],
    ) -> None:
        self.name, self.endpoint, self.driver, self.demand = name, endpoint, driver, demand
        self.address = endpoint.address
        self._presence, self._own_subscriptions, self._on_change = presence, own_subscriptions, on_change
        self.table = Table()
        self.state = TableState.INCOMPLETE
        self.evidence = Evidence()
        self.version: Version | None = None
        self.bridges = BridgeStates()
        self.traffic = Traffic()
        self.connected = False
        self.problem: str | None = None  # why the broker cannot be reached
        self.sessions = 0  # how often it has been connected to
        self.audits = 0  # on the present connection

        self._id = f"{ID_PREFIX}collector:{secrets.token_hex(6)}"
        self._session: Session | None = None
        self._fields = 1
        self._inspection: tuple[str, Evidence] | None = None
        self._counts: dict[str, int] = {}
        self._tick_open = False
        self._ticked = asyncio.Event()
        self._mismatches = self._audited = 0
        self._expired: set[str] = set()
        self._answers: asyncio.Queue[bytes] = asyncio.Queue(maxsize=4)
        self._probes: dict[bytes, Probe] = {}

    async def run(self) -> None:
        delay = _RECONNECT_SECONDS[0]
        while True:
            try:
                async with connect(self.endpoint, self._id, self._on_message) as session, asyncio.TaskGroup() as tasks:
                    tasks.create_task(session.closed())
                    tasks.create_task(self._answer(session))
                    await self._begin(session)
                    delay = _RECONNECT_SECONDS[0]
                    tasks.create_task(self._close_ticks(session))
                    tasks.create_task(self._keep_whole(session))
            except* MqttError as errors:
                self._lost(str(errors.exceptions[0]))
            await asyncio.sleep(delay)
            delay = min(2 * delay, _RECONNECT_SECONDS[1])

    @property
    def session(self) -> Session:
        if self._session is None:
            raise MqttError(f"{self.name} is not connected")
        return self._session

    async def settle(self) -> None:
        """Returns once the broker has acted on any signal sent so far, and we have heard what that caused."""
        # The broker looks at its signal flags between reads, so the second answer comes after it has.
        await self.session.ping()
        await self.session.ping()

    @contextlib.contextmanager
    def expecting(self, token: bytes) -> Iterator[Probe]:
        """An event that is set when a probe with this payload arrives here."""
        self._probes[token] = Probe()
        try:
            yield self._probes[token]
        finally:
            del self._probes[token]

    async def _begin(self, session: Session) -> None:
        self._session, self._counts, self.audits, self._tick_open = session, {}, 0, False
        await self._inspect(session)
        await session.publish(HELLO, self._presence.greeting(self.name))
        if not self.evidence.lacking:
            await self._take_dump(session)
        if self.problem:
            log.info("%s can be reached now.", self.name)
        self.connected, self.problem, self.sessions = True, None, self.sessions + 1
        self._on_change()

    def _lost(self, problem: str) -> None:
        if self.problem is None:
            log.warning("%s cannot be reached at %s (%s); its routes stay.", self.name, self.address, problem)
        self._session, self.connected, self.problem = None, False, problem
        self.bridges.clear()
        self.state, self._mismatches = TableState.INCOMPLETE, 0
        self.table.lose_track()
        self._on_change()

    async def _inspect(self, session: Session, *, quietly: bool = False) -> None:
        """Does things that must be logged, and looks for their lines."""
        marker = f"{OWN_ROOT}/check/{secrets.token_hex(6)}"
        evidence = Evidence()
        self._inspection = marker, evidence
        await session.subscribe(f"{loglines.LOG_ROOT}#", marker, _UPTIME)
        await session.unsubscribe(marker)
        await session.ping()
        if evidence.any_line or not quietly:
            await session.subscribe(*_FILTERS)
            async with connect(self.endpoint, f"{self._id}:check"):
                await session.ping()
            await session.ping()
        self._inspection = None
        if evidence.lacking and (evidence.lacking != self.evidence.lacking or not self.connected):
            log.warning("%s is not set up for discovery. %s", self.name, evidence.remedy)
        elif self.connected and self.evidence.lacking and not evidence.lacking:
            log.info("%s is set up for discovery now.", self.name)
        self.evidence = evidence

    async def _answer(self, session: Session) -> None:
        while True:
            await session.publish(HELLO, await self._answers.get())

    async def _close_ticks(self, session: Session) -> None:
        waking = False
        while True:
            await self._ticked.wait()
            self._ticked.clear()
            # A count is sent only if it has changed, so only a round trip shows that the tick is over. With
            # nothing to decide, the next tick may as well end this one.
            if self.state is not TableState.VERIFIED or self.demand.is_lingering or self._audited != self.table.edition:
                await session.ping()
                self._audit()
            self.traffic.on_tick(time.monotonic())
            await self._release_expired()
            # 2.0.11 lets an unchanged count expire, and a subscription of each kind revives them.
            if waking != (len(self._counts) < len(_COUNTS)):
                waking = not waking
                await (session.subscribe if waking else session.unsubscribe)(*_COUNT_WAKERS)

    async def _release_expired(self) -> None:
        expired, self._expired = self._expired, set()
        if expired:
            staying = (each for each in self.demand.filters if each not in expired)
            # If the broker cannot be asked, the filters stay and expire again at the next tick.
            with contextlib.suppress(MqttError):
                if self.demand.release(
                    expired, await to_hold(self.endpoint, expired, staying, self.demand.rules.guarded)
                ):
                    self._on_change()

    async def _keep_whole(self, session: Session) -> None:
        delay = _REPAIR_SECONDS[0]
        while True:
            pause = _LOOK_AGAIN_SECONDS if self.evidence.lacking else _REPAIR_SECONDS[0]
            await asyncio.sleep(pause - time.monotonic() % 1)  # on the full second, with all other collectors
            if self.state is TableState.VERIFIED:
                delay = _REPAIR_SECONDS[0]
            elif self.evidence.lacking:
                await self._inspect(session, quietly=True)
            elif self.audits:
                await self._inspect(session)
                await self._take_dump(session)
                # Dumps stall the broker for a moment and fill its output, so they grow rare if they do not help.
                await self._sleep_unless_verified(delay)
                delay = min(2 * delay, _REPAIR_SECONDS[1])

    async def _sleep_unless_verified(self, seconds: float) -> None:
        await until(lambda: self.state is TableState.VERIFIED, seconds, interval=0.5)

    async def _take_dump(self, session: Session) -> None:
        if self.driver is None or self._counts.get(_COUNTS[0], 0) > self._most_entries:
            return
        marker, found = f"{OWN_ROOT}-{secrets.token_hex(6)}", None
        await session.subscribe(marker)
        self.table.expect_dump()
        try:
            found = await take_dump(self.driver, marker, self.table, self.settle)
        except DriverError as error:
            log.warning("The subscriptions on %s could not be listed: %s.", self.name, error)
        await session.unsubscribe(marker)
        await session.ping()
        self._tick_open = False
        self.table.adopt(found, any_shared=self._counts.get(_COUNTS[1]) != 0)
        if found and self.demand.add(self.table, time.monotonic()):
            self._on_change()

    @property
    def _most_entries(self) -> int:
        return _ENTRIES_A_FILTER * self.demand.rules.most_filters + 10_000

    def _on_message(self, message: Message) -> None:
        topic, payload = message.topic, message.payload
        if topic.startswith(loglines.LOG_ROOT):
            self._on_line(topic, payload)
        elif topic.startswith("$SYS/"):
            self._on_sys(topic, payload)
        elif topic == HELLO:
            if (answer := self._presence.hear(self.name, payload)) and not self._answers.full():
                self._answers.put_nowait(answer)
        elif topic.startswith(RELAY_DROPS_TOPIC.format("")):
            self.traffic.on_relay_drops(topic, payload)
        elif probe := self._probes.get(payload):
            probe.arrivals.append(time.monotonic())
            probe.set()

    def _on_sys(self, topic: str, payload: bytes) -> None:
        if topic == _UPTIME:
            self._on_uptime()
        elif topic == _VERSION:
            self.version = Version.find(payload.decode(errors="replace"))
            self._on_change()
        elif topic.endswith("/state"):
            self.bridges.on_state(topic.split("/")[-2], payload)
            self._on_change()
        elif payload.isdigit() and len(payload) < 20:
            (self._counts.__setitem__ if topic in _COUNTS else self.traffic.on_count)(topic, int(payload))

    def _on_uptime(self) -> None:
        self._audit()
        if self._inspection:
            # This may be the retained copy, which belongs to an earlier moment.
            self._inspection[1].sys = True
        elif self.connected:
            self._tick_open = True
            self._ticked.set()

    def _on_line(self, topic: str, line: bytes) -> None:
        self._audit()
        if self._inspection:
            self._look_for_evidence(line, *self._inspection)
        if event := loglines.parse(topic, line, self._fields):
            self.bridges.on_event(event)
            if self.demand.add(self.table.apply(event), time.monotonic()):
                self._on_change()
            if len(self.table) > self._most_entries:
                log.warning("%s has more subscriptions than limits.filters allows for; its routes stay.", self.name)
                self.table = Table()

    def _look_for_evidence(self, line: bytes, marker: str, evidence: Evidence) -> None:
        evidence.any_line = True
        evidence.subscribe |= line.endswith(f"{self._id} 1 {marker}".encode())
        evidence.unsubscribe |= line.endswith(f"{self._id} {marker}".encode())
        evidence.connect |= f" as {self._id}:check (".encode() in line
        if (fields := loglines.timestamp_fields(line, f"{self._id} 1 {loglines.LOG_ROOT}#")) is not None:
            self._fields = fields

    def _audit(self) -> None:
        """Ends an open tick: the table is now as it was when the broker counted."""
        was_open, self._tick_open = self._tick_open, False
        if not was_open or len(self._counts) < len(_COUNTS) or (own := self._own_subscriptions()) is None:
            return
        # A bridge's subscriptions on its own broker are counted, but never logged.
        unlogged = sum(held for name, held in own.items() if name in self.bridges and name not in self.table)
        counts = Counts(self._counts[_COUNTS[0]] - unlogged, self._counts[_COUNTS[1]])
        verdict = TableState.INCOMPLETE if self.evidence.lacking else self.table.audit(counts)
        self.audits, self._audited = self.audits + 1, self.table.edition
        self._mismatches = 0 if verdict is TableState.VERIFIED else self._mismatches + 1
        # One tick can fall between a bridge's start and its subscribing.
        if not (self.state is TableState.VERIFIED and self._mismatches == 1):
            # Uncertainty comes and goes with MQTT 5 clients, so it is left to the metrics.
            if (verdict is TableState.INCOMPLETE) != (self.state is TableState.INCOMPLETE and self.audits > 1):
                log.info("The table of %s is %s.", self.name, verdict)
            self.state = verdict
        if verdict is TableState.VERIFIED:
            self._expired = self.demand.expired(self.table, time.monotonic())
        elif self.state is TableState.INCOMPLETE:
            self.demand.doubt()
