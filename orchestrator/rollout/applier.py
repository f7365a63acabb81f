"""Carries out the steps. The ledger is saved before each one that could otherwise go unrecorded."""

import asyncio
import contextlib
import logging
from collections import defaultdict
from collections.abc import AsyncIterator, Awaitable, Callable, Collection, Iterable
from dataclasses import dataclass, field
from functools import partial
from itertools import groupby

from bridges.connection import Connection, Mode
from bridges.drivers import DriverError
from bridges.mqtt import sessions
from bridges.mqtt.protocol import MqttError
from orchestrator.rollout import switching
from orchestrator.rollout.ledger import MAY_FLOW, Phase
from orchestrator.rollout.probes import DRAIN_SECONDS, Hosts, crosses
from orchestrator.rollout.retained import RetainedGuard
from orchestrator.rollout.state import State
from orchestrator.rollout.steps import Action, Handover, Step, give_up, steps, under_way
from orchestrator.waiting import all_of

log = logging.getLogger(__name__)
CONNECT_SECONDS = 4
_AT_ONCE = 64
_SESSIONS_AT_ONCE = 256
_NUDGE_SECONDS = 0.02
_MOST_NUDGES_A_SECOND = 200


@dataclass(frozen=True)
class Failure:
    broker: str
    action: str
    text: str


@dataclass
class Outcome:
    started: list[Connection] = field(default_factory=list)
    stopped: list[Connection] = field(default_factory=list)
    failures: list[Failure] = field(default_factory=list)


