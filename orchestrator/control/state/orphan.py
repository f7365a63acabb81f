"""A connection of ours that the brokers show, but that neither the ledger nor any host accounts for.

It comes from lost state, or from another daemon. Its name gives its ends, but not its topics.
"""

from enum import Enum, auto
from typing import NamedTuple

from orchestrator.observe.snapshot import Observed


class OrphanKind(Enum):
    RELAY = auto()  # a relay that is connected to its owner, though the driver has not found its config
    BRIDGE = auto()  # its owner has it loaded, though it is not in our file
    UNKNOWN = auto()  # its owner cannot be asked
    LEFTOVER = auto()  # it does not run; only its sessions are left


class Orphan(NamedTuple):
    name: str
    owner: str
    peer: str
    kind: OrphanKind
    shown_by: tuple[str, ...]
    up: bool  # at both ends

    def possible_ends(self, observed: Observed) -> list[str]:
        """An end that the fleet file does not name may be any broker out of reach, under a new name."""
        ends = {self.owner, self.peer}
        if not ends <= observed.brokers.keys():
            ends.update(self.shown_by, (name for name, broker in observed.brokers.items() if not broker.connected))
        return sorted(ends)

    @property
    def may_flow(self) -> bool:
        return self.kind is not OrphanKind.LEFTOVER
