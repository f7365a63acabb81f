"""What the planner is told about a running fleet."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from bridges.connection import Connection
from bridges.limits import BrokerLimits
from bridges.mosquitto.handwritten.summary import BridgeBlock
from bridges.mosquitto.version import Version
from orchestrator.words import quoted


@dataclass(frozen=True)
class UnmanagedBridge:
    """Somebody else's bridge. A peer that is no broker of the fleet goes by its address."""

    owner: str
    peers: tuple[str, ...]
    bridge: BridgeBlock

    @property
    def described(self) -> str:
        return f"{quoted(self.bridge.name)} on {self.owner} ({self.bridge.place})"

    @property
    def queues_on_owner(self) -> bool:
        """After any reload, Mosquitto 2.1 drops such a queue at the bridge's next disconnect."""
        return self.bridge.queues


class Suspects(NamedTuple):
    """What has shown a sign of failure, and is still waited for."""

    brokers: frozenset[str] = frozenset()
    links: frozenset[tuple[str, str]] = frozenset()


@dataclass(frozen=True)
class Tidying:
    """Permission to replace connections that work."""

    margin: float  # by how much a fresh overlay must be lighter than the one in use
    compact: bool = False
    compare: bool = False  # also work out the figures of the overlay in use
    renew: frozenset[str] = frozenset()  # connections to replace even with their equals


@dataclass(frozen=True)
class View:
    """An offline plan uses the empty view."""

    learned: Mapping[str, frozenset[str]] = field(default_factory=dict)  # subscriptions by broker
    versions: Mapping[str, Version] = field(default_factory=dict)
    round_trips: Mapping[tuple[str, str], float] = field(default_factory=dict)  # measured, by data centers
    never_seen: frozenset[str] = frozenset()  # left out of the plan
    failed: frozenset[str] = frozenset()  # keep their routes, but pass nothing on
    partitioned: frozenset[str] = frozenset()  # failed, and perhaps still running out of our reach
    cut: frozenset[tuple[str, str]] = frozenset()  # links that do not work
    suspects: Suspects = Suspects()  # noqa: RUF009 (immutable); planned around, like `failed` and `cut`
    drained: frozenset[str] = frozenset()  # work, but are to pass nothing on
    no_relays: Mapping[str, str] = field(default_factory=dict)  # 2.1 brokers beside which none can run, and why
    unreloadable: frozenset[str] = frozenset()  # their configs could crash Mosquitto 2.1 at a reload
    limits: Mapping[str, BrokerLimits] = field(default_factory=dict)  # where they are known
    frozen: frozenset[Connection] = frozenset()  # cannot be stopped, and may flow again at any moment
    unmanaged: tuple[UnmanagedBridge, ...] = ()
    routers: frozenset[str] = frozenset()  # their plugin routes, so the connections between two of them stay
    one_way: Mapping[str, bool] = field(default_factory=dict)  # whether a plugin knows one-way connections, if heard
    live: tuple[Connection, ...] = ()
    taken: frozenset[str] = frozenset()  # names that no new connection may get, for a queue lies under them
    stranded: frozenset[tuple[str, str]] = frozenset()  # by broker and filter, what may yet enter the fleet there
    busy: frozenset[str] = frozenset()  # the live connections that housekeeping leaves alone
    tidying: Tidying | None = None

    @property
    def routed(self) -> bool:
        """Whether any link is."""
        return bool(self.routers)
