"""One broker's subscriptions, rebuilt from its log and checked against its counts. No I/O."""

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


class TableState(StrEnum):
    VERIFIED = "verified"  # the table explains the broker's counts
    UNCERTAIN = "uncertain"  # it would, with some of its doubtful entries
    INCOMPLETE = "incomplete"  # the broker has subscriptions that it lacks, or cannot be asked


_BY_DOUBT = tuple(TableState)


class Counts(NamedTuple):
    plain: int
    shared: int


@dataclass(slots=True)
class _Session:
    filters: dict[str, bool] = field(default_factory=dict)  # whether each is certain
    persistent: bool | None = None  # MQTT 5 does not log it
    address: str | None = None
    online: bool = True
    taken_over: bool = False  # on 2.0 the old connection's end may be logged after the new one's start


class Table:
    def __init__(self) -> None:
        self._sessions: dict[str, _Session] = {}
        self._tally = {certain: [0, 0] for certain in (True, False)}  # plain and shared entries
        self._gapless = False  # no line has been missed since the table was last known to be whole
        self._touched: set[str] | None = None
        self.edition = 0  # grows with each change of an entry

    def __contains__(self, client: object) -> bool:
        return client in self._sessions

    def __len__(self) -> int:
        return sum(map(sum, self._tally.values()))

    def __iter__(self) -> Iterator[Subscription]:
        return ((client, each) for client, session in self._sessions.items() for each in session.filters)

    def clients(self) -> Iterable[str]:
        return self._sessions.keys()

    def apply(self, event: loglines.Event) -> list[Subscription]:
        """Returns the subscriptions that the event may have made."""
        match event:
            case loglines.Subscribed():
                known = [reading for reading in event.readings if reading[0] in self._sessions]
                readings = known or list(event.readings)
                for client, topic_filter in readings:
                    certain = len(readings) == 1 and not event.cut
                    self._put(client, topic_filter, certain or self._holds(client, topic_filter) is True)
                return readings
            case loglines.Unsubscribed():
                self._unsubscribed(event)
            case loglines.Connected():
                self._connected(event)
            case loglines.Disconnected():
                self._disconnected(event)
            case loglines.TakenOver() if event.client in self._sessions:
                self._sessions[event.client].taken_over = True
            case loglines.Expired():
                self._end(event.client)
        return []

    def lose_track(self) -> None:
        """Lines were missed, so anything may have happened."""
        self._gapless = False
        for client, session in list(self._sessions.items()):
            session.persistent, session.address, session.online = None, None, False
            if client.startswith(ID_PREFIX) or not session.filters:
                self._end(client)
            else:
                self._doubt(client)

    def audit(self, counts: Counts) -> TableState:
        """Compares with the broker's counts of this very moment, and settles the doubts that they decide."""
        certain = Counts(*self._tally[True])
        if counts.plain < certain.plain or counts.shared < certain.shared:
            # Some session ended without a line, as one with a will delay does.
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
        # With a gap, a doubtful entry that is gone could be standing in for one that was never seen.
        if count != certain and not (self._gapless and count == certain + doubtful):
            return TableState.UNCERTAIN
        for client, each in list(self) if doubtful else ():
            if self._holds(client, each) is False and _is_shared(each) == shared:
                self._put(client, each, True if count > certain else None)
                self._forget_if_idle(client)
        return TableState.VERIFIED

    def expect_dump(self) -> None:
        self._touched = set()

    def adopt(self, dump: Dump | None, *, any_shared: bool) -> None:
        """Takes a dump's word for each client, except for those that were active since `expect_dump`."""
        touched, self._touched = self._touched or set(), None
        if dump is None:
            return
        for client, each in list(self):
            if client not in touched and (client == UNKNOWN_CLIENT or not _is_shared(each)):
                self._put(client, each, None)
        for client, each in dump.subscriptions:
            if client not in touched:
                self._put(client, each, True)
            elif self._holds(client, each) is None and not client.startswith(ID_PREFIX):
                self._put(client, each, False)
        self._adopt_shared(dump.shared if any_shared else (), touched)
        for client in list(self._sessions):
            self._forget_if_idle(client)
        self._gapless = True

    def _adopt_shared(self, filters: Iterable[str], touched: set[str]) -> None:
        known = set()
        for client, each in list(self):
            if _is_shared(each) and (self._holds(client, each) or client in touched):
                known.add(split_shared(each)[1])
            elif _is_shared(each):
                self._put(client, each, None)
        for topic_filter in set(filters) - known:
            self._put(UNKNOWN_CLIENT, f"$share/{UNKNOWN_GROUP}/{topic_filter}", False)
            self._sessions[UNKNOWN_CLIENT].online = False

    def _unsubscribed(self, event: loglines.Unsubscribed) -> None:
        for client, _ in event.readings:
            self._touch(client)
        held = [reading for reading in event.readings if self._holds(*reading) is not None]
        for client, topic_filter in held:
            self._put(client, topic_filter, None if len(held) == 1 and not event.cut else False)

    def _connected(self, event: loglines.Connected) -> None:
        if len(event.clients) > 1:
            for client in event.clients:
                self._doubt(client)
                self._session(client).persistent = None
                self._session(client).address = event.address
            return
        client = event.clients[0]
        old = self._session(client)
        if event.clean or old.persistent is False:
            self._end(client)
        elif old.persistent is None and old.online:
            self._doubt(client)
        session = self._session(client)
        session.address, session.online, session.taken_over = event.address, True, old.taken_over
        session.persistent = None if event.mqtt5 else not event.clean
        if client.startswith(ID_PREFIX):
            session.persistent = bool(NAME.fullmatch(client)) and not event.clean

    def _disconnected(self, event: loglines.Disconnected) -> None:
        clients = [client for client in event.clients if client in self._sessions]
        for client in event.clients:
            self._touch(client)
        for client in clients:
            session = self._sessions[client]
            if event.address and session.address and event.address != session.address:
                continue  # another connection that gave this id
            plain = len(clients) == 1 and not session.taken_over and not (event.refused and not event.address)
            session.online, session.taken_over = False, False
            if session.persistent is False and plain:
                self._end(client)
            elif not session.persistent:
                self._doubt(client)
            self._forget_if_idle(client)

    def _holds(self, client: str, topic_filter: str) -> bool | None:
        session = self._sessions.get(client)
        return session.filters.get(topic_filter) if session else None

    def _session(self, client: str) -> _Session:
        self._touch(client)
        return self._sessions.setdefault(client, _Session())

    def _touch(self, client: str) -> None:
        if self._touched is not None:
            self._touched.add(client)

    def _put(self, client: str, topic_filter: str, certain: bool | None) -> None:
        """Sets an entry; None removes it."""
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

    def _forget_if_idle(self, client: str) -> None:
        session = self._sessions.get(client)
        if session and not session.filters and not (session.online and session.address):
            del self._sessions[client]


def _is_shared(topic_filter: str) -> bool:
    return topic_filter.startswith("$share/")
