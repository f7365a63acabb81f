"""A monitor for each broker and what is known of each host, and the snapshot that they add up to."""

import asyncio
import contextlib
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import replace

from bridges.access import Access
from bridges.mosquitto.version import V2_0, Version
from bridges.mqtt.protocol import MqttError
from orchestrator.control.watch import names
from orchestrator.control.watch.hosts import distrusted, written_off
from orchestrator.control.watch.resting import keepalive_at_rest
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
        self.renamed: names.Renamed = {}
        self.term, self.stalls = 0, identity.stalls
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
        self.environment.reconfigure(fleet)
        self._configure(dict(self.entries))
        # The operator may have mended something on a host.
        self.hosts = {name: replace(host, read_for=None) for name, host in self.hosts.items()}
        self.forget_departed()

    def close(self) -> None:
        _cancel(self._running.values())

    def monitor(self, name: str) -> BrokerMonitor | None:
        return self.monitors.get(self.renamed.get(name, name))

    def require(self, name: str) -> BrokerMonitor:
        if monitor := self.monitor(name):
            return monitor
        raise MqttError(f"{name} is not in the fleet file")

    def host(self, name: str) -> HostState:
        return self.hosts.get(self.renamed.get(name, name)) or HostState()

    def seen(self) -> Observed:
        """The brokers and the hosts alone."""
        brokers = {name: monitor.observer.snapshot() for name, monitor in self.monitors.items()}
        return Observed(brokers, dict(self.hosts), self.renamed)

    def snapshot(self, role: Role, outages: Outages, silent: frozenset[str]) -> Observed:
        if self._interruptions != self._identity.interruptions:
            self._interruptions = self._identity.interruptions
            for name, host in self.hosts.items():
                self.hosts[name] = host if self.monitors[name].connected or host.locked else distrusted(host)
        hosts, departed = dict(self.hosts), frozenset(self.monitors.keys() - self.fleet.brokers.keys())
        for name in outages.forgotten & hosts.keys():
            hosts[name] = written_off(name, hosts[name], self._store.ledger, self.renamed)
        return Observed(
            self.seen().brokers, hosts, self.renamed, departed, role, self.term, self._store.marks, outages, silent
        )

    def begin_term(self) -> None:
        """For when we begin or cease to act. In between, another daemon may change any host."""
        self.term += 1
        self.hosts = {name: distrusted(host) for name, host in self.hosts.items()}

    @property
    def resting(self) -> set[str]:
        return {name for name, monitor in self.monitors.items() if monitor.rest.is_resting}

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

    def forget_departed(self) -> None:
        """A broker that has left the fleet file is watched for as long as it has connections of ours."""
        ledger = self._store.ledger
        self.renamed = self.renamed and names.still_in_use(self.renamed, ledger, self.hosts.values())
        for name in sorted(self.monitors.keys() - {*self.fleet.brokers, *ledger.brokers, *self.renamed.values()}):
            self._remove(name)

    def _configure(self, earlier: Mapping[str, Broker]) -> None:
        self.renamed = names.after_edit(self.renamed, earlier, self.fleet)
        for name, broker in {**earlier, **self.fleet.brokers}.items():
            if name in self.renamed:
                continue
            before = self.entries.get(name)
            is_same = before and _way_to(before) == _way_to(broker)
            is_same = is_same and self.monitors[name].rest.keepalive == keepalive_at_rest(broker, self.fleet)
            credentials = self.fleet.credentials.get(name) or self._credentials.get(name) or _of_departed(broker)
            self.entries[name] = broker
            if not is_same or credentials != self._credentials[name]:
                self._watch(name, broker, credentials)
            self.monitors[name].observer.demand.rules = Rules.of(self.fleet, broker)
        for name in sorted(self.renamed.keys() & self.monitors.keys()):
            self._remove(name)

    def _watch(self, name: str, broker: Broker, credentials: Credentials) -> None:
        aliases, known = names.aliases_of(name, self.renamed), set[str]()
        for alias in aliases:
            earlier = self.monitors.get(alias)
            known.update(earlier.observer.demand.filters if earlier else self._store.learned.get(alias, ()))
        predecessors = [self._running[alias] for alias in aliases if alias in self._running]
        _cancel(predecessors)
        self._identity.twins = {pair for pair in self._identity.twins if name not in pair}
        self._credentials[name], self.hosts[name] = credentials, HostState(broker.apply.mode if broker.apply else None)
        self.monitors[name] = monitor = BrokerMonitor(
            name,
            broker.address,
            self.environment.connector(name, broker, credentials),
            self.environment.driver(name, broker, lambda peer: self._access(name, peer)),
            Demand(Rules.of(self.fleet, broker), known),
            self._identity,
            keepalive_at_rest(broker, self.fleet),
            self.environment.token,
            lambda: names.subscriptions_on(name, self._store.ledger, self.renamed),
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

    def _access(self, host: str, broker: str) -> Access | None:
        credentials = self._credentials.get(broker := self.renamed.get(broker, broker))
        is_due = names.may_know_login(host, broker, self._store.ledger, self.renamed)
        return credentials.of_bridges if credentials and is_due else None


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
