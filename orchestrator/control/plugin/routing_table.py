"""The table that each broker's plugin should have."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache

from bridges.connection import Connection, names_of
from bridges.plugin.routing_table import RECEIVES, SENDS, LinkRoutes, RoutingTable
from bridges.plugin.status import ONE_WAY, SHORT_STAMPS
from bridges.topics.filters import covers
from bridges.topics.trie import merge_overlapping
from orchestrator.control.evidence.unaccounted import orphans_in
from orchestrator.control.plugin.routes import Routes, routes_in
from orchestrator.control.state.actions import SetTable
from orchestrator.control.state.attempts import Step
from orchestrator.control.state.ledger import UNDER_WAY, Phase
from orchestrator.control.state.situation import Situation, derived, reused
from orchestrator.control.state.wanted import Wanted
from orchestrator.observe.snapshot import Observed

_DEFAULT_PACKET, _LARGEST_PACKET = 2_000_000, 268_435_455  # of Mosquitto 2.1, and of MQTT
_MOST_OLD_USERS = 6


def due_tables(situation: Situation) -> Iterator[SetTable]:
    for name, table in tables_not_in_force(situation).items() if not situation.observed.locked_by_another else ():
        if name not in situation.attempts.setting_tables and not situation.backs_off(Step.TABLE, name):
            config, largest = situation.observed.host(name).config, _largest_packet(situation.observed)
            payload_limit = config.number("message_size_limit", 0) if config else 0
            yield SetTable(name, table, min(largest, payload_limit or largest))


@derived
def tables_not_in_force(situation: Situation) -> dict[str, RoutingTable]:
    observed, wanted, routes = situation.observed, situation.target, routes_in(situation)
    in_force = {name: table for name, table in routes.tables.items() if name in routes.connected}
    if not in_force or not wanted:
        return {}
    largest = _largest_packet(observed)
    # While there are links, routes may form circles, which only stamps and clocks make safe. Plain bridges get none: a
    # broker would drop what a stranded queue brings late, though the brokers behind it have yet to get that.
    if not (wanted.routed or routes.links or any(table.links for table in in_force.values())):
        stamped = (
            largest if any(table.is_stamping for table in in_force.values()) and _may_bring_copies(situation) else 0
        )
        tables = {
            name: RoutingTable(stamped if before.is_stamping else 0, wanted.plugins.users.get(name, ()))
            for name, before in in_force.items()
        }
        return {name: table for name, table in tables.items() if table != in_force[name]}
    return reused(
        _Tables(
            routes,
            wanted,
            largest,
            {name: observed.brokers[name].abilities for name in routes.tables},
            len(routes.tables) == len(observed.brokers),
            frozenset(orphan.name for orphan in orphans_in(situation) if orphan.may_flow),
            {
                link.name: (observed.host(link.owner).installed or {})[link.name]
                for link in filter(observed.is_outdated, routes.links)
            },
        )
    ).not_in_force


def _may_bring_copies(situation: Situation) -> bool:
    """Whether the plain connections that replace the last links can still hold messages which those have carried."""
    ledger = situation.ledger
    return not ledger.stranded and not names_of(ledger.having(*UNDER_WAY, Phase.LIVE)) <= situation.attempts.proven


@dataclass(frozen=True)
class _Tables:
    """All that the tables of a fleet with links rest on."""

    routes: Routes
    wanted: Wanted
    largest_packet: int
    abilities: Mapping[str, frozenset[str]]  # by broker, of each plugin that has been heard
    are_all_heard: bool
    orphans: frozenset[str]  # that may be running
    outdated: Mapping[str, Connection]  # as their hosts still have them

    @cached_property
    def not_in_force(self) -> dict[str, RoutingTable]:
        in_force = self.routes.tables
        tables = {name: self._table(name, in_force[name]) for name in in_force if name in self.routes.connected}
        return {name: table for name, table in tables.items() if table != in_force[name]}

    def _table(self, broker: str, before: RoutingTable) -> RoutingTable:
        policy, ends = self.wanted.plugins, self.routes.ends_on.get(broker, ())
        # A link that we have no record of keeps its routes, for as long as it may be running.
        links = {name: before.links[name] for name in self.orphans & before.links.keys()}
        links |= {connection.name: self._link(connection, end, broker) for connection, end in ends}
        users = policy.users.get(broker, ())
        # A link that is on its way out, or has yet to be dialled anew, may still have the bridges' former account.
        if not self.outdated.keys().isdisjoint(links) or not links.keys() <= self.wanted.connections.keys():
            users += tuple(user for user in before.users if user not in users)[:_MOST_OLD_USERS]
        counted = _disjoint(tuple(connection.leaving(connection.other_end(end)) for connection, end in ends))
        takeover = policy.takeover and self.wanted.routed
        return RoutingTable(self.largest_packet, users, policy.qos, True, takeover, counted, links, self._are_short)

    @cached_property
    def _are_short(self) -> bool:
        """Whether every plugin reads short stamps. One that has not been heard is taken to be as it was."""
        is_known = self.are_all_heard or any(table.short_stamps for table in self.routes.tables.values())
        return is_known and all(SHORT_STAMPS in abilities for abilities in self.abilities.values())

    def _link(self, connection: Connection, end: str, broker: str) -> LinkRoutes:
        filters = self.routes.for_table(connection, end)
        allow, deny = self.wanted.plugins.rules(map(self.routes.today, connection.ends))
        if not connection.is_one_way:
            return LinkRoutes(filters, allow, deny)
        # What has just been shared waits until the bridge's file has a fence for it.
        installed = self.outdated.get(connection.name, connection)
        if installed.is_fenced and (unfenced := set(allow).difference(deny, installed.fence)):
            new = (route for route in filters if any(covers(entry, route) for entry in unfenced))
            filters -= {route for route in new if not any(covers(entry, route) for entry in installed.fence)}
        way = SENDS if end in connection.sources else RECEIVES
        return LinkRoutes(filters, allow, deny, way if ONE_WAY in self.abilities[broker] else "")


@lru_cache(maxsize=4_096)
def _disjoint(arriving: tuple[tuple[str, ...], ...]) -> tuple[str, ...]:
    return tuple(sorted(merge_overlapping(set().union(*arriving))))


def _largest_packet(observed: Observed) -> int:
    return min(
        min(host.config.number("max_packet_size", _DEFAULT_PACKET) or _LARGEST_PACKET, _LARGEST_PACKET)
        if host.config
        else _DEFAULT_PACKET
        for host in observed.hosts.values()
    )
