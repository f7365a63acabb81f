"""What the control loop works toward."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

from bridges.connection import Connection
from orchestrator.control.plugin.routes import PluginPolicy
from orchestrator.planning.packing.second_paths import SecondPaths
from orchestrator.planning.packing.settings import LinkSettings
from orchestrator.planning.view import Suspects, UnmanagedBridge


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
    def by_link(self) -> Mapping[tuple[str, str], Connection]:
        """The routed connections."""
        return {connection.link: connection for connection in self.connections.values() if connection.routed}
