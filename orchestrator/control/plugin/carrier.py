"""Topics as subscriptions that the plugin sets. A link's connections stay while its topics change."""

from collections import defaultdict
from collections.abc import Collection, Container, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

from bridges.connection import Connection
from orchestrator.control.evidence.outages import in_outage
from orchestrator.control.plugin import flushing, following, routing_table
from orchestrator.control.plugin.retained import routed_copies
from orchestrator.control.plugin.routes import is_planned, routes_in
from orchestrator.control.state.actions import Action, CopyRetained
from orchestrator.control.state.carrier import Carrier
from orchestrator.control.state.handover import Handover
from orchestrator.control.state.ledger import Ledger
from orchestrator.control.state.reasons import Kind, Reason
from orchestrator.control.state.situation import reused
from orchestrator.words import listing


@dataclass(frozen=True)
class _Links:
    connections: tuple[Connection, ...]

    @cached_property
    def as_two_way(self) -> tuple[Connection, ...]:
        """The plugin lets nothing echo, so a link's two one-way connections count as one that goes both ways."""
        halves = {connection.ends: connection for connection in self.connections if connection.is_one_way}
        whole = (
            connection.carrying(back.incoming, connection.incoming) if (back := halves.get(ends[::-1])) else connection
            for ends, connection in halves.items()
            if ends == connection.link or ends[::-1] not in halves
        )
        return (*(connection for connection in self.connections if not connection.is_one_way), *whole)


class PluginCarrier(Carrier):
    reroutes_in_place = True
    replays_retained = False

    @staticmethod
    def carries(connection: Connection) -> bool:
        return connection.routed

    @staticmethod
    def ties(old: Sequence[Connection], new: Sequence[Connection]) -> Iterator[set[Connection]]:
        """Those that share a link, for two routes of a topic do no harm. Toward another carrier, all go at once."""
        is_own = PluginCarrier.carries
        # The plugin's routes can form circles, and carry answers on any topic. So all end before another kind starts.
        is_leaving = any(map(is_own, old)) and not all(map(is_own, new))
        # One that would stay open if the plugin were lost must not run beside another kind either.
        is_arriving = any(connection.stays_open_without_plugin for connection in new) and not all(map(is_own, old))
        if is_leaving or is_arriving:
            yield {*old, *new}
        by_link = defaultdict(set)
        for connection in filter(is_own, (*old, *new)):
            by_link[connection.link].add(connection)
        yield from by_link.values()

    @staticmethod
    def may_circle(connections: Sequence[Connection], adopted: Container[Connection]) -> tuple[Connection, ...]:
        """Its planned routes. Those that were found in force need not be trees.

        The plugin drops a message that comes round, and if the plugin is lost, a relay does not pass it on.
        """
        return reused(_Links(tuple(one for one in connections if one.routed and one not in adopted))).as_two_way

    def amended_ledger(self) -> Ledger:
        ledger = following.note_held(self.situation)
        return ledger if ledger is not self.situation.ledger else following.follow_plan(self.situation)

    def actions(self) -> Iterator[Action]:
        yield from routing_table.due_tables(self.situation)
        yield from flushing.releases(self.situation)

    def copies(self) -> Iterator[CopyRetained]:
        return routed_copies(self.situation)

    def is_behind_plan(self) -> bool:
        return any(following.not_as_planned(self.situation))

    def is_rerouting(self) -> bool:
        return self.is_behind_plan() or flushing.has_routes_to_release(self.situation)

    def has_work_on(self, broker: str) -> bool:
        return broker in routing_table.tables_not_in_force(self.situation)

    def reasons(self) -> Iterator[Reason]:
        situation = self.situation
        if not routes_in(situation).links:
            return
        if behind := routing_table.tables_not_in_force(situation):
            yield Reason(Kind.CHANGING, f"the plugin on {listing(sorted(behind))} does not have its routes yet")
        elif self.is_behind_plan():
            yield Reason(Kind.CHANGING, "the routes are not as planned yet")
        elif self.is_rerouting():
            is_held = bool(in_outage(situation)) and not any(flushing.releases(situation))
            yield Reason(Kind.WAITING if is_held else Kind.CHANGING, "old routes stay until they have been flushed")

    def as_in_force(self, connection: Connection) -> Connection:
        return routes_in(self.situation).as_in_force(connection)

    def may_hold(self, connection: Connection) -> Collection[str]:
        return set().union(*(routes_in(self.situation).may_hold(connection, end) for end in connection.ends))

    def as_found(self, connection: Connection) -> Connection:
        """Its config has no filters, but the plugins at its ends know them. A plan's filters take their place."""
        return connection if is_planned(self.situation) else self.as_in_force(connection)

    def is_queueing(self, connection: Connection, source: str) -> bool:
        """Its session has no filters until the plugin has been told of it."""
        return routes_in(self.situation).is_set(connection, source)

    def queues_while_failed(self, connection: Connection, source: str) -> bool:
        return self.is_queueing(connection, source)

    def may_redial(self, connection: Connection) -> bool:
        """A plugin refuses the messages of an account that it has yet to hear of."""
        users = self.situation.target.plugins.users if self.situation.target else {}
        return all(
            set(broker.plugin.users).issuperset(users.get(broker.name, ()))
            for broker in map(self.situation.observed.broker, connection.ends)
            if broker.connected and broker.plugin and not broker.plugin_refuses_us
        )

    def still_needs(self, handover: Handover) -> bool:
        return is_planned(self.situation) and flushing.is_still_needed(handover, self.situation)