class Rollout:
    """One attempt to finish what the ledger has under way. What is `missing` or `written_off` is not waited for."""

    def __init__(
        self,
        hosts: Hosts,
        state: State,
        *,
        missing: Collection[str],
        written_off: Callable[[Connection], bool],
        guard_retained: bool,
    ) -> None:
        self._hosts, self._state, self._missing, self._written_off = hosts, state, missing, written_off
        self._guarding = guard_retained
        self._handovers: list[Handover] = []
        self._failed: set[int] = set()
        self._slots = asyncio.Semaphore(_AT_ONCE)
        self._probing = asyncio.Semaphore(_AT_ONCE)
        self._nudging = 0
        self.outcome = Outcome()

    async def finish(self) -> None:
        ledger = self._state.ledger
        self._handovers, todo = await asyncio.to_thread(lambda: (under_way(ledger), steps(ledger)))
        old, new = ledger.having(Phase.LEAVING, Phase.STOPPING), ledger.having(Phase.ARRIVING)

        def due(action: Action) -> list[Step]:
            return [step for step in todo if step.action is action and step.handover not in self._failed]

        guard = RetainedGuard(self._hosts, ledger.having(*MAY_FLOW), old, new)
        try:
            await all_of(
                [self._check([step for step in todo if self._can_turn_back(step)]), self._guard(guard.prepare)]
            )
            # Messages are doubled from staging to stopping, so connecting and disconnecting lie outside that time.
            async with self._staged(self._worth_staging(due(Action.STAGE))):
                for _, markers in groupby(due(Action.DRAIN), lambda step: step.round):
                    await all_of(self._drain(step) for step in markers if step.handover not in self._failed)
                await self._stop(due(Action.STOP))
            await self._guard(guard.between)
            await self._start()
            await self._guard(partial(guard.finish, self._state.ledger.having(Phase.LIVE)))
        finally:
            await guard.close()

    async def clear(self, given_up: Collection[str]) -> None:
        """Removes the sessions of the connections that are gone, wherever a broker can be reached."""
        if uncleared := self._state.ledger.uncleared():
            ends = [(connection, end) for connection, end in uncleared if self._hosts[end].connected]
            errors = await all_of(
                self._try(partial(sessions.clear, c.name, self._hosts[end].endpoint)) for c, end in ends
            )
            done = [end for end, error in zip(ends, errors, strict=True) if not error]
            await self._state.commit(self._state.ledger.cleared(done + [e for e in uncleared if e[1] in given_up]))

    async def launch(self, connections: Collection[Connection]) -> None:
        """Starts connections that the ledger calls live, and sees them work."""
        await all_of(self._launch(owner, own) for owner, own in _by_owner(connections).items())

    def _worth_staging(self, batch: list[Step]) -> list[Step]:
        """Where there is no old route, staging only makes a new one begin sooner, which it does not for hundreds."""
        needed = [step for step in batch if self._handovers[step.handover].old]
        return batch if len(batch) - len(needed) <= _SESSIONS_AT_ONCE else needed

    def _can_turn_back(self, step: Step) -> bool:
        old = self._handovers[step.handover].old
        return bool(old) and all(self._state.ledger.phase_of(each) is Phase.LEAVING for each in old)

    async def _try(self, action: Callable[[], Awaitable[object]]) -> str | None:
        try:
            async with self._slots:
                await action()
        except (MqttError, DriverError) as error:
            return str(error)
        return None

    async def _guard(self, stage: Callable[[], Awaitable[None]]) -> None:
        try:
            if self._guarding:
                await stage()
        except MqttError as error:
            self._guarding = False
            log.warning("Retained values are not guarded during this change: %s.", error)

    def _fail(self, batch: Iterable[Step], broker: str, action: str, text: str) -> None:
        self._failed.update(step.handover for step in batch)
        self.outcome.failures.append(Failure(broker, action, text))

    def _dialled_by(self, owner: str, *phases: Phase) -> list[Connection]:
        return [connection for connection in self._state.ledger.having(*phases) if connection.owner == owner]

    async def _check(self, todo: list[Step]) -> None:
        """Finds an owner that could not take its part, while the old route is still whole."""

        async def check(owner: str) -> None:
            future = self._dialled_by(owner, Phase.LIVE, Phase.ARRIVING)
            host = self._hosts[owner]
            if host.connected and (error := await self._try(lambda: switching.driver_of(host).check(future))):
                self._fail((step for step in switches if step.connection.owner == owner), owner, "check", error)

        switches = [step for step in todo if step.action in (Action.STOP, Action.START)]
        await all_of(map(check, _by_owner(step.connection for step in switches)))

    @contextlib.asynccontextmanager
    async def _staged(self, batch: list[Step]) -> AsyncIterator[None]:
        open_sessions: list[contextlib.AsyncExitStack] = []
        calls: dict[Step, Callable[[], Awaitable[None]]] = {}

        async def connect(step: Step) -> None:
            open_sessions.append(stack := contextlib.AsyncExitStack())
            staging = sessions.staging(step.connection, step.broker, self._hosts[step.broker].endpoint)
            calls[step] = await stack.enter_async_context(staging)

        async def attempt(step: Step, action: Callable[[], Awaitable[None]]) -> None:
            error = self._hosts[step.broker].problem or await self._try(action)
            # With no old route to lose messages from, or no way back to it, the new one starts unstaged.
            if error and self._can_turn_back(step) and step.broker not in self._missing:
                self._fail([step], step.broker, step.action, error)

        async def disconnect() -> None:
            await all_of(open_sessions.pop().aclose() for _ in range(len(open_sessions)))

        try:
            for first in range(0, len(batch), _SESSIONS_AT_ONCE):
                await disconnect()
                await all_of(attempt(step, partial(connect, step)) for step in batch[first : first + _SESSIONS_AT_ONCE])
                await all_of(attempt(step, calls.pop(step)) for step in list(calls))
            yield
        finally:
            await disconnect()

    async def _drain(self, step: Step) -> None:
        async def drain() -> None:
            if not await crosses(step.connection, step.broker, self._hosts, DRAIN_SECONDS, from_up=True):
                raise DriverError(
                    f"the old route to {step.connection.other_end(step.broker)} did not drain, so it stays"
                )

        if not self._written_off(step.connection) and (error := await self._try(drain)) and self._can_turn_back(step):
            self._fail([step], step.broker, step.action, error)

    async def _stop(self, batch: list[Step]) -> None:
        async def stop(owner: str, going: list[Connection]) -> None:
            running = self._dialled_by(owner, Phase.LIVE, Phase.LEAVING)
            if error := await self._try(lambda: switching.stop(self._hosts[owner], going, running)):
                self._fail((step for step in batch if step.connection.owner == owner), owner, Action.STOP, error)
            else:
                self.outcome.stopped += going

        connections = [step.connection for step in batch]
        await self._state.commit(self._state.ledger.moved(connections, Phase.STOPPING))
        await all_of(stop(owner, going) for owner, going in _by_owner(connections).items())

    async def _start(self) -> None:
        ledger = self._state.ledger
        for number in self._failed:
            ledger = give_up(ledger, self._handovers[number])
        ready = [handover for number, handover in enumerate(self._handovers) if number not in self._failed]
        old, new = [c for each in ready for c in each.old], [c for each in ready for c in each.new]
        await self._state.commit(ledger.moved(old, Phase.GONE).moved(new, Phase.LIVE))
        await self.launch(new)

    async def _launch(self, owner: str, coming: list[Connection]) -> None:
        running = self._dialled_by(owner, Phase.LIVE, Phase.LEAVING)
        hurry = all(
            each.filters and self._hosts[each.peer].connected and not self._written_off(each) for each in coming
        )
        error = await self._try(lambda: switching.start(self._hosts[owner], coming, running, hurry=hurry))
        # An owner that is away gets its connections when it is back.
        if error and self._hosts[owner].connected:
            self._fail((), owner, Action.START, error)
            return
        nudging = asyncio.create_task(self._nudge(owner))
        self._nudging += 1
        try:
            await all_of(map(self._confirm, coming))
        finally:
            nudging.cancel()
            self._nudging -= 1

    async def _nudge(self, owner: str) -> None:
        """An idle broker sleeps through the moment at which a new bridge is due to connect."""
        with contextlib.suppress(MqttError):
            while True:
                await self._hosts[owner].session.ping()
                await asyncio.sleep(max(_NUDGE_SECONDS, self._nudging / _MOST_NUDGES_A_SECOND))

    async def _confirm(self, connection: Connection) -> None:
        works = None  # where an end is away or the link is cut, which has been reported
        if not self._written_off(connection):
            with contextlib.suppress(MqttError):
                async with self._probing:
                    works = all(
                        await all_of(crosses(connection, end, self._hosts, CONNECT_SECONDS) for end in connection.ends)
                    )
        if works is False:
            self._fail((), connection.owner, Action.START, await self._why_not_up(connection))
        else:
            self.outcome.started.append(connection)

    async def _why_not_up(self, connection: Connection) -> str:
        state = self._hosts[connection.owner].bridges.get(connection.name)
        if state is None and connection.mode is not Mode.RELAY:
            return (
                "its bridges are written but not active; check that its config has an include_dir line for "
                "apply.include_dir, and that apply.pid_file is its own"
            )
        if state and self._hosts[connection.peer].bridges.get(connection.name):
            return f"its bridge to {connection.peer} is up, but carries no probe; check the brokers' access rules"
        cause = "see the broker's log"
        try:
            await switching.driver_of(self._hosts[connection.owner]).round_trip(
                connection.peer, connection.peer_address
            )
        except DriverError as error:
            cause = str(error)
        return f"its bridge to {connection.peer} at {connection.peer_address} does not connect: {cause}"


def _by_owner(connections: Iterable[Connection]) -> dict[str, list[Connection]]:
    owned = defaultdict(list)
    for connection in connections:
        owned[connection.owner].append(connection)
    return owned
