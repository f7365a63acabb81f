"""One broker's subscriptions, rebuilt from its log and checked against its counts. No I/O.

An entry is certain or doubtful. A line that can be read in several ways adds doubtful entries and removes none. They
go once the broker's counts or a dump show that they are not real.

A session is kept only while it has an entry, or while its client is known to be connected. So whenever the table is
verified, it has at most one session that the broker does not: that of UNKNOWN_CLIENT. Of clients that may or may not
be connected it keeps only the ids, and at most MOST_UNTRACKED_IDS of them.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple

from bridges.connection import ID_PREFIX, NAME
from bridges.mosquitto import loglines
from bridges.mosquitto.dump import Dump
from bridges.topics.filters import split_shared

Subscription = tuple[str, str]  # client id, filter
# A dump shows that a filter has shared subscribers, but not who they are. No real client has this id.
UNKNOWN_CLIENT = ""
UNKNOWN_GROUP = "?"
MOST_UNTRACKED_IDS = 5_000


class TableState(StrEnum):
    VERIFIED = "verified"  # the certain entries add up to the broker's counts
    UNCERTAIN = "uncertain"  # the counts do not show which entries are real
    INCOMPLETE = "incomplete"  # the broker has subscriptions that the table lacks, or cannot be asked


_BY_DOUBT = tuple(TableState)


class Counts(NamedTuple):
    plain: int
    shared: int


@dataclass(slots=True)
class _Session:
    filters: dict[str, bool] = field(default_factory=dict)  # True for a certain entry, False for a doubtful one
    persistent: bool | None = None  # None if unknown; the log does not show it for MQTT 5
    address: str | None = None
    online: bool = True
    taken_over: bool = False  # 2.0 may log the end of the old connection after the start of the new one


class Table:
    def __init__(self) -> None:
        self._sessions: dict[str, _Session] = {}
        self._tally = {certain: [0, 0] for certain in (True, False)}  # how many plain and shared entries
        self._gapless = False  # no subscription has been missed since the table was last verified
        self._touched: set[str] | None = None  # clients that were active while a dump was being taken
        self._long_ids: set[str] = set()  # the sessions that a cut line can be about
        # Clients that may be connected without a session here. None once there are too many: then any id may be.
        self._untracked: set[str] | None = set()
        self._logs_addresses: bool | None = None  # whether disconnects have 2.1's wording; None until one shows it
        self.edition = 0  # grows with each change of an entry

    def __contains__(self, client: object) -> bool:
        return client in self._sessions

    def __len__(self) -> int:
        return sum(self._tally[True]) + sum(self._tally[False])

    def __iter__(self) -> Iterator[Subscription]:
        return (
            (client, topic_filter) for client, session in self._sessions.items() for topic_filter in session.filters
        )

    def clients(self) -> Iterable[str]:
        return self._sessions.keys()

    def filters_of(self, client: str) -> Iterable[str]:
        return self._sessions[client].filters.keys()

    def count_of(self, client: str) -> int:
        return len(self._sessions[client].filters) if client in self._sessions else 0

    def apply(self, event: loglines.Event) -> list[Subscription]:
        """Returns the subscriptions that the event may have made."""
        match event:
            case loglines.Subscribed():
                return self._subscribed(event)
            case loglines.Unsubscribed():
                self._unsubscribed(event)
            case loglines.Connected():
                self._connected(event)
            case loglines.Disconnected():
                self._disconnected(event)
            case loglines.Ambiguous():
                self._ambiguous(event)
            case loglines.TakenOver():
                self._session(event.client).taken_over = True
            case loglines.Expired():
                self._end(event.client)
        return []

    def lose_track(self) -> None:
        """Call this when log lines were missed. Every entry becomes doubtful."""
        self._gapless, self._logs_addresses = False, None
        for client, session in list(self._sessions.items()):
            session.persistent, session.address, session.online = None, None, False
            if client.startswith(ID_PREFIX) or not session.filters:
                self._end(client)
            else:
                self._doubt(client)

    def audit(self, counts: Counts) -> TableState:
        """Confirms or removes doubtful entries where the counts allow. No line may have been applied since them."""
        certain = Counts(*self._tally[True])
        if counts.plain < certain.plain or counts.shared < certain.shared:
            # A session has ended without a log line. On 2.0, one with a will delay does that.
            for client, session in self._sessions.items():
                if not session.online:
                    self._doubt(client)
        states = {self._audit_kind(shared, count) for shared, count in enumerate(counts)}
        worst = max(states, key=_BY_DOUBT.index)
        self._gapless = worst is TableState.VERIFIED or (self._gapless and worst is TableState.UNCERTAIN)
        return worst

    def _audit_kind(self, shared: int, count: int) -> TableState:
        certain, doubtful = self._tally[True][shared], self._tally[False][shared]
        if count > certain + doubtful:
            return TableState.INCOMPLETE
        # After a gap, equal counts confirm nothing: one subscription may have gone, and another come unseen.
        if count != certain and not (self._gapless and count == certain + doubtful):
            return TableState.UNCERTAIN
        for client, subscription in list(self) if doubtful else ():
            if self._holds(client, subscription) is False and _is_shared(subscription) == shared:
                self._put(client, subscription, True if count > certain else None)
                self._forget_if_idle(client)
        return TableState.VERIFIED

    def expect_dump(self) -> None:
        self._touched = set()

    def adopt(self, dump: Dump | None, *, any_shared: bool) -> None:
        """Replaces the entries with the dump's. A client that was active since `expect_dump` keeps its newer ones."""
        touched, self._touched = self._touched or set(), None
        if dump is None:
            return
        for client, subscription in list(self):
            if client not in touched and (client == UNKNOWN_CLIENT or not _is_shared(subscription)):
                self._put(client, subscription, None)
        for client, subscription in dump.subscriptions:
            if client not in touched:
                self._put(client, subscription, True)
            elif self._holds(client, subscription) is None and not client.startswith(ID_PREFIX):
                self._put(client, subscription, False)
        self._adopt_shared(dump.shared if any_shared else (), touched)
        for client in list(self._sessions):
            self._forget_if_idle(client)
        self._gapless = True

    def _adopt_shared(self, filters: Iterable[str], touched: set[str]) -> None:
        known = set()
        for client, subscription in list(self):
            if _is_shared(subscription) and (self._holds(client, subscription) or client in touched):
                known.add(split_shared(subscription)[1])
            elif _is_shared(subscription):
                self._put(client, subscription, None)
        for topic_filter in set(filters) - known:
            self._put(UNKNOWN_CLIENT, f"$share/{UNKNOWN_GROUP}/{topic_filter}", False)
            self._sessions[UNKNOWN_CLIENT].online = False

    def _subscribed(self, event: loglines.Subscribed) -> list[Subscription]:
        if event.cut:
            self._gapless = False  # the real client id or filter may be in the part that was cut off
        readings = self._possible(event.readings)
        certain = len(readings) == 1 and not event.cut
        for client, topic_filter in readings:
            if not certain and client not in self._sessions:
                self._session(client).online = False
            self._put(client, topic_filter, certain or self._holds(client, topic_filter) is True)
        return readings

    def _unsubscribed(self, event: loglines.Unsubscribed) -> None:
        for client, _ in event.readings:
            self._touch(client)
        # Mosquitto also logs an unsubscribe from a filter that the client never had, so any reading may be the one.
        readings = self._possible(event.readings)
        for client, topic_filter in readings:
            if self._holds(client, topic_filter) is not None:
                self._put(client, topic_filter, None if len(readings) == 1 and not event.cut else False)
                self._forget_if_idle(client)

    def _possible(self, readings: tuple[Subscription, ...]) -> list[Subscription]:
        """The readings whose client may be connected. If there is none, the client is older than the table."""
        return [reading for reading in readings if self._may_be_connected(reading[0])] or list(readings)

    def _may_be_connected(self, client: str) -> bool:
        return client in self._sessions or self._untracked is None or client in self._untracked or _is_long(client)

    def _ambiguous(self, event: loglines.Ambiguous) -> None:
        """Opens no session, because no later line would close those of the wrong readings."""
        clients = list(event.clients)
        if event.long_id_start:
            clients += [client for client in self._long_ids if client.encode().startswith(event.long_id_start)]
        for client in clients:
            self._session(client).persistent = None
            self._may_have_left(client)

    def _connected(self, event: loglines.Connected) -> None:
        client = event.client
        old = self._session(client)
        if event.clean or old.persistent is False:
            self._end(client)
        elif old.persistent is None and (old.online or not old.address):
            self._doubt(client)
        session = self._session(client)
        session.address, session.online, session.taken_over = event.address, True, old.taken_over
        session.persistent = None if event.mqtt5 else not event.clean
        if client.startswith(ID_PREFIX):
            session.persistent = bool(NAME.fullmatch(client)) and not event.clean

    def _disconnected(self, event: loglines.Disconnected) -> None:
        readings = self._who_disconnected(event)
        for client, address in readings:
            self._touch(client)
            session = self._sessions.get(client)
            if not session or (address and session.address and address != session.address):
                continue  # the line is about another connection that gave this id
            if len(readings) > 1 or session.taken_over or (event.refused and not address):
                self._may_have_left(client)
            elif session.persistent is False:
                self._end(client)
            else:
                session.online = False
                if session.persistent is None:
                    self._doubt(client)
                self._forget_if_idle(client)

    def _who_disconnected(self, event: loglines.Disconnected) -> list[tuple[str, str | None]]:
        """Each client id that the line may mean, with its address. Learns from the line which wording is in use."""
        as_2_1, as_2_0 = (event.clients[0], event.address), (event.clients[-1], None)
        if event.address is None:
            self._logs_addresses = False
        elif self._logs_addresses is None and not self._may_be_connected(event.clients[-1]):
            self._logs_addresses = True
        if self._logs_addresses is None:
            return [as_2_1, as_2_0]
        return [as_2_1 if self._logs_addresses else as_2_0]

    def _may_have_left(self, client: str) -> None:
        session = self._sessions[client]
        session.address, session.online, session.taken_over = None, False, False
        if not session.persistent:
            session.persistent = None
            self._doubt(client)
        self._note_untracked(client)
        self._forget_if_idle(client)

    def _note_untracked(self, client: str) -> None:
        if self._untracked is not None:
            self._untracked.add(client)
            if len(self._untracked) > MOST_UNTRACKED_IDS:
                self._untracked = None

    def _holds(self, client: str, topic_filter: str) -> bool | None:
        session = self._sessions.get(client)
        return session.filters.get(topic_filter) if session else None

    def _session(self, client: str) -> _Session:
        self._touch(client)
        if client not in self._sessions:
            self._sessions[client] = _Session()
            if _is_long(client):
                self._long_ids.add(client)
        return self._sessions[client]

    def _touch(self, client: str) -> None:
        if self._touched is not None:
            self._touched.add(client)

    def _put(self, client: str, topic_filter: str, certain: bool | None) -> None:
        """Makes an entry certain or doubtful. None removes it."""
        self.edition += 1
        filters, shared = self._session(client).filters, _is_shared(topic_filter)
        if (before := filters.pop(topic_filter, None)) is not None:
            self._tally[before][shared] -= 1
        if certain is not None:
            filters[topic_filter] = certain
            self._tally[certain][shared] += 1

    def _doubt(self, client: str) -> None:
        for topic_filter in list(self._session(client).filters):
            self._put(client, topic_filter, False)

    def _end(self, client: str) -> None:
        for topic_filter in list(self._session(client).filters):
            self._put(client, topic_filter, None)
        del self._sessions[client]
        self._long_ids.discard(client)

    def _forget_if_idle(self, client: str) -> None:
        session = self._sessions.get(client)
        if session and not session.filters and not (session.online and session.address):
            if session.online:
                self._note_untracked(client)
            self._end(client)


def _is_long(client: str) -> bool:
    return len(client.encode()) >= loglines.LONG_ID_BYTES


def _is_shared(topic_filter: str) -> bool:
    return topic_filter.startswith("$share/")
