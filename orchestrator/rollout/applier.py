"""Carries out the steps. The ledger is saved before each one that could otherwise go unrecorded."""

import asyncio
import contextlib
from collections import defaultdict
from collections.abc import Awaitable, Callable, Collection, Iterable
from dataclasses import dataclass, field
from functools import partial
from itertools import groupby

from bridges import sessions
from bridges.connection import Connection, Mode
from bridges.drivers import DriverError
from bridges.mqtt import MqttError
from orchestrator.rollout import switching
from orchestrator.rollout.ledger import Phase
from orchestrator.rollout.probes import Hosts, crosses
from orchestrator.rollout.state import State
from orchestrator.rollout.steps import Action, Handover, Step, give_up, steps, under_way
from orchestrator.waiting import all_of

DRAIN_SECONDS = 10
CONNECT_SECONDS = 4
_AT_ONCE = 64
_NUDGE_SECONDS = 0.02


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
    """One attempt to finish what the ledger has under way. `dead` brokers are not waited for."""

    def __init__(self, hosts: Hosts, state: State, dead: Collection[str] = ()) -> None:
        self._hosts, self._state, self._dead = hosts, state, dead
        self._handovers: list[Handover] = []
        self._failed: set[int] = set()
        self._slots = asyncio.Semaphore(_AT_ONCE)
        self.outcome = Outcome()

    async def finish(self) -> None:
        self._handovers = await asyncio.to_thread(under_way, self._state.ledger)
        todo = await asyncio.to_thread(steps, self._state.ledger)
        await self._check([step for step in todo if self._can_turn_back(step)])
        for (action, _), group in groupby(todo, lambda step: (step.action, step.round)):
            batch = [step for step in group if step.handover not in self._failed]
            match action:
                case Action.STAGE:
                    await all_of(map(self._stage, batch))
                case Action.DRAIN:
                    await all_of(map(self._drain, batch))
                case Action.STOP:
                    await self._stop(batch)
                case Action.START:
                    await self._start(batch)
        ledger = self._state.ledger
        for number, handover in enumerate(self._handovers):
            ledger = give_up(ledger, handover) if number in self._failed else ledger.moved(handover.old, Phase.GONE)
        await self._state.commit(ledger)
        await self.clear()

    async def clear(self) -> None:
        """Removes the sessions of the connections that are gone, wherever a broker can be reached."""
        ends = [
            (entry.connection, end)
            for entry in self._state.ledger
            if entry.phase is Phase.GONE
            for end in entry.connection.ends
            if end not in entry.cleared and self._hosts[end].connected
        ]
        errors = await all_of(self._try(partial(sessions.clear, c.name, self._hosts[end].address)) for c, end in ends)
        await self._state.commit(
            self._state.ledger.cleared(e for e, error in zip(ends, errors, strict=True) if not error)
        )

    async def launch(self, connections: Collection[Connection]) -> None:
        """Starts connections that the ledger calls live, and sees them work."""
        await all_of(self._launch(owner, own) for owner, own in _by_owner(connections).items())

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

    def _fail(self, batch: Iterable[Step], broker: str, action: str, text: str) -> None:
        self._failed.update(step.handover for step in batch)
        self.outcome.failures.append(Failure(broker, action, text))

    def _dialled_by(self, owner: str, *phases: Phase) -> list[Connection]:
        return [connection for connection in self._state.ledger.having(*phases) if connection.owner == owner]

    async def _check(self, todo: list[Step]) -> None:
        """Finds an owner that could not take its part, while the old route is still whole."""

        async def check(owner: str) -> None:
            future = self._dialled_by(owner, Phase.LIVE, Phase.ARRIVING)
            if error := await self._try(lambda: switching.driver_of(self._hosts[owner]).check(future)):
                self._fail((step for step in switches if step.connection.owner == owner), owner, "check", error)

        switches = [step for step in todo if step.action in (Action.STOP, Action.START)]
        await all_of(map(check, _by_owner(step.connection for step in switches)))

    async def _stage(self, step: Step) -> None:
        host = self._hosts[step.broker]
        error = host.problem or await self._try(lambda: sessions.stage(step.connection, host.name, host.address))
        # With no old route to lose messages from, or no way back to it, the new one starts unstaged.
        if error and self._can_turn_back(step) and step.broker not in self._dead:
            self._fail([step], step.broker, step.action, error)

    async def _drain(self, step: Step) -> None:
        async def drain() -> None:
            if not await crosses(step.connection, step.broker, self._hosts, DRAIN_SECONDS):
                target = step.connection.other_end(step.broker)
                raise DriverError(f"the old route to {target} did not drain in {DRAIN_SECONDS} s, so it stays")

        if not any(end in self._dead for end in step.connection.ends) and (error := await self._try(drain)):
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

    async def _start(self, batch: list[Step]) -> None:
        old = [each for number in {step.handover for step in batch} for each in self._handovers[number].old]
        new = [step.connection for step in batch]
        await self._state.commit(self._state.ledger.moved(old, Phase.GONE).moved(new, Phase.LIVE))
        await self.launch(new)

    async def _launch(self, owner: str, coming: list[Connection]) -> None:
        running = self._dialled_by(owner, Phase.LIVE, Phase.LEAVING)
        if error := await self._try(lambda: switching.start(self._hosts[owner], coming, running)):
            self._fail((), owner, Action.START, error)
            return
        nudging = asyncio.create_task(self._nudge(owner))
        try:
            await all_of(map(self._confirm, coming))
        finally:
            nudging.cancel()

    async def _nudge(self, owner: str) -> None:
        """An idle broker sleeps through the moment at which a new bridge is due to connect."""
        with contextlib.suppress(MqttError):
            while True:
                await self._hosts[owner].session.ping()
                await asyncio.sleep(_NUDGE_SECONDS)

    async def _confirm(self, connection: Connection) -> None:
        try:
            works = all(await all_of(crosses(connection, end, self._hosts, CONNECT_SECONDS) for end in connection.ends))
        except MqttError:
            works = None  # an end is away, which has been reported; the bridge connects when it is back
        if works is False:
            self._fail((), connection.owner, Action.START, self._why_not_up(connection))
        else:
            self.outcome.started.append(connection)

    def _why_not_up(self, connection: Connection) -> str:
        state = self._hosts[connection.owner].bridges.get(connection.name)
        if state is None and connection.mode is not Mode.RELAY:
            return (
                "its bridges are written but not active; check that its config has an include_dir line for "
                "apply.include_dir, and that apply.pid_file is its own"
            )
        if state and self._hosts[connection.peer].bridges.get(connection.name):
            return f"its bridge to {connection.peer} is up, but carries no probe; check the brokers' access rules"
        return f"its bridge to {connection.peer} at {connection.peer_address} does not connect; see the broker's log"


def _by_owner(connections: Iterable[Connection]) -> dict[str, list[Connection]]:
    owned = defaultdict(list)
    for connection in connections:
        owned[connection.owner].append(connection)
    return owned
