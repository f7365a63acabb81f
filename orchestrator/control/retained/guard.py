"""Keeping retained values from going backwards while plain connections are replaced or restarted.

A bridge replays its brokers' retained values whenever it connects. So a broker that is behind is brought up to
date before a new connection starts, and a value that a replay overtakes on the way is put back afterwards.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import NamedTuple

from bridges.connection import Connection, Protocol, filters_of
from bridges.limits import BrokerLimits
from bridges.mqtt.message import Message, digest
from bridges.topics.trie import FilterTrie, merge_overlapping
from orchestrator.control.retained.comparison import Comparison, Digests, would_retain
from orchestrator.control.retained.history import Crossings, History, Paths, authorities
from orchestrator.control.retained.interest import covering
from orchestrator.control.retained.pacing import may_overflow
from orchestrator.control.state.actions import CopyRetained, Repair
from orchestrator.control.state.handover import Handover
from orchestrator.observe.snapshot import HostState, Observed

_FILTERS_WATCHED = 200
Latest = Mapping[str, Mapping[str, Message]]  # by topic and broker


class Correction(NamedTuple):
    broker: str
    message: Message
    replaced: Message | None  # it is void once the broker has had another


class Guard:
    """What the brokers have shown during one change. `before` is all that flowed when it began."""

    def __init__(self, before: Collection[Connection], change: Handover, uncopied: Collection[CopyRetained]) -> None:
        self.before, self.new, self._uncopied = before, change.new, uncopied
        carried = FilterTrie(filters_of(before))
        changing = [topic_filter for topic_filter in filters_of(change.connections) if carried.overlaps([topic_filter])]
        self.hulls = merge_overlapping(sorted(changing)).keys()
        self.changing = [connection for connection in change.connections if carried.overlaps(connection.filters)]
        self.histories: dict[str, History] = defaultdict(History)
        self.watched: dict[str, BrokerLimits] = {}  # the brokers whose stored values have all been read
        self.stale: dict[tuple[str, str], Message] = {}  # by topic and broker
        self.authority: dict[str, str] = {}  # by topic, a broker that holds its newest value
        self.touched: set[str] = set()  # the topics on which we have published
        self.is_replaying = False
        self._expiring: dict[tuple[str, str], tuple[Message, float]] = {}  # by topic and broker, with when it expires

    def filters_to_watch(self, retained: Collection[set[str] | None]) -> Collection[str]:
        """Given the topics under the hulls on each end that changes; None where they are too many to list."""
        if None in retained:
            return self.hulls
        return merge_overlapping(covering(set().union(*filter(None, retained)), self.hulls, _FILTERS_WATCHED)).keys()

    def on_value(self, broker: str, message: Message, now: float) -> None:
        history = self.histories[message.topic]
        if message.expiry:
            self._expiring[message.topic, broker] = message, now + message.expiry
        elif not self.is_replaying:
            self._expiring.pop((message.topic, broker), None)
        if broker in self.watched:
            history.seen(broker, message, may_be_replay=self.is_replaying or message.topic in self.touched)
        else:
            history.found(broker, message)

    # Before the new connections start.

    def may_hold_expired(self, connection: Connection, observed: Observed) -> bool:
        """MQTT 3.1.1 carries no expiry, so a copy outlives its original."""
        is_old = connection.protocol is Protocol.V311_DURABLE
        return is_old and self._is_compared(connection) and observed.is_reported_up(connection)

    def unmatched(self, connection: Connection, source: str) -> Comparison:
        """Of the values that only the other end holds, and that a new connection would replay."""
        offered, held = (
            self._digests(end, connection.leaving(source)) for end in (source, connection.other_end(source))
        )
        replaying = Paths(self.new)
        copies = {topic: held[topic] for topic in held.keys() - offered.keys() if replaying.hops(topic)}
        return Comparison(connection, source, {}, copies)

    def expired(self, unmatched: Comparison, crossed: Crossings) -> list[str]:
        """Those of them whose original is gone."""
        replaying = Paths(self.new)
        return [
            topic
            for topic in unmatched.outdated(unmatched.held, crossed)
            if any(
                start != unmatched.source and self.histories[topic].value(start) for start, _ in replaying.hops(topic)
            )
        ]

    def find_stale(self, observed: Observed, overflowing: Mapping[str, Collection[str]]) -> None:
        """Finds the values that a new connection would replay, and that a broker which hears everybody has outlived."""
        everybody, working = Paths(self.before), Paths(filter(observed.is_reported_up, self.before))
        away = {end for connection in self.before for end in connection.ends} - self.watched.keys()
        replaying, may_be_lacking = Paths(self.new), FilterTrie(self._incomplete(observed, overflowing))
        for topic, history in self.histories.items():
            if informed := authorities(topic, everybody, working, away):
                self.authority[topic] = authority = informed[0]
                if not history.value(authority) and may_be_lacking.overlaps([topic]):
                    continue
                for broker in sorted({source for source, _ in replaying.hops(topic)}.difference(informed)):
                    # Where the route is new to the broker, no value elsewhere means only that: not a deletion.
                    comparable = history.value(authority) or broker in everybody.heard(topic)
                    is_different = history.value(broker) not in (b"", history.value(authority))
                    if comparable and is_different and self._can_cross(history.latest[broker]):
                        self.stale[topic, broker] = history.latest[broker]

    def is_cut(self, connection: Connection, observed: Observed) -> bool:
        return self._is_compared(connection) and not observed.is_reported_up(connection)

    def differing(self, connection: Connection) -> Latest:
        """What each broker holds of the topics on which the connection's ends differ."""
        on_owner, on_peer = (self._digests(end, connection.filters).items() for end in connection.ends)
        return {topic: dict(self.histories[topic].latest) for topic, _ in sorted(on_owner ^ on_peer)}

    def find_stuck(self, differing: Latest, crossed: Crossings) -> None:
        """Finds the values that a newer one would have replaced, if it were not stuck in a link that is down."""
        connection, carried = crossed.connection, Paths([crossed.connection])
        for topic, latest in differing.items():
            digests = {broker: digest(message.payload) for broker, message in latest.items() if message.payload}
            newer = crossed.newer_end(topic, {end: digests.get(end) for end in connection.ends})
            if newer and (newer, older := connection.other_end(newer)) in carried.hops(topic):
                self.authority[topic] = newer
                # Those that hear the newer end agree with it, and the others with the older one.
                for broker, message in latest.items():
                    self.stale.pop((topic, broker), None)
                    if digest(message.payload) == digests.get(older) and self._can_cross(message):
                        self.stale[topic, broker] = message

    def crowded(self, broker: str, host: HostState) -> frozenset[str]:
        """The broker's `HostState.crowded`, with the new connections judged afresh."""
        own = {new.name: len(self._digests(broker, new.leaving(broker))) for new in self.new if broker in new.ends}
        return host.crowded.difference(own) | {name for name, values in own.items() if may_overflow(values, host)}

    # Once the old ones have stopped.

    def settle(self) -> None:
        for topic, history in self.histories.items():
            history.settle(self.authority.get(topic))

    def update_for(self, topic: str, broker: str) -> Message | None:
        """The newest value, if the broker still holds its stale one."""
        history, stale = self.histories[topic], self.stale[topic, broker]
        is_behind = history.newest and history.latest[broker] is stale and stale.payload != history.newest.payload
        return history.newest if is_behind else None

    # Once the new ones run.

    def eventful(self) -> list[str]:
        return [topic for topic, history in self.histories.items() if history.eventful]

    def overtaken(self, newest: Mapping[str, Message | None], paths: Paths) -> dict[str, Correction]:
        """For each topic whose newest value is still the given one, a broker that has gone back from it."""
        found: dict[str, Correction] = {}
        for topic, message in newest.items():
            history = self.histories[topic]
            for broker in filter(self.watched.__contains__, history.behind(paths.heard(topic))):
                if message and message is history.newest:
                    found.setdefault(topic, Correction(broker, message, history.latest.get(broker)))
        return found

    def lost_expiries(self, now: float) -> dict[str, Correction]:
        """A copy that has come home over MQTT 3.1.1 has replaced its original, and would never expire."""
        found = {}
        for (topic, broker), (original, expires_at) in self._expiring.items():
            latest = self.histories[topic].latest[broker]
            if latest.payload == original.payload and not latest.expiry:
                found[topic] = Correction(broker, original.expiring_in(max(1, math.ceil(expires_at - now))), latest)
        return found

    def cut_off(self, connections: Iterable[Connection]) -> Mapping[str, set[str]]:
        """By broker, the topics of which it holds a copy from a broker that it does not hear by these connections."""
        before, after, found = Paths(self.before), Paths(connections), defaultdict(set)
        for topic, history in self.histories.items():
            for broker, sources in before.heard(topic).items():
                lost = sources.difference(after.heard(topic).get(broker, [broker]))
                if (value := history.value(broker)) and any(history.value(other) == value for other in lost):
                    found[broker].add(topic)
        return found

    def _incomplete(self, observed: Observed, overflowing: Mapping[str, Collection[str]]) -> Iterator[str]:
        """The filters under which a broker may lack a value that nobody has deleted."""
        for copy in self._uncopied:
            if copy.repair >= Repair.LACKING or may_overflow(len(self.histories), observed.host(copy.source)):
                yield from copy.filters
        for connection in self.before:
            for source in connection.ends:
                if connection.name in overflowing.get(source, ()):
                    yield from connection.leaving(source)

    def _can_cross(self, value: Message) -> bool:
        """A value that some broker refuses may be the newest, though one that hears everybody has another."""
        return all(would_retain(limits, value) for limits in self.watched.values())

    def _is_compared(self, connection: Connection) -> bool:
        return connection in self.before and self.watched.keys() >= set(connection.ends)

    def _digests(self, broker: str, filters: Iterable[str]) -> Digests:
        wanted = FilterTrie(filters)
        values = ((topic, history.value(broker)) for topic, history in self.histories.items())
        return {topic: digest(value) for topic, value in values if value and wanted.overlaps([topic])}
