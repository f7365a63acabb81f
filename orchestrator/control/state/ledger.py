"""What we intend for each connection. It is saved before any step that it announces, so a crash loses no intent.

It is not evidence. What runs is read from the brokers and their hosts, and `adoption.py` corrects the ledger by that.
"""

from collections.abc import Collection, Container, Iterable, Iterator
from dataclasses import dataclass, replace
from enum import StrEnum
from functools import cached_property

from bridges.connection import Connection


class Phase(StrEnum):
    DETOUR = "standby"  # its sessions queue for a detour, which is taken only if an outage lasts
    ARRIVING = "arriving"  # its sessions may be queueing, but nothing flows
    LIVE = "live"
    LEAVING = "leaving"  # still flows, and may yet stay
    STOPPING = "stopping"  # may or may not flow
    STRANDED = "stranded"  # stopped with messages still queued, which `stranding.py` delivers later
    GONE = "gone"  # only its sessions are left


MAY_FLOW = (Phase.LIVE, Phase.LEAVING, Phase.STOPPING)
UNDER_WAY = (Phase.ARRIVING, Phase.LEAVING, Phase.STOPPING)


@dataclass(frozen=True)
class Entry:
    connection: Connection
    phase: Phase
    cleared: frozenset[str] = frozenset()  # the ends of a gone connection whose session has been removed
    adopted: bool = False  # found on a host, and in no plan so far; it is never started, and gets no credentials
    takes_over: bool = False  # it is arriving in place of hand-written bridges, so nothing else may hold what it queues
    unflushed: bool = False  # it is stopped with its queue still in it, so that queue must be kept
    held: frozenset[tuple[str, str]] = frozenset()  # by source and filter, what a routed one carried when it failed


class Ledger:
    """Immutable: each change gives a new ledger. A change that alters nothing gives the same one."""

    def __init__(self, entries: Iterable[Entry] = ()) -> None:
        self._entries = dict(sorted({entry.connection.name: entry for entry in entries}.items()))
        self._having: dict[tuple[Phase, ...], tuple[Connection, ...]] = {}

    def __iter__(self) -> Iterator[Entry]:
        return iter(self._entries.values())

    def __contains__(self, name: object) -> bool:
        return name in self._entries

    def __getitem__(self, name: str) -> Entry:
        return self._entries[name]

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Ledger) and self._entries == other._entries)

    def phase_of(self, name: str) -> Phase | None:
        entry = self._entries.get(name)
        return entry.phase if entry else None

    def having(self, *phases: Phase) -> tuple[Connection, ...]:
        if phases not in self._having:
            self._having[phases] = tuple(entry.connection for entry in self if entry.phase in phases)
        return self._having[phases]

    def updated(self, entries: Iterable[Entry]) -> "Ledger":
        changed = [entry for entry in entries if self._entries.get(entry.connection.name) != entry]
        return Ledger([*self, *changed]) if changed else self

    def moved(self, connections: Iterable[Connection], phase: Phase) -> "Ledger":
        def move(connection: Connection) -> Entry:
            before = self._entries.get(connection.name) or Entry(connection, phase)
            if phase is before.phase:
                return before
            adopted = before.adopted and phase is not Phase.ARRIVING
            return Entry(connection, phase, frozenset(), adopted, held=before.held)

        return self.updated(map(move, connections))

    def rerouted(self, connections: Iterable[Connection]) -> "Ledger":
        """For routed connections with other filters."""
        return self.updated(
            replace(self._entries[connection.name], connection=connection) for connection in connections
        )

    def without(self, names: Container[str]) -> "Ledger":
        return Ledger(entry for name, entry in self._entries.items() if name not in names) if names else self

    def uncleared(self) -> list[tuple[Connection, str]]:
        gone = self.having(Phase.GONE)
        return [
            (connection, end)
            for connection in gone
            for end in connection.ends
            if end not in self[connection.name].cleared
        ]

    def cleared(self, ends: Collection[tuple[Connection, str]]) -> "Ledger":
        """A gone connection leaves the ledger once both of its sessions are cleared."""
        if not ends:
            return self
        entries = dict(self._entries)
        for connection, broker in ends:
            entry = entries[connection.name]
            entries[connection.name] = replace(entry, cleared=entry.cleared | {broker})
        return Ledger(entry for entry in entries.values() if len(entry.cleared) < 2)

    @cached_property
    def adopted(self) -> tuple[Connection, ...]:
        return tuple(entry.connection for entry in self if entry.adopted and entry.phase in MAY_FLOW)

    @cached_property
    def stranding(self) -> frozenset[str]:
        """The connections that keep their queue when they are stopped."""
        return frozenset(entry.connection.name for entry in self if entry.unflushed)

    @cached_property
    def stranded(self) -> tuple[Connection, ...]:
        """The connections that are kept only for their queue, and those that are emptying one."""
        emptying = (connection for connection in self.having(*MAY_FLOW) if connection.stranded)
        return *self.having(Phase.STRANDED), *emptying

    @cached_property
    def planned_dials(self) -> frozenset[tuple[str, str]]:
        """The owner and the peer of each connection that a plan of ours has made."""
        return frozenset(entry.connection.ends for entry in self if not entry.adopted and entry.phase is not Phase.GONE)

    @cached_property
    def brokers(self) -> frozenset[str]:
        return frozenset(end for entry in self for end in entry.connection.ends)

    def subscriptions_on(self, broker: str) -> dict[str, int] | None:
        """How many each connection holds there, its probe topic included. None while that is changing."""
        return self._subscriptions.get(broker, {})

    @cached_property
    def _subscriptions(self) -> dict[str, dict[str, int] | None]:
        held: dict[str, dict[str, int] | None] = {broker: {} for broker in self.brokers}
        for name, entry in self._entries.items():
            for end in set(entry.connection.ends) - entry.cleared:
                if entry.phase in (Phase.DETOUR, Phase.STRANDED):
                    continue  # its subscriptions were made as a client, so the broker has logged them
                if entry.phase is not Phase.LIVE:
                    held[end] = None
                elif (counts := held[end]) is not None:
                    counts[name] = entry.connection.subscriptions_on(end)
        return held
