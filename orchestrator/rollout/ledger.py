"""The record of every connection that may exist on a broker. It is saved before each step that it announces."""

from collections.abc import Container, Iterable, Iterator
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
    armed: bool = False  # its owner has been reloaded, and will discard its queue when it next goes down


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
        armed = self.armed if phase in MAY_FLOW else ()
        return Ledger([*self, *(Entry(each, phase, armed=each.name in armed) for each in connections)])

    def with_armed(self, names: Container[str]) -> "Ledger":
        return Ledger(replace(entry, armed=entry.connection.name in names) for entry in self)

    @cached_property
    def armed(self) -> frozenset[str]:
        return frozenset(name for name, entry in self._entries.items() if entry.armed)

    def uncleared(self) -> list[tuple[Connection, str]]:
        gone = (entry for entry in self if entry.phase is Phase.GONE)
        return [(entry.connection, end) for entry in gone for end in entry.connection.ends if end not in entry.cleared]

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

    def subscriptions_on(self, broker: str) -> dict[str, int] | None:
        """How many each connection holds there, its probe topic included. None while that is changing."""
        return self._subscriptions.get(broker, {})

    @cached_property
    def _subscriptions(self) -> dict[str, dict[str, int] | None]:
        held: dict[str, dict[str, int] | None] = {broker: {} for broker in self.brokers}
        for name, entry in self._entries.items():
            for end in set(entry.connection.ends) - entry.cleared:
                if entry.phase is not Phase.LIVE:
                    held[end] = None
                elif (counts := held[end]) is not None:
                    counts[name] = len(entry.connection.leaving(end)) + 1
        return held
