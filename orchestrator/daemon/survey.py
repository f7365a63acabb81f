"""A collector for each broker, and what they add up to."""

import asyncio
import time
from collections.abc import Callable, Iterator, Mapping

from bridges.connection import Mode
from bridges.drivers import Driver
from bridges.drivers.local import LocalDriver
from bridges.version import V2_0, V2_1, Version
from orchestrator.discovery.collector import Collector
from orchestrator.discovery.demand import Demand
from orchestrator.discovery.table import TableState
from orchestrator.errors import BadInputError
from orchestrator.fleet.model import Broker, Fleet
from orchestrator.planning.notice import Notice
from orchestrator.planning.view import View
from orchestrator.rollout.ledger import Ledger, Phase
from orchestrator.rollout.state import State
from orchestrator.waiting import until

_FIRST_CONTACT_SECONDS = 8
_FIRST_AUDIT_SECONDS = 12  # Mosquitto's default sys_interval is 10


class Survey:
    def __init__(self, fleet: Fleet, state: State, tasks: asyncio.TaskGroup, on_change: Callable[[], None]) -> None:
        self.fleet, self._state, self._tasks, self._on_change = fleet, state, tasks, on_change
        self.hosts: dict[str, Collector] = {}
        self._brokers: dict[str, Broker] = {}
        self._running: dict[str, asyncio.Task[None]] = {}
        # One that has left the fleet file is watched for as long as it has connections of ours.
        departed = {name: broker for name, broker in state.brokers.items() if name in state.ledger.brokers}
        for name, broker in (departed | fleet.brokers).items():
            self._watch(name, broker)

    def close(self) -> None:
        for task in self._running.values():
            task.cancel()

    async def first_contact(self) -> None:
        """Waits until each broker has answered or failed to. Raises if two entries lead to one broker."""
        hosts = self.hosts.values()
        await until(lambda: all(host.connected or host.problem for host in hosts), _FIRST_CONTACT_SECONDS)
        for host in hosts:
            if host.name in self.fleet.brokers and (twins := sorted(host.twins & self.fleet.brokers.keys())):
                raise BadInputError(
                    f"brokers.{host.name} at {host.address} and brokers.{twins[0]} at "
                    f"{self.hosts[twins[0]].address} are one broker; remove one entry. Nothing was changed."
                )

    async def first_audit(self) -> None:
        checkable = [host for host in self.hosts.values() if not host.evidence.lacking]
        await until(lambda: all(host.audits or not host.connected for host in checkable), _FIRST_AUDIT_SECONDS)

    async def hold_routes(self, ledger: Ledger) -> None:
        """With no record of why the connections exist, takes all that a doubtful broker receives as wanted."""
        unexplained = (ledger.brokers & self.hosts.keys()) - self._state.learned.keys()
        if unexplained:
            await self.first_audit()
        for connection in ledger.having(Phase.LIVE):
            for end in unexplained.intersection(connection.ends):
                if self.hosts[end].state is not TableState.VERIFIED:
                    received = connection.leaving(connection.other_end(end))
                    self.hosts[end].demand.add((("", each) for each in received), time.monotonic())

    def view(self, ledger: Ledger) -> View:
        listed = {name: self.hosts[name] for name in self.fleet.brokers}
        return View(
            learned={name: host.demand.filters for name, host in listed.items()},
            versions={name: version for name in listed if (version := self._version(name))},
            absent=frozenset(name for name, host in listed.items() if self._is_absent(host, ledger)),
            live=tuple(ledger.having(Phase.LIVE, Phase.ARRIVING)),
        )

    def brokers(self) -> Mapping[str, Broker]:
        """Each as it was last seen."""
        return {name: each.model_copy(update={"version": self._version(name)}) for name, each in self._brokers.items()}

    def forget_departed(self, ledger: Ledger) -> None:
        for name in self.hosts.keys() - self.fleet.brokers.keys() - ledger.brokers:
            self._running.pop(name).cancel()
            del self.hosts[name], self._brokers[name]

    def notices(self) -> Iterator[Notice]:
        for name, host in sorted(self.hosts.items()):
            if not host.connected:
                problem = f"{name} cannot be reached at {host.address} ({host.problem or 'no answer'})."
                yield Notice("unreachable", problem, "Start it, or correct its `address`.")
            elif host.evidence.lacking:
                problem = f"{name} is not set up for discovery, so its clients' subscriptions get no routes."
                yield Notice("no-discovery", problem, host.evidence.remedy)
            elif host.state is TableState.INCOMPLETE:
                yield Notice(
                    "incomplete-table",
                    f"{name} has subscriptions that are older than our connection to it, and cannot be listed.",
                    "Set `apply.stdout` so that they can, or name them in `subscribes`. No route is removed meanwhile.",
                )

    def _version(self, name: str) -> Version | None:
        recorded = self._state.brokers.get(name)
        seen = self.hosts[name].version or (recorded and recorded.version) or self._brokers[name].version
        return seen if seen and seen >= V2_0 else None

    def _is_absent(self, host: Collector, ledger: Ledger) -> bool:
        if host.name in ledger.brokers:
            return False
        # Of two entries for one broker, the one that has connections stays, or else the first.
        doubled = any(twin in ledger.brokers or twin < host.name for twin in host.twins & self.fleet.brokers.keys())
        return doubled or not host.sessions or (host.version or V2_1) < V2_0

    def _watch(self, name: str, broker: Broker) -> None:
        self._brokers[name] = broker
        self.hosts[name] = Collector(
            name,
            broker.address,
            self._driver(name, broker),
            Demand(self.fleet.linger, self._state.learned.get(name, ())),
            lambda: self._state.ledger.subscriptions_on(name),
            self._on_change,
        )
        self._running[name] = self._tasks.create_task(self.hosts[name].run(), name=f"collector of {name}")

    def _driver(self, name: str, broker: Broker) -> Driver | None:
        if (apply := broker.apply) is None:
            return None
        return LocalDriver(
            name,
            broker.address,
            relay_dir=self.fleet.state_dir / "relays" / name,
            include_dir=apply.include_dir,
            pid_file=apply.pid_file,
            stdout=apply.stdout,
            mosquitto=apply.mosquitto,
            restart_command=apply.restart_command,
            native_mode=Mode.RESTART if apply.mode is Mode.RESTART else Mode.RELOAD,
        )
