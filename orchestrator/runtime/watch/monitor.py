"""Our MQTT connection to one broker. It feeds a `BrokerObserver`, and asks the broker whatever that needs."""

import asyncio
import contextlib
import logging
from collections.abc import Callable, Collection, Iterator, Mapping

from bridges.address import Address
from bridges.connection import ID_PREFIX, PROBE_TOPIC
from bridges.drivers import Driver, DriverError
from bridges.drivers.dumping import take_dump
from bridges.mosquitto.loglines import LOG_ROOT
from bridges.mqtt.message import Message
from bridges.mqtt.protocol import Connect, MqttError, Session
from bridges.mqtt.retained import retained_topics
from bridges.plugin.routing_table import DELETIONS_TOPIC
from bridges.topics.filters import OWN_ROOT
from orchestrator.control.retained.interest import to_hold, to_look_under
from orchestrator.observe.broker.claims import HELLO, LAST_DAEMON, Identity
from orchestrator.observe.broker.demand import Demand
from orchestrator.observe.broker.observer import FILTERS, UPTIME, BrokerObserver
from orchestrator.observe.broker.table import TableState
from orchestrator.observe.setup import LoggingCheck
from orchestrator.runtime.watch.resting import Rest
from orchestrator.waiting import Signal

log = logging.getLogger(__name__)

_PROBES = PROBE_TOPIC.format("")
SHARED_WAKER = f"$share/bridgewright/{OWN_ROOT}/wake"
_COUNT_WAKERS = (f"{OWN_ROOT}/wake", SHARED_WAKER)
_RECONNECT_SECONDS = 0.25, 2.0
_REPAIR_SECONDS = 2.0, 600.0
_LOOK_AGAIN_SECONDS = 5
_FIRST_DUMP_SECONDS = 5
_GREETING_SECONDS = 2
_UNLOCK_SECONDS = 5
_CAUSES_TOLD = 3  # of one outage
_SHIELD_SECONDS = 3_600  # for which an unwanted route stays, to spare a busy connection that carries it


