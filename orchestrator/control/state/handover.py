"""Old connections that are replaced by new ones. `handover/steps.py` says how."""

from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property

from bridges.connection import Connection, names_of


class State(Enum):
    """How far a handover has come. It is not saved: after a restart, each is ENTERED again."""

    ENTERED = auto()  # the ledger has its old connections as leaving, and its new ones as arriving
    CHECKED = auto()  # their hosts could run the new ones
    STAGED = auto()  # the new ones' sessions queue
    FLUSHED = auto()  # the old ones hold nothing that those lack, and are being stopped
    SWITCHED = auto()  # the old ones are gone, and the new ones are being started
    GIVEN_UP = auto()
    ENDED = auto()


@dataclass(frozen=True, eq=False)
class Handover:
    """Changes that share topics, and so succeed or are given up together."""

    old: tuple[Connection, ...]
    new: tuple[Connection, ...]

    def __hash__(self) -> int:
        return hash(self.names)

    def __eq__(self, other: object) -> bool:
        """By names, because the filters of a routed connection may change meanwhile."""
        return isinstance(other, Handover) and (self.names, self._old_names) == (other.names, other._old_names)

    @cached_property
    def _old_names(self) -> frozenset[str]:
        return names_of(self.old)

    @property
    def connections(self) -> tuple[Connection, ...]:
        return self.old + self.new

    @cached_property
    def names(self) -> frozenset[str]:
        return names_of(self.connections)

    @cached_property
    def ends(self) -> frozenset[str]:
        return frozenset(end for connection in self.connections for end in connection.ends)

    @cached_property
    def filters(self) -> frozenset[str]:
        """Those in its connections' configs, which no other handover may touch meanwhile."""
        return frozenset().union(*(connection.as_configured().filters for connection in self.connections))
