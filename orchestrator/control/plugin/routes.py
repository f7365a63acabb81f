"""What the routed connections are to carry, beside what the plugins say that they do carry."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

from bridges.connection import Connection
from bridges.plugin.routing_table import RoutingTable
from orchestrator.control.state.actions import End
from orchestrator.control.state.ledger import MAY_FLOW, Ledger, Phase
from orchestrator.control.state.situation import Situation, derived, reused
from orchestrator.observe.snapshot import Link
from orchestrator.planning.packing.second_paths import SecondPaths

_NOTHING = frozenset[str]()


@dataclass(frozen=True)
class Routes:
    ledger: Ledger
    renamed: Mapping[str, str]
    tables: Mapping[str, RoutingTable]  # in force, by broker, as are the next two
    connected: frozenset[str]
    setting: frozenset[str]  # a new table is on its way
    released: Mapping[tuple[Link, str], frozenset[str]]
    second_paths: SecondPaths
    spare: frozenset[str]  # connections beside which the planned ones run already, so that all their routes are old
    _as_in_force: dict[Connection, Connection] = field(default_factory=dict, compare=False)

    def today(self, end: str) -> str:
        return self.renamed.get(end, end)

    @cached_property
    def links(self) -> list[Connection]:
        return [connection for connection in self.ledger.having(Phase.ARRIVING, *MAY_FLOW) if connection.routed]

    @cached_property
    def ends(self) -> list[End]:
        """One that only a host speaks for is not brought into any table."""
        every = ((connection, end) for connection in self.links for end in connection.ends)
        return [
            (connection, end)
            for connection, end in every
            if not self.ledger[connection.name].adopted or self.is_known(connection, end)
        ]

    @cached_property
    def ends_on(self) -> Mapping[str, list[End]]:
        found = defaultdict(list)
        for connection, end in self.ends:
            found[self.today(end)].append((connection, end))
        return dict(found)

    @cached_property
    def senders(self) -> Mapping[str, frozenset[str]]:
        return {
            name: frozenset().union(*(connection.leaving(end) for connection, end in ends))
            for name, ends in self.ends_on.items()
        }

    def is_known(self, connection: Connection, end: str) -> bool:
        table = self.tables.get(self.today(end))
        return bool(table and connection.name in table.links)

    def in_force(self, connection: Connection, source: str) -> frozenset[str]:
        table = self.tables.get(self.today(source))
        return table.routes(connection.name) if table else _NOTHING

    def as_in_force(self, connection: Connection) -> Connection:
        """With the filters that it has now, beside its own."""
        if connection not in self._as_in_force:
            filters = (self.in_force(connection, end).union(connection.leaving(end)) for end in connection.ends)
            self._as_in_force[connection] = connection.carrying(*filters)
        return self._as_in_force[connection]

    def planned(self, connection: Connection, source: str) -> frozenset[str]:
        if source not in connection.sources or connection.name in self.spare:
            return _NOTHING
        second = self.second_paths.get((source, connection.other_end(source)), _NOTHING)
        return second.union(connection.leaving(source))

    def old(self, connection: Connection, source: str) -> frozenset[str]:
        """What is in force and no longer planned, but may still be needed by messages that are under way."""
        if source not in connection.sources:
            return _NOTHING
        held = _NOTHING.union(*(self.in_force(other, source) for other in self._on_link[connection.link]))
        return held - self.planned(connection, source) - self.released.get((connection.link, source), _NOTHING)

    def for_table(self, connection: Connection, source: str) -> frozenset[str]:
        return self.planned(connection, source) | self.old(connection, source)

    def may_hold(self, connection: Connection, source: str) -> frozenset[str]:
        """The filters of all that may be in its queue."""
        held = (topic_filter for end, topic_filter in self.ledger[connection.name].held if end == source)
        return self.for_table(connection, source).union(held)

    @cached_property
    def are_all_known(self) -> bool:
        """Whether every broker is in reach, and has reported the routes of each of its links."""
        return all(
            self.today(end) in self.connected and self.is_known(connection, end) for connection, end in self.ends
        )

    def is_set(self, connection: Connection, source: str) -> bool:
        is_known = self.is_known(connection, source)
        return is_known and self.in_force(connection, source) == self.for_table(connection, source)

    def is_in_force(self, connection: Connection, source: str, filters: Iterable[str]) -> bool:
        """And is sure to stay so: a table that is on its way was made for an earlier plan."""
        is_changing = self.today(source) in self.setting
        return not is_changing and self.in_force(connection, source).issuperset(filters)

    @cached_property
    def with_old_routes(self) -> list[End]:
        """Only a broker in reach can be told to give one up."""
        return [end for end in self.ends if self.today(end[1]) in self.connected and self.old(*end)]

    def still_released(self) -> dict[tuple[Link, str], frozenset[str]]:
        """A release holds until its route has gone. One that is planned again would have to be flushed again."""
        found = {}
        for (link, source), filters in self.released.items():
            on_link = self._on_link.get(link, ())
            held = _NOTHING.union(
                *(self.in_force(connection, source) - self.planned(connection, source) for connection in on_link)
            )
            if left := filters & held:
                found[link, source] = left
        return found

    @cached_property
    def _on_link(self) -> Mapping[Link, list[Connection]]:
        """A connection that replaces another on its link takes over the old routes too."""
        found = defaultdict(list)
        for connection in self.links:
            found[connection.link].append(connection)
        return dict(found)


@derived
def routes_in(situation: Situation) -> Routes:
    observed, attempts = situation.observed, situation.attempts
    return reused(
        Routes(
            situation.ledger,
            observed.renamed,
            {name: broker.plugin for name, broker in observed.brokers.items() if broker.plugin},
            frozenset(name for name, broker in observed.brokers.items() if broker.connected),
            attempts.setting_tables,
            attempts.released,
            situation.target.second_paths if situation.target and not observed.paused else {},
            _spare(situation),
        )
    )


def _spare(situation: Situation) -> frozenset[str]:
    """A daemon that has lost its state can start a connection before it finds one that does the same."""
    if not (wanted := situation.target) or situation.observed.paused:
        return _NOTHING

    def is_served(source: str, target: str) -> bool:
        planned = wanted.by_hop.get((source, target))
        return bool(planned and situation.ledger.phase_of(planned.name) is Phase.LIVE)

    unwanted = (live for live in situation.ledger.having(Phase.LIVE) if live.name not in wanted.connections)
    return frozenset(
        live.name
        for live in unwanted
        if live.routed and all(is_served(end, live.other_end(end)) for end in live.sources)
    )


def is_planned(situation: Situation) -> bool:
    """Whether the plan has the plugin route."""
    return bool(situation.target and situation.target.routed)
