"""Which retained value of a topic is the newest, judged by what brokers and relays show."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

from bridges.connection import Connection
from bridges.mosquitto.relay_record import Passed
from bridges.mqtt.message import Message
from bridges.topics.trie import FilterTrie

Hop = tuple[str, str]


class Paths:
    """Who hears whom on a topic, over a set of connections."""

    def __init__(self, connections: Iterable[Connection]) -> None:
        self._hops: dict[str, set[Hop]] = defaultdict(set)
        for connection in connections:
            for source in connection.ends:
                for topic_filter in connection.leaving(source):
                    self._hops[topic_filter].add((source, connection.other_end(source)))
        self._trie = FilterTrie(self._hops)
        self._heard: dict[frozenset[Hop], dict[str, set[str]]] = {}

    def hops(self, topic: str) -> frozenset[Hop]:
        return frozenset().union(*map(self._hops.__getitem__, self._trie.overlapping(topic)))

    def heard(self, topic: str) -> Mapping[str, set[str]]:
        """For each broker on the topic's route, the brokers whose messages reach it, itself included."""
        if (hops := self.hops(topic)) not in self._heard:
            sources = defaultdict(list)
            for source, target in hops:
                sources[target].append(source)
            self._heard[hops] = {broker: _reach(broker, sources) for hop in sorted(hops) for broker in hop}
        return self._heard[hops]


def _reach(start: str, following: Mapping[str, list[str]]) -> set[str]:
    reached, queue = {start}, [start]
    for broker in queue:
        queue += (fresh := [neighbour for neighbour in following.get(broker, ()) if neighbour not in reached])
        reached.update(fresh)
    return reached


class History:
    """One topic. An empty payload is a deletion, and stands for no value."""

    def __init__(self) -> None:
        self.latest: dict[str, Message] = {}
        self.newest: Message | None = None  # known from `settle` on, if at all
        self.eventful = False
        self._copies: dict[bytes, Counter[str]] = defaultdict(Counter)
        self._sightings: list[tuple[str, Message, int]] = []
        self._settled = False

    def value(self, broker: str) -> bytes:
        return self.latest[broker].payload if broker in self.latest else b""

    def found(self, broker: str, message: Message) -> None:
        self.latest[broker] = message
        self._copies[message.payload][broker] = 1

    def seen(self, broker: str, message: Message, *, may_be_replay: bool) -> None:
        """A value can recur, so a copy is new if no other broker has had as many. A replay is never a first."""
        copies = self._copies[message.payload]
        is_new = not copies if may_be_replay else copies[broker] >= max(copies.values(), default=0)
        copies[broker] += 1
        self.latest[broker], self.eventful = message, True
        if not self._settled:
            self._sightings.append((broker, message, copies[broker]))
        elif is_new:
            self.newest = message

    def settle(self, authority: str | None) -> None:
        """For when the old route has stopped. What the broker that heard everybody has missed came too late for it."""
        missed = [
            message
            for broker, message, number in self._sightings
            if self.latest[broker] is message and (not authority or number > self._copies[message.payload][authority])
        ]
        self.newest = missed[-1] if missed else self.latest.get(authority or "")
        self._settled, self._sightings = True, []

    def behind(self, heard: Mapping[str, Collection[str]]) -> list[str]:
        """The brokers that have had the newest value, or hear one that has, and hold another."""
        if self.newest is None:
            return []
        have_had = self._copies[self.newest.payload].keys()
        informed = {broker for broker, sources in heard.items() if have_had & set(sources)}
        return sorted(broker for broker in informed if self.value(broker) != self.newest.payload)


class Crossings(NamedTuple):
    """The last value of each topic that has passed a relay. Values are given by their digest, and None is no value."""

    connection: Connection
    values: Mapping[str, Passed]
    kept: Collection[str]  # the ends that have run for as long as the relay, and so cannot have lost a value

    def sender(self, topic: str) -> str:
        return self.connection.owner if self.values[topic].from_owner else self.connection.peer

    def sent_by(self, source: str, filters: Iterable[str]) -> list[str]:
        wanted = FilterTrie(filters)
        return [topic for topic in self.values if self.sender(topic) == source and wanted.overlaps([topic])]

    def is_outdated(self, topic: str, broker: str, own: str | None, other: str | None) -> bool:
        """Whether the broker's value is a copy of one that the other end has since changed, deleted or let expire."""
        passed, origin = self.values.get(topic), self.connection.other_end(broker)
        is_copy = passed is not None and passed.digest == own and self.sender(topic) == origin
        return is_copy and own != other and (other is not None or origin in self.kept)

    def newer_end(self, topic: str, values: Mapping[str, str | None]) -> str | None:
        """For two ends that differ while their link is down: the one that has changed since they last agreed."""
        if (passed := self.values.get(topic)) is None:
            return None
        sender = self.sender(topic)
        receiver = self.connection.other_end(sender)
        if not passed.has_arrived or values[receiver] == passed.digest:
            newer = sender
        elif values[sender] == passed.digest:
            newer = receiver
        else:
            return None
        return newer if values[newer] is not None or newer in self.kept else None


def authorities(topic: str, everybody: Paths, working: Paths, away: Collection[str]) -> list[str]:
    """The brokers that hear every other on the topic's route, and so hold its newest value."""
    present = everybody.heard(topic).keys() - away
    return [broker for broker, sources in working.heard(topic).items() if sources >= present and broker not in away]
