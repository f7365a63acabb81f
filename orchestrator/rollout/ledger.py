"""The record of every connection that may exist on a broker. It is saved before each step that it announces."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from enum import StrEnum
from functools import cached_property

from bridges.connection import Connection


class Phase(StrEnum):
    ARRIVING = "arriving"  # its sessions may be queueing, but nothing flows
    LIVE = "live"
    LEAVING = "leaving"  # still flows, and may yet stay
    STOPPING = "stopping"  # may or may not flow; there is no way back
    GONE = "gone"  # only its sessions are left


MAY_FLOW = (Phase.LIVE, Phase.LEAVING, Phase.STOPPING)
UNDER_WAY = (Phase.ARRIVING, Phase.LEAVING, Phase.STOPPING)


@dataclass(frozen=True)
class Entry:
    connection: Connection
    phase: Phase
    cleared: frozenset[str] = frozenset()  # the ends of a gone connection whose session has been removed


class Ledger:
    """Immutable: each change gives a new ledger."""

    def __init__(self, entries: Iterable[Entry] = ()) -> None:
        self._entries = dict(sorted({entry.connection.name: entry for entry in entries}.items()))

    def __iter__(self) -> Iterator[Entry]:
        return iter(self._entries.values())

    def __contains__(self, name: object) -> bool:
        return name in self._entries

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Ledger) and self._entries == other._entries

    def phase_of(self, connection: Connection) -> Phase | None:
        entry = self._entries.get(connection.name)
        return entry.phase if entry else None

    def having(self, *phases: Phase) -> list[Connection]:
        return [entry.connection for entry in self if entry.phase in phases]

    def moved(self, connections: Iterable[Connection], phase: Phase) -> "Ledger":
        return Ledger([*self, *(Entry(connection, phase) for connection in connections)])

    def cleared(self, ends: Iterable[tuple[Connection, str]]) -> "Ledger":
        """A gone connection leaves the ledger once both of its sessions are cleared."""
        entries = dict(self._entries)
        for connection, broker in ends:
            entry = entries[connection.name]
            entries[connection.name] = replace(entry, cleared=entry.cleared | {broker})
        return Ledger(entry for entry in entries.values() if len(entry.cleared) < 2)

    @cached_property
    def brokers(self) -> frozenset[str]:
        return frozenset(end for entry in self._entries.values() for end in entry.connection.ends)

    def subscriptions_on(self, broker: str) -> dict[str, int]:
        """How many each connection holds there, its probe topic included."""
        entries = self._entries.items()
        return {name: len(e.connection.leaving(broker)) + 1 for name, e in entries if broker in e.connection.ends}