class BrokerMonitor:
    def __init__(
        self,
        name: str,
        address: Address,
        connect: Connect,
        driver: Driver | None,
        demand: Demand,
        identity: Identity,
        keepalive: int,
        token: Callable[[], str],
        own_subscriptions: Callable[[], Mapping[str, int] | None],
        shielded: Callable[[Collection[str]], set[str]],
        on_change: Callable[[], None],
    ) -> None:
        self.name, self.address, self.connect, self.token = name, address, connect, token
        self.observer = BrokerObserver(name, demand, identity, own_subscriptions, self._changed)
        self.news = Signal()  # of the observer, a tick or a probe
        self.rest = Rest(self.observer, self.news, keepalive)
        self._driver, self._identity, self._shielded, self._on_change = driver, identity, shielded, on_change
        self._id = f"{ID_PREFIX}collector:{token()}"
        self._now = asyncio.get_running_loop().time
        self._session: Session | None = None
        self._probes: dict[bytes, list[float]] = {}
        self._asking, self._answer = asyncio.Lock(), b""
        self._is_closed, self._told = False, set[str]()

    async def run(self) -> None:
        try:
            delay = _RECONNECT_SECONDS[0]
            while True:
                connects = self.observer.connects
                await self._stay_connected()
                # If the connection ends just as we are cancelled, the task group reports only the former.
                if (task := asyncio.current_task()) and task.cancelling():
                    raise asyncio.CancelledError
                delay = _RECONNECT_SECONDS[0] if self.observer.connects > connects else delay
                await asyncio.sleep(delay)
                delay = min(2 * delay, _RECONNECT_SECONDS[1])
        finally:
            self._is_closed, self._session = True, None
            if self._driver:
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(_UNLOCK_SECONDS):
                        await self._driver.unlock()

    @property
    def connected(self) -> bool:
        return self.observer.connected and not self._is_closed

    @property
    def session(self) -> Session:
        if self._session is None:
            raise MqttError(f"{self.name} is not connected")
        return self._session

    @property
    def driver(self) -> Driver:
        if self._is_closed:
            raise DriverError("its entry in the fleet file has changed")
        if self._driver is None:
            raise DriverError("it has no `apply` in the fleet file")
        return self._driver

    def reader_id(self) -> str:
        return f"{ID_PREFIX}reader:{self.token()}"

    async def retained_topics(self, filters: Collection[str]) -> set[str] | None:
        """None if they are too many to list."""
        return await retained_topics(self.connect, self.reader_id(), filters)

    async def settle(self) -> None:
        """Returns once the broker has acted on any signal sent so far, and we have heard what that caused."""
        # The broker looks at its signal flags between reads, so the second answer comes after it has.
        await self.session.ping()
        await self.session.ping()

    @contextlib.contextmanager
    def expecting(self) -> Iterator[tuple[bytes, list[float]]]:
        """A payload for a probe, and the times at which it arrives here."""
        self._probes[payload := self.token().encode()] = []
        try:
            yield payload, self._probes[payload]
        finally:
            del self._probes[payload]

    async def send_probe(self, connection: str, payload: bytes = b"", *, qos: int = 1) -> None:
        """At QoS 0 it is a heartbeat."""
        self.observer.traffic.on_own_ping()
        await self.session.send(Message(PROBE_TOPIC.format(connection), payload, False, qos), aliased=not qos)

    async def ask_for_deletions(self, question: bytes) -> bytes:
        """The plugin's answer names no topic, so it is asked one question at a time."""
        async with self._asking:
            self._answer = b""
            await self.session.publish(DELETIONS_TOPIC, question)
            await self.settle()  # the answer leaves in the broker's next round
            return self._answer

    def _changed(self) -> None:
        self.news.notify()
        self._on_change()

    def _on_message(self, message: Message) -> None:
        self.observer.traffic.on_delivery(message.topic)
        if message.topic == DELETIONS_TOPIC:
            self._answer = message.payload
        elif not message.topic.startswith(_PROBES):
            self.observer.on_message(message, self._now())
            if message.topic == UPTIME or self.rest.is_resting:
                self.news.notify()
        elif (arrivals := self._probes.get(message.payload)) is not None:
            arrivals.append(self._now())
            self.news.notify()

    async def _stay_connected(self) -> None:
        observer = self.observer
        will = None if self._identity.read_only else observer.claims.topic
        try:
            link = self.connect(self._id, self._on_message, delete_on_close=will, keepalive=self.rest.keepalive)
            async with link as session, asyncio.TaskGroup() as tasks:
                self._session = session
                await self._begin(session, tasks)
                tasks.create_task(self._end_ticks(session))
                tasks.create_task(self._repair_table(session))
                tasks.create_task(self.rest.take_when_due(session))
                await session.closed()
        except* MqttError as errors:
            # The end of a connection seldom shows the cause, but the next attempt does. Each is told once.
            self._told = self._told if observer.problem else set()
            self._session, observer.logging_check = None, None
            observer.on_disconnected(str(errors.exceptions[0]), self._now())
            if (problem := observer.problem) and problem not in self._told and len(self._told) < _CAUSES_TOLD:
                self._told.add(problem)
                log.warning("%s cannot be reached at %s (%s); its routes stay.", self.name, self.address, problem)

    async def _begin(self, session: Session, tasks: asyncio.TaskGroup) -> None:
        """The broker counts as connected only once we know its bridges, any rival and, if we can, its subscriptions."""
        observer = self.observer
        observer.on_connecting(session.limits, self._now())
        await self._check_logging(session)
        await session.publish(HELLO, observer.claims.greeting)
        await self.settle()  # by then a plugin has answered
        await self._send_claim(session)
        tasks.create_task(self._keep_claim(session))
        tasks.create_task(self._watch_rivals(session))
        if not observer.discovery.evidence.lacking:
            await asyncio.wait([tasks.create_task(self._take_dump(session))], timeout=_FIRST_DUMP_SECONDS)
        if observer.problem:
            log.info("%s can be reached now.", self.name)
        observer.on_connected(self._now())

    async def _send_claim(self, session: Session) -> None:
        """Makes or withdraws our claim, whichever is due."""
        claims, identity = self.observer.claims, self._identity
        if claims.sent != identity.claiming:
            claims.sent = claiming = identity.claiming
            await session.publish(claims.topic, identity.where.encode() if claiming else b"", retain=True)
            if claiming:
                await session.publish(LAST_DAEMON, identity.run.encode(), retain=True)
            await session.ping()
            claims.answered = claiming
            self.observer.changed()

    async def _keep_claim(self, session: Session) -> None:
        claims = self.observer.claims
        while await self.news.until(lambda: claims.greeted_by or claims.sent != self._identity.claiming):
            await self._send_claim(session)
            if claims.greeted_by and (run := claims.greeted_by.pop(0)) and self._identity.claiming:
                await session.publish(HELLO, claims.answer_to(run))

    async def _watch_rivals(self, session: Session) -> None:
        claims = self.observer.claims
        while await self.news.until(lambda: claims.rivals):
            await session.publish(HELLO, claims.greeting)
            await asyncio.sleep(_GREETING_SECONDS)
            for topic in claims.drop_silent(self._now()):
                await session.publish(topic, retain=True)
            self.observer.changed()

    async def _check_logging(self, session: Session, *, quietly: bool = False) -> None:
        """Does things that must be logged, and looks for their lines."""
        observer, discovery = self.observer, self.observer.discovery
        observer.logging_check = check = LoggingCheck(self._id, f"{OWN_ROOT}/check/{self.token()}")
        await session.subscribe(f"{LOG_ROOT}#", check.marker, UPTIME)
        await session.unsubscribe(check.marker)
        await session.ping()
        if check.evidence.any_line or not quietly:
            await session.subscribe(*FILTERS)
            await session.subscribe(PROBE_TOPIC.format("+"), echo=False)
            async with self.connect(check.second_id) as second:
                await _check_both_stay(session, second)
            await session.ping()
        before, lacking = discovery.evidence.lacking, check.evidence.lacking
        if lacking and (lacking != before or not observer.connected):
            log.warning("%s is not set up for discovery. %s", self.name, check.evidence.remedy)
        elif observer.connected and before and not lacking:
            log.info("%s is set up for discovery now.", self.name)
        observer.logging_check, discovery.evidence = None, check.evidence
        if lacking:
            discovery.on_unlistable()
        if lacking != before:
            observer.changed()

    async def _end_ticks(self, session: Session) -> None:
        observer, discovery, ended, waking = self.observer, self.observer.discovery, 0, False
        while await self.news.until(lambda: discovery.ticks > ended):  # noqa: B023
            ended = discovery.ticks
            # A count is sent only if it has changed, so only a round trip shows that the tick is over.
            if discovery.needs_audit:
                await session.ping()
                observer.traffic.on_own_ping()
                observer.audit(self._now())
            await self._release_expired()
            # 2.0.11 lets an unchanged count expire, and a subscription of each kind revives them.
            if waking == discovery.has_both_counts:
                waking = not waking
                await (session.subscribe if waking else session.unsubscribe)(*_COUNT_WAKERS)

    async def _release_expired(self) -> None:
        discovery, demand = self.observer.discovery, self.observer.demand
        expired, discovery.expired = discovery.expired, set()
        routed = expired & demand.outermost.filters
        if recent := {unused for unused in routed if demand.missing_for(unused, self._now()) < _SHIELD_SECONDS}:
            expired -= self._shielded(recent)
        if expired:
            # If the broker cannot be asked, the filters stay, and expire again at the next tick.
            with contextlib.suppress(MqttError):
                asked, client_id = to_look_under(expired, demand), self.reader_id()
                retained = await retained_topics(self.connect, client_id, asked) if asked else ()
                demand.release(expired, to_hold(expired, retained, demand))
                self.observer.changed()

    async def _repair_table(self, session: Session) -> None:
        discovery, delay = self.observer.discovery, _REPAIR_SECONDS[0]

        def is_verified() -> bool:
            return discovery.state is TableState.VERIFIED

        while await self.news.until(lambda: discovery.evidence.lacking or (discovery.audits and not is_verified())):
            if discovery.evidence.lacking:
                await asyncio.sleep(_LOOK_AGAIN_SECONDS)
                await self._check_logging(session, quietly=True)
            elif not await self.news.until(is_verified, _REPAIR_SECONDS[0]):
                await self._check_logging(session)
                await self._take_dump(session)
                # Dumps stall the broker for a moment and fill its output, so they grow rare if they do not help.
                audits = discovery.audits
                await self.news.until(lambda: discovery.audits > audits + 1 or is_verified())  # noqa: B023
                if discovery.state is TableState.INCOMPLETE:
                    discovery.on_unlistable()
                helped = await self.news.until(is_verified, delay)
                delay = _REPAIR_SECONDS[0] if helped else min(2 * delay, _REPAIR_SECONDS[1])

    async def _take_dump(self, session: Session) -> None:
        discovery = self.observer.discovery
        if discovery.is_dumping:
            return
        if self._driver is None or discovery.is_too_large_to_dump:
            discovery.on_unlistable()
            return
        marker, found = f"{OWN_ROOT}/dump/{self.token()}", None
        await session.subscribe(marker)
        discovery.on_dumping()
        try:
            found = await take_dump(self._driver, marker, discovery.table, self.settle)
        except DriverError as error:
            log.warning("The subscriptions on %s could not be listed: %s.", self.name, error)
        await session.unsubscribe(marker)
        await session.ping()
        discovery.on_dump(found, self._now())


async def _check_both_stay(first: Session, second: Session) -> None:
    try:
        await first.ping()
    except MqttError:
        await second.ping()  # which fails too if the broker has gone
        raise MqttError(
            "it ends one connection of our user when another is made, as `use_username_as_clientid` does; "
            "give us and the bridges a listener without that option"
        ) from None
