"""A monitor for each broker and what is known of each host, and the snapshot that they add up to."""

import asyncio
import contextlib
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import replace

from bridges.access import Access
from bridges.connection import Connection, Mode
from bridges.mosquitto.version import V2_0, Version
from bridges.topics.trie import merge_overlapping
from orchestrator.control.state.ledger import Phase
from orchestrator.fleet.credentials import SecretError, read_credentials
from orchestrator.fleet.model import Broker, Credentials, Fleet
from orchestrator.observe.broker.claims import Identity
from orchestrator.observe.broker.demand import Demand, Rules
from orchestrator.observe.snapshot import HostState, Observed, Outages, Role
from orchestrator.runtime.environment import Environment
from orchestrator.runtime.store import Store
from orchestrator.runtime.watch.monitor import BrokerMonitor


class BrokerRegistry:
    def __init__(
        self,
        fleet: Fleet,
        store: Store,
        environment: Environment,
        identity: Identity,
        tasks: asyncio.TaskGroup,
        shielded: Callable[[Collection[str]], set[str]],
        on_change: Callable[[], None],
    ) -> None:
        self.fleet, self.environment, self._shielded = fleet, environment, shielded
        self._store, self._identity, self._tasks, self._on_change = store, identity, tasks, on_change
        self.entries: dict[str, Broker] = {}
        self.monitors: dict[str, BrokerMonitor] = {}
        self.hosts: dict[str, HostState] = {}
        self.renamed: dict[str, str] = {}
        self.term = 0
        self._interruptions = 0
        self._credentials: dict[str, Credentials] = {}
        self._running: dict[str, asyncio.Task[None]] = {}
        # An entry without `apply` was never in a fleet file: the first release recorded addresses that hosts gave it.
        recorded = {
            name: broker for name, broker in store.brokers.items() if broker.apply and name in store.ledger.brokers
        }
        self._configure(recorded)

    def reconfigure(self, fleet: Fleet) -> None:
        self.fleet = fleet
        self._configure(dict(self.entries))
        # The operator may have mended something on a host.
        self.hosts = {name: replace(host, read_for=None) for name, host in self.hosts.items()}

    def close(self) -> None:
        _cancel(self._running.values())

    def monitor(self, name: str) -> BrokerMonitor | None:
        return self.monitors.get(self.renamed.get(name, name))

    def snapshot(self, role: Role, outages: Outages, silent: frozenset[str]) -> Observed:
        if self._interruptions != self._identity.interruptions:
            self._interruptions = self._identity.interruptions
            self._distrust(
                n for n, monitor in self.monitors.items() if not monitor.connected and not self.hosts[n].locked
            )
        return Observed(
            {name: monitor.observer.snapshot() for name, monitor in self.monitors.items()},
            self.hosts | {name: self._written_off(name) for name in outages.forgotten & self.hosts.keys()},
            dict(self.renamed),
            frozenset(self.monitors.keys() - self.fleet.brokers.keys()),
            role,
            self.term,
            self._store.marks,
            outages,
            silent,
        )

    def begin_term(self) -> None:
        """For when we begin or cease to act. In between, another daemon may change any host."""
        self.term += 1
        self._distrust(self.hosts)

    @property
    def twins(self) -> list[tuple[str, str]]:
        return sorted(pair for pair in self._identity.twins if self.fleet.brokers.keys() >= set(pair))

    def versions(self) -> dict[str, Version]:
        """As last seen, or else as the fleet file says."""
        found = {}
        for name, monitor in self.monitors.items():
            recorded = self._store.brokers.get(name)
            version = monitor.observer.version or (recorded and recorded.version) or self.entries[name].version
            if version and version >= V2_0:
                found[name] = version
        return found

    def to_record(self) -> Mapping[str, Broker]:
        """A broker is also recorded under each old name that a connection has, so that a restart still knows both."""
        versions = self.versions()
        now = {name: broker.model_copy(update={"version": versions.get(name)}) for name, broker in self.entries.items()}
        return now | {old: now[new] for old, new in self.renamed.items() if new in now}

    def own_connections(self, host: str, installed: Iterable[Connection]) -> dict[str, Connection]:
        """A host is believed about its own broker alone, under today's name or one that no other broker has."""
        own = {}
        for connection in installed:
            if connection.owner not in self.monitors:
                self.renamed.setdefault(connection.owner, host)
            if self.renamed.get(connection.owner, connection.owner) == host:
                own[connection.name] = connection
                if connection.peer not in self.monitors and (peer := self._broker_at(connection)):
                    self.renamed.setdefault(connection.peer, peer)
        return own

    def forget_departed(self) -> None:
        """A broker that has left the fleet file is watched for as long as it has connections of ours."""
        linked = self._store.ledger.brokers
        installed = {
            end
            for host in self.hosts.values()
            for connection in (host.installed or {}).values()
            for end in connection.ends
        }
        self.renamed = {old: new for old, new in self.renamed.items() if old in linked or old in installed}
        for name in sorted(self.monitors.keys() - self.fleet.brokers.keys() - linked - set(self.renamed.values())):
            self._remove(name)

    def _configure(self, earlier: Mapping[str, Broker]) -> None:
        brokers, place = self.fleet.brokers, {entry.address: name for name, entry in self.fleet.brokers.items()}
        self.renamed = {old: new for old, new in self.renamed.items() if old not in brokers}
        for name, broker in {**earlier, **brokers}.items():
            # Behind NAT, a broker that stays may have the same private address as one that leaves.
            namesake = earlier.get(place.get(broker.address, ""), broker)
            if name not in brokers and broker.address in place and namesake.apply == broker.apply:
                self.renamed = {old: place[broker.address] if new == name else new for old, new in self.renamed.items()}
                self.renamed[name] = place[broker.address]
        for name, broker in {**earlier, **brokers}.items():
            if name in self.renamed:
                continue
            before = self.entries.get(name)
            is_same = before and _way_to(before) == _way_to(broker)
            credentials = self.fleet.credentials.get(name) or self._credentials.get(name) or _of_departed(broker)
            self.entries[name] = broker
            if not is_same or credentials != self._credentials[name]:
                self._watch(name, broker, credentials)
            self.monitors[name].observer.demand.rules = self._rules(broker)
        for name in sorted(self.renamed.keys() & self.monitors.keys()):
            self._remove(name)

    def _watch(self, name: str, broker: Broker, credentials: Credentials) -> None:
        names = [name, *(old for old, new in self.renamed.items() if new == name)]
        known = [self.monitors[n].observer.demand.filters if n in self.monitors else self._learned(n) for n in names]
        predecessors = [self._running[alias] for alias in names if alias in self._running]
        _cancel(predecessors)
        self._identity.twins = {pair for pair in self._identity.twins if name not in pair}
        relays_only = bool(broker.apply and broker.apply.mode is Mode.RELAY)
        self._credentials[name], self.hosts[name] = credentials, HostState(relays_only=relays_only)
        self.monitors[name] = monitor = BrokerMonitor(
            name,
            broker.address,
            self.environment.connector(name, broker, credentials),
            self.environment.driver(name, broker, lambda peer: self._access(name, peer)),
            Demand(self._rules(broker), frozenset().union(*known)),
            self._identity,
            self.environment.token,
            lambda: self._subscriptions_on(name),
            self._shielded,
            self._on_change,
        )

        async def run() -> None:
            if predecessors:  # which hold the host's lock
                await asyncio.wait(predecessors)
            await monitor.run()

        self._running[name] = self._tasks.create_task(run(), name=f"monitor of {name}")

    def _remove(self, name: str) -> None:
        _cancel([self._running.pop(name)])
        self.environment.forget(name)
        del self.monitors[name], self.hosts[name], self.entries[name], self._credentials[name]

    def _written_off(self, name: str) -> HostState:
        """For a forgotten broker whose host does not answer, the operator's word stands in for a reading."""
        if (host := self.hosts[name]).answered:
            return host
        connections = (entry.connection for entry in self._store.ledger)
        owned = frozenset(
            connection.name
            for connection in connections
            if self.renamed.get(connection.owner, connection.owner) == name
        )
        return replace(host, running=False, installed={}, stopped=owned, kept=frozenset(), unmanaged=())

    def _distrust(self, names: Iterable[str]) -> None:
        for name in list(names):
            self.hosts[name] = replace(self.hosts[name], installed=None, answered=False, stopped=frozenset())

    def _learned(self, name: str) -> frozenset[str]:
        return self._store.learned.get(name, frozenset())

    def _subscriptions_on(self, name: str) -> Mapping[str, int] | None:
        held: dict[str, int] = {}
        for alias in (name, *(old for old, new in self.renamed.items() if new == name)):
            if (own := self._store.ledger.subscriptions_on(alias)) is None:
                return None
            held |= own
        return held

    def _access(self, host: str, broker: str) -> Access | None:
        """A host gets the credentials of its own broker, and of those that a plan of ours has had it dial."""
        broker = self.renamed.get(broker, broker)
        dialled = (
            self.renamed.get(entry.connection.peer, entry.connection.peer)
            for entry in self._store.ledger
            if self.renamed.get(entry.connection.owner, entry.connection.owner) == host
            and not entry.adopted
            and entry.phase is not Phase.GONE
        )
        credentials = self._credentials.get(broker)
        return credentials.of_bridges if credentials and (broker == host or broker in dialled) else None

    def _broker_at(self, connection: Connection) -> str | None:
        for name, broker in self.fleet.brokers.items():
            if connection.peer_address in (broker.address, broker.addresses.datacenter, broker.addresses.remote):
                return name
        return None

    def _rules(self, broker: Broker) -> Rules:
        fleet = self.fleet
        guarded = tuple(merge_overlapping(share.filter for share in fleet.share)) if fleet.guards.retained else ()
        if_unknown = tuple(share.filter for share in fleet.share if broker.send_all_if_unknown and share.allows(broker))
        return Rules(fleet.linger, fleet.ignore_clients, fleet.limits.filters, guarded, if_unknown)


def _cancel(tasks: Iterable[asyncio.Task[None]]) -> None:
    """A second cancellation would interrupt a monitor while it gives up its host's lock."""
    for task in tasks:
        if not task.cancelling():
            task.cancel()


def _way_to(broker: Broker) -> tuple[object, ...]:
    return broker.address, broker.addresses, broker.apply


def _of_departed(broker: Broker) -> Credentials:
    with contextlib.suppress(SecretError):
        return read_credentials(broker, {})
    return Credentials()
