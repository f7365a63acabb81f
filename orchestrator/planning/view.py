"""What the planner is told about a running fleet."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from bridges.connection import Connection
from bridges.version import Version


@dataclass(frozen=True)
class View:
    """An offline plan uses the empty view."""

    learned: Mapping[str, frozenset[str]] = field(default_factory=dict)  # subscriptions by broker
    versions: Mapping[str, Version] = field(default_factory=dict)
    absent: frozenset[str] = frozenset()  # never reached, and left out of the plan
    down: frozenset[str] = frozenset()  # keep their routes, but pass nothing on
    live: tuple[Connection, ...] = ()
