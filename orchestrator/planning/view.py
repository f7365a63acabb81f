"""What the planner is told about a running fleet."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from bridges.connection import Connection
from bridges.mosquitto.handwritten import BridgeBlock
from bridges.mosquitto.version import Version


@dataclass(frozen=True)
class UnmanagedBridge:
    """Somebody else's bridge. A peer that is no broker of the fleet goes by its address."""

    owner: str
    peers: tuple[str, ...]
    bridge: BridgeBlock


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
    down: frozenset[str] = frozenset()  # keep their routes, but pass nothing on
    partitioned: frozenset[str] = frozenset()  # down, and perhaps still running out of our reach
    cut: frozenset[tuple[str, str]] = frozenset()  # links that do not work
    frozen: frozenset[Connection] = frozenset()  # cannot be stopped, and may flow again at any moment
    unmanaged: tuple[UnmanagedBridge, ...] = ()
    live: tuple[Connection, ...] = ()
    tidying: Tidying | None = None
