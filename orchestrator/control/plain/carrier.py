"""Topics as lines of a bridge's config. To change them is to replace the connection, which `handover/` does."""

from collections import defaultdict
from collections.abc import Container, Iterator, Sequence

from bridges.connection import Connection
from bridges.topics.trie import merge_overlapping
from orchestrator.control.evidence.presence import ids_in_use, works
from orchestrator.control.plain.filling import fills
from orchestrator.control.plain.refetching import refetches
from orchestrator.control.state.actions import Action, CopyRetained, Repair
from orchestrator.control.state.carrier import Carrier


class PlainCarrier(Carrier):
    reroutes_in_place = False
    replays_retained = True

    @staticmethod
    def carries(connection: Connection) -> bool:
        return not connection.routed

    @staticmethod
    def ties(old: Sequence[Connection], new: Sequence[Connection]) -> Iterator[set[Connection]]:
        """Those that share a topic. If one started before the other had stopped, they could form a loop."""
        by_filter = defaultdict(set)
        for connection in filter(PlainCarrier.carries, (*old, *new)):
            for topic_filter in connection.filters:
                by_filter[topic_filter].add(connection)
        for filters in merge_overlapping(by_filter).values():
            yield set().union(*map(by_filter.__getitem__, filters))

    @staticmethod
    def may_circle(connections: Sequence[Connection], adopted: Container[Connection]) -> tuple[Connection, ...]:
        """Its own, and those that would become plain if their owner lost the plugin."""
        own = tuple(filter(PlainCarrier.carries, connections))
        if not any(connection.filters for connection in own):
            return own
        opening = (connection for connection in connections if connection.stays_open_without_plugin)
        return own + tuple(connection.carrying(incoming={"#", *connection.incoming}) for connection in opening)

    def actions(self) -> Iterator[Action]:
        return iter(refetches(self.situation))

    def copies(self) -> Iterator[CopyRetained]:
        return fills(self.situation)

    def may_copy(self, copy: CopyRetained) -> bool:
        """A handover's replay comes first."""
        situation, name = self.situation, copy.connection.name
        if name in situation.attempts.handed_over or name in ids_in_use(situation):
            return False
        return copy.repair is Repair.GONE or works(copy.connection, situation)

    def queues_while_failed(self, connection: Connection, source: str) -> bool:
        # A bridge's subscriptions on its own broker are not listed.
        is_unlisted = connection.queues_on_owner and source == connection.owner
        return is_unlisted or connection.name in self.situation.observed.broker(source).sessions
