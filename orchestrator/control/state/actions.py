"""What `reconcile` can ask for. `runtime/act/executor.py` carries these out, each in a task of its own."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Any, NamedTuple

from bridges.connection import Connection, Mode, names_of
from bridges.plugin.routing_table import RoutingTable
from orchestrator.control.state.handover import Handover, State
from orchestrator.control.state.orphan import Orphan

End = tuple[Connection, str]  # a connection, and one of its two brokers; here, the hop that leaves that broker
Rounds = tuple[tuple[End, ...], ...]

# On a host. It gets one of these at a time, so no reading of it is older than a change to it.


@dataclass(frozen=True, eq=False)
class Inspect:
    """Reads what runs on the broker's host, and the broker's own config."""

    broker: str
    lock: bool  # takes the host's lock first, or else gives it up
    wake: tuple[Connection, ...] = ()  # down, and perhaps left by a crash in the state of dialling only on demand


class Unloading(NamedTuple):
    file: tuple[Connection, ...] | None  # what stays in it; None if the broker has none of ours
    peers: Mapping[str, str]  # of our bridges that go, by their names
    reloads: int  # how many it takes to remove them, with the hand-written ones that have left the config
    restarts: bool  # in place of those
    obstacle: str | None  # why neither would do


@dataclass(frozen=True, eq=False)
class Stop:
    """Succeeds only once nothing can flow through them any more."""

    broker: str
    going: tuple[Connection, ...]
    orphans: tuple[Orphan, ...]
    flush_first: tuple[Orphan, ...]  # all that are up, on any host, because one may feed another
    unknown: frozenset[str]  # those that may run as relays, though the driver has not found their config
    unloading: Unloading | None  # None if only relays go
    stranding: frozenset[str] = frozenset()  # those of the going ones whose queue is kept

    @property
    def names(self) -> frozenset[str]:
        return names_of(self.going) | {orphan.name for orphan in self.orphans}


@dataclass(frozen=True, eq=False)
class Start:
    broker: str
    coming: tuple[Connection, ...]
    keep: tuple[Connection, ...]
    connect_now: bool  # the peers are expected to answer, so the bridges need not wait for Mosquitto's next second
    guarded: tuple[Connection, ...] = ()  # the coming ones that work, and whose restart replays retained values
    flowing: tuple[Connection, ...] = ()  # all that may pass those on
    clogged: frozenset[str] = frozenset()  # relays to stop first, for only a new connection gets its window back

    @property
    def bridges(self) -> list[Connection]:
        """The coming ones that go into the broker's file."""
        return [connection for connection in self.coming if connection.mode is not Mode.RELAY]

    @property
    def restarts(self) -> bool:
        return self.bridges[0].mode is Mode.RESTART


# Over MQTT.


@dataclass(frozen=True, eq=False)
class Probe:
    """Succeeds once a message has crossed the connection in each direction."""

    connection: Connection


@dataclass(frozen=True, eq=False)
class Clear:
    """Ends the session that a stopped connection has left on a broker."""

    name: str
    broker: str


@dataclass(frozen=True, eq=False)
class StageDetour:
    """Creates the session of a detour's connection on one of its ends."""

    connection: Connection
    broker: str


@dataclass(frozen=True, eq=False)
class Unsubscribe:
    """Flushes the hops that feed a stranded session, ends its subscriptions and leaves a note. Its queue stays."""

    connection: Connection
    broker: str
    filters: tuple[str, ...]
    rounds: Rounds


@dataclass(frozen=True, eq=False)
class Refetch:
    """Has a relay fetch this end's retained values again, because the other end has restarted and may lack them."""

    connection: Connection
    broker: str


@dataclass(frozen=True, eq=False)
class SetTable:
    """Succeeds once the broker's plugin reports that this table is in force."""

    broker: str
    routing_table: RoutingTable
    largest_packet: int  # in which to send it


@dataclass(frozen=True, eq=False)
class Release:
    """Sends markers along old routes, round by round. Once all have arrived, the routes may go."""

    routes: Mapping[End, frozenset[str]]
    rounds: Rounds


class Repair(IntEnum):
    """What to put right on the other end of a plain connection. Each includes those before it."""

    GONE = 0  # copies of values that the source no longer has
    OVERFLOW = 1  # values that it lacks, if they are too many for a replay
    LACKING = 2  # values that it lacks
    OUTDATED = 3  # values that the source has changed


@dataclass(frozen=True, eq=False)
class CopyRetained:
    """Brings the other end of a connection the retained values that it lacks of the source's."""

    connection: Connection
    source: str
    filters: frozenset[str]  # all that are then up to date
    basis: tuple[Any, ...]  # for as long as this stays the same
    repair: Repair = Repair.OUTDATED
    onward: tuple[Connection, ...] = ()  # those that may pass the copies on, and whose queues they must not fill
    pending: frozenset[End] = frozenset()  # the hops that have a copy of their own to come

    def within(self, connection: Connection) -> "CopyRetained":
        """A filter that has left the connection is no longer up to date when it returns."""
        return replace(self, filters=self.filters.intersection(connection.leaving(self.source)))


@dataclass(frozen=True, eq=False)
class FillRetained(CopyRetained):
    """Over a plain connection, by comparing the values."""


@dataclass(frozen=True, eq=False, kw_only=True)
class CopyClocked(CopyRetained):
    """Over a routed connection, by the plugin's clocks."""

    due: frozenset[str]  # those of the filters that are not up to date yet
    senders: Mapping[str, frozenset[str]]  # what leaves each broker; any of them may have deleted a value
    unasked: frozenset[str] = frozenset()  # those of them that are out of reach, and may know of a deletion


# The steps of a handover. If one that is `required` fails, the handover is given up and the old route stays.


@dataclass(frozen=True, eq=False)
class HandoverStep:
    handover: Handover
    leads_to: State = field(default=State.ENDED, kw_only=True)  # as the table in `handover/steps.py` says


@dataclass(frozen=True, eq=False)
class Check(HandoverStep):
    """Asks each owner whether it could run its future connections, and begins to watch the retained values."""

    futures: Mapping[str, tuple[tuple[Connection, ...], ...]]  # by owner, each set that it will run
    flowing: tuple[Connection, ...] | None  # None if retained values are not to be guarded
    untried: tuple[Connection, ...] = ()  # new ones on links that nothing shows to work; their login is tried first
    uncopied: tuple[CopyRetained, ...] = ()  # where a broker may lack a value that it has not deleted


@dataclass(frozen=True, eq=False)
class Stage(HandoverStep):
    """Creates the new connections' sessions, which queue from then on."""

    ends: tuple[End, ...]
    required: bool


@dataclass(frozen=True, eq=False)
class Flush(HandoverStep):
    """Sends markers along the old route, round by round, and waits for each to arrive."""

    rounds: Rounds
    required: bool
    unflushed: frozenset[str] = frozenset()  # the old connections that it passes over, and whose queue is to be kept
    onward: tuple[Connection, ...] = ()  # the routes on which to repeat retained values after a stranded queue


@dataclass(frozen=True, eq=False)
class SyncRetained(HandoverStep):
    """Updates retained values that a new connection would otherwise replay over newer ones."""


@dataclass(frozen=True, eq=False)
class Finish(HandoverStep):
    """Restores retained values that a replay has overtaken, and ends the watch."""

    live: tuple[Connection, ...] | None  # None if the handover was not completed


HostAction = Inspect | Stop | Start
SessionAction = StageDetour | Unsubscribe | Refetch  # these connect under the client id of a connection
Action = HostAction | HandoverStep | SessionAction | Probe | Clear | SetTable | Release | CopyRetained
