"""A collector for each broker, and what they add up to."""

import asyncio
import contextlib
from collections.abc import Iterable, Iterator, Mapping

from bridges.access import Access
from bridges.agent.gateway import Gateway
from bridges.connection import Connection
from bridges.mosquitto.version import V2_0, V2_1, Version
from bridges.topics.trie import merge_overlapping
from orchestrator.daemon.drivers import reach
from orchestrator.discovery.collector import Collector
from orchestrator.discovery.demand import Demand, Rules
from orchestrator.discovery.presence import Presence
from orchestrator.discovery.table import TableState
from orchestrator.errors import BadInputError, OperationError
from orchestrator.fleet.credentials import SecretError, read_credentials
from orchestrator.fleet.model import Broker, Credentials, Fleet
from orchestrator.planning.notice import Notice
from orchestrator.planning.view import View
from orchestrator.rollout.ledger import Ledger, Phase
from orchestrator.rollout.state import State
from orchestrator.waiting import until
from orchestrator.words import listing

_FIRST_CONTACT_SECONDS = 30  # a broker that is silent fails well before
_RIVAL_SECONDS = 0.4  # for another daemon to answer our greeting
_FIRST_AUDIT_SECONDS = 12  # Mosquitto's default sys_interval is 10


class Survey:
    def __init__(
        self, fleet: Fleet, state: State, tasks: asyncio.TaskGroup, gateway: Gateway, *, changes_things: bool
    ) -> None:
        self.fleet, self._state, self._tasks = fleet, state, tasks
        self.gateway = gateway
        self._credentials: dict[str, Credentials] = {}
        self.changed = asyncio.Event()
        self.hosts: dict[str, Collector] = {}
        self._presence = Presence(changes_things=changes_things)
        self.changes_things = changes_things
        self._brokers: dict[str, Broker] = {}
        self._running: dict[str, asyncio.Task[None]] = {}
        # One that has left the fleet file is watched for as long as it has connections of ours.
        departed = {name: broker for name, broker in state.brokers.items() if name in state.ledger.brokers}
        for name, broker in (departed | fleet.brokers).items():
            self._watch(name, broker)

    def reconfigure(self, fleet: Fleet) -> None:
        self.fleet = fleet
        if fleet.agents_certificate:
            self.gateway.use_certificate(*fleet.agents_certificate)
        for name, broker in fleet.brokers.items():
            before = self._brokers.get(name)
            same_way = before and (before.address, before.addresses, before.apply) == (
                broker.address,
                broker.addresses,
                broker.apply,
            )
            if not same_way or self._credentials[name] != fleet.credentials.get(name, Credentials()):
                self._watch(name, broker)
            self._brokers[name] = broker
            self.hosts[name].demand.rules = self._rules

    def watch_ends(self, host: str, connections: Iterable[Connection]) -> None:
        """A host may run connections from before it was renamed, or before its peer left the fleet file."""
        for connection in connections:
            if connection.owner not in self.hosts:
                self._watch(connection.owner, self._brokers[host])
            if connection.peer not in self.hosts:
                self._watch(
                    connection.peer,
                    Broker(datacenter="unknown", address=connection.peer_address, security=self.fleet.security),
                )

    def close(self) -> None:
        for task in self._running.values():
            task.cancel()

    async def answers(self) -> None:
        await until(lambda: all(host.connected or host.problem for host in self.hosts.values()), _FIRST_CONTACT_SECONDS)

    async def first_contact(self) -> None:
        """Waits until each broker has answered or failed to. Raises on a broker listed twice, or a second daemon."""
        await self.answers()
        for one, other in self._twins:
            raise BadInputError(
                f"brokers.{one} at {self.hosts[one].address} and brokers.{other} at {self.hosts[other].address} "
                "are one broker; remove one entry. Nothing was changed."
            )
        if self.changes_things and await until(lambda: self._presence.rivals, _RIVAL_SECONDS):
            raise OperationError(
                f"another daemon is at work on {listing(sorted(self._presence.rivals))}; stop it first"
            )
        self._presence.established = True

    async def first_audit(self) -> None:
        checkable = [host for host in self.hosts.values() if not host.evidence.lacking]
        await until(lambda: all(host.audits or not host.connected for host in checkable), _FIRST_AUDIT_SECONDS)

    async def hold_routes(self, ledger: Ledger) -> None:
        """With no record of why the connections exist, takes all that a doubtful broker receives as wanted."""
        explained = self._state.learned.keys() if ledger == self._state.ledger else set()
        unexplained = ledger.brokers.difference(explained)
        if unexplained:
            await self.first_audit()
        for connection in ledger.having(Phase.LIVE):
            for end in unexplained.intersection(connection.ends):
                if self.hosts[end].state is not TableState.VERIFIED:
                    self.hosts[end].demand.hold(connection.leaving(connection.other_end(end)))

    def view(self, ledger: Ledger) -> View:
        listed = {name: self.hosts[name] for name in self.fleet.brokers}
        return View(
            learned={name: host.demand.filters for name, host in listed.items()},
            versions={name: version for name in listed if (version := self._version(name))},
            absent=frozenset(name for name, host in listed.items() if self._is_absent(host, ledger)),
        )

    def brokers(self) -> Mapping[str, Broker]:
        """Each as it was last seen."""
        return {name: each.model_copy(update={"version": self._version(name)}) for name, each in self._brokers.items()}

    def forget_departed(self, ledger: Ledger) -> None:
        for name in self.hosts.keys() - self.fleet.brokers.keys() - ledger.brokers:
            self._running.pop(name).cancel()
            self.gateway.set_token(name, None)
            del self.hosts[name], self._brokers[name], self._credentials[name]

    def notices(self) -> Iterator[Notice]:
        for name, host in sorted(self.hosts.items()):
            if not host.connected:
                problem = f"{name} cannot be reached at {host.address} ({host.problem or 'no answer'})."
                yield Notice("unreachable", problem, "Start it, or correct its `address`.")
            elif host.evidence.lacking:
                problem = f"{name} is not set up for discovery, so its clients' subscriptions get no routes."
                yield Notice("no-discovery", problem, host.evidence.remedy)
            elif host.demand.overflowed:
                problem = f"{name} has more filters than `limits.filters`, so it is sent all that is shared."
                yield Notice("too-many-filters", problem, "Raise the limit, or name the client in `ignore_clients`.")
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
        twins = (one if other == host.name else other for one, other in self._twins if host.name in (one, other))
        doubled = any(twin in ledger.brokers or twin < host.name for twin in twins)
        return doubled or not host.sessions or (host.version or V2_1) < V2_0

    @property
    def _twins(self) -> list[tuple[str, str]]:
        return sorted(pair for pair in self._presence.twins if self.fleet.brokers.keys() >= set(pair))

    @property
    def _rules(self) -> Rules:
        fleet = self.fleet
        guarded = tuple(merge_overlapping(share.filter for share in fleet.share)) if fleet.guards.retained else ()
        return Rules(fleet.linger, fleet.ignore_clients, fleet.limits.filters, guarded)

    def _watch(self, name: str, broker: Broker) -> None:
        known = self.hosts[name].demand.filters if name in self.hosts else self._state.learned.get(name, ())
        if name in self._running:
            self._running[name].cancel()
            self._presence.twins = {pair for pair in self._presence.twins if name not in pair}
        self._brokers[name] = broker
        self._credentials[name] = self.fleet.credentials.get(name) or _of_departed(broker)
        self.gateway.set_token(name, self._credentials[name].token)
        self.hosts[name] = host = Collector(
            name,
            *reach(name, broker, self._access_to, self.gateway, self.fleet.state_dir),
            Demand(self._rules, known),
            self._presence,
            lambda: self._state.ledger.subscriptions_on(name),
            self.changed.set,
        )
        host.bridges.armed |= {
            each.name for each in self._state.ledger.having(Phase.LIVE) if each.owner == name
        } & self._state.ledger.armed
        self._running[name] = self._tasks.create_task(host.run(), name=f"collector of {name}")

    def _access_to(self, name: str) -> Access:
        return self._credentials.get(name, Credentials()).access


def _of_departed(broker: Broker) -> Credentials:
    with contextlib.suppress(SecretError):
        return read_credentials(broker, {})
    return Credentials()
