"""What the control loop works toward."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from bridges.connection import Connection
from orchestrator.fleet.model import Fleet
from orchestrator.planning.packing.second_paths import SecondPaths
from orchestrator.planning.packing.settings import LinkSettings
from orchestrator.planning.view import Suspects, UnmanagedBridge


class PluginPolicy(NamedTuple):
    """What the fleet file says that goes into the plugins' tables."""

    users: Mapping[str, tuple[str, ...]] = {}  # by broker, the account that bridges log in with
    shared: tuple[str, ...] = ()
    barred: Mapping[str, tuple[str, ...]] = {}  # by broker, the entries that residency keeps from it
    qos: int = 1
    takeover: bool = False

    @classmethod
    def of(cls, fleet: Fleet) -> "PluginPolicy":
        logins = {name: credentials.of_bridges.username for name, credentials in fleet.credentials.items()}
        return cls(
            {name: (user or "",) for name, user in logins.items() if user or fleet.credentials[name].bridges},
            tuple(share.filter for share in fleet.share),
            {
                name: tuple(share.filter for share in fleet.share if not share.allows(broker))
                for name, broker in fleet.brokers.items()
            },
            min(fleet.delivery.qos, 1),
            fleet.plugin.takeover,
        )

    def rules(self, ends: Iterable[str]) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """What may cross between these brokers, and the exceptions. One that has left the fleet file gets nothing."""
        return self.shared, tuple(
            sorted({topic_filter for end in ends for topic_filter in self.barred.get(end, self.shared)})
        )


@dataclass(frozen=True)
class Wanted:
    """A plan's connections, and how to get there."""

    connections: Mapping[str, Connection] = field(default_factory=dict)
    frozen: frozenset[str] = frozenset()  # those of them that are there only because they cannot be stopped
    held_back: frozenset[str] = frozenset()  # the channels that lack a route, for it would loop with a frozen one
    knows: frozenset[str] = frozenset()  # the adopted connections that the planner was told of
    take_over: tuple[UnmanagedBridge, ...] = ()  # the new sessions queue until these are gone
    force: bool = False  # queues are given up if they cannot be drained
    suspects: Suspects = Suspects()  # noqa: RUF009 (immutable); the plan goes around these
    routed: bool = False  # by the plugin
    second_paths: SecondPaths = field(default_factory=dict)
    relaying: frozenset[str] = frozenset()  # the brokers beside which a relay may run
    trying_logins: frozenset[str] = frozenset()  # those whose driver dials from where their bridges do
    barred: frozenset[tuple[str, str]] = frozenset()  # the links on record that `never_link` forbids by now
    stranded: frozenset[tuple[str, str]] = frozenset()  # as in `View`
    settings: LinkSettings | None = field(default=None, compare=False)  # which every connection is to follow
    plugins: PluginPolicy = PluginPolicy()  # noqa: RUF009 (immutable)

    @cached_property
    def by_hop(self) -> Mapping[tuple[str, str], Connection]:
        """The routed connections, by the source and the target of what they carry."""
        routed = (connection for connection in self.connections.values() if connection.routed)
        return {(source, one.other_end(source)): one for one in routed for source in one.sources}
