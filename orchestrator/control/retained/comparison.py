"""What to put right between the two ends of a plain connection, whose values have no clocks."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

from bridges.connection import Connection
from bridges.limits import BrokerLimits
from bridges.mqtt.message import Message
from bridges.topics.trie import FilterTrie
from orchestrator.control.retained.history import Crossings
from orchestrator.control.retained.pacing import carrying, downstream, may_overflow
from orchestrator.control.state.actions import End, FillRetained, Repair
from orchestrator.observe.snapshot import HostState

Digests = Mapping[str, str]  # by topic


def would_retain(limits: BrokerLimits, value: Message) -> bool:
    """For a value that is too large, the broker would cut us off."""
    return limits.retain and value.packet_bytes <= limits.packet and len(value.payload) <= limits.payload


def brings_lacking(repair: Repair, offered: Digests, source: HostState) -> bool:
    return repair >= Repair.LACKING or (repair is Repair.OVERFLOW and may_overflow(len(offered), source))


def may_hold_outdated(connection: Connection) -> bool:
    """Whether a copy has to go with its original: its broker could replay it, and a relay's record shows it."""
    return connection.queues_on_disk and FilterTrie(connection.incoming).overlaps(connection.outgoing)


def hops_to_fill_next(action: FillRetained, offered: Digests, target: HostState) -> Iterator[End]:
    """A large replay has gone on into other queues, which may have had less room than this one."""
    if action.repair >= Repair.LACKING and may_overflow(len(offered), target):
        onward = [other for other in action.onward if other.link != action.connection.link]
        for hops in downstream(action.connection.other_end(action.source), offered, onward):
            yield from (hop for hop in hops if hop not in action.pending)


def routes_to_repeat_on(emptied: Connection, onward: Collection[Connection]) -> list[Connection]:
    """Those by which a stranded queue's values have come late. With the plugin, their clocks have dropped them."""
    return [] if emptied.routed else carrying(emptied.stranded, onward)


@dataclass(frozen=True)
class Comparison:
    connection: Connection
    source: str
    offered: Digests
    held: Digests  # by the other end

    @property
    def target(self) -> str:
        return self.connection.other_end(self.source)

    @cached_property
    def differing(self) -> set[str]:
        return {topic for topic in (*self.offered, *self.held) if self.offered.get(topic) != self.held.get(topic)}

    @cached_property
    def two_way(self) -> set[str]:
        """The differing topics that also cross back, so that either end may have the newer value."""
        returning = FilterTrie(self.connection.leaving(self.target))
        return {topic for topic in self.differing if returning.overlaps([topic])}

    def due(self, repair: Repair, *, lacking: bool) -> set[str]:
        """As far as can be told without a record."""
        changed = self.differing.intersection(self.offered) - self.two_way if repair is Repair.OUTDATED else set()
        return changed | (self.differing.difference(self.held) if lacking else set())

    def corrected(self, due: set[str], repair: Repair, crossed: Crossings, *, is_whole: bool) -> set[str]:
        """With the target's copies that the record shows to be outdated, and without the source's."""
        outdated = self.outdated(self.two_way, crossed)
        due = due | {topic for topic in outdated if (repair is Repair.OUTDATED if topic in self.offered else is_whole)}
        return due - Comparison(self.connection, self.target, self.held, self.offered).outdated(due, crossed)

    def outdated(self, topics: Collection[str], crossed: Crossings) -> set[str]:
        """Those of which the target holds a copy, whose original has changed or gone since."""
        values = ((topic, self.held.get(topic), self.offered.get(topic)) for topic in topics)
        return {topic for topic, held, offered in values if crossed.is_outdated(topic, self.target, held, offered)}

    def overtaken(self, late: Collection[str], crossed: Crossings) -> list[str]:
        """Those on which both ends agree, though the last value that crossed was another."""
        offered, held = self.offered, self.held
        return [topic for topic in late if offered.get(topic) == held.get(topic) != crossed.values[topic].digest]
