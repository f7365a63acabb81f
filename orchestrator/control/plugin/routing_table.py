"""The table that each broker's plugin should have."""

from collections.abc import Iterator
from functools import lru_cache

from bridges.connection import Connection, names_of
from bridges.plugin.routing_table import RECEIVES, SENDS, LinkRoutes, RoutingTable
from bridges.plugin.status import ONE_WAY
from bridges.topics.filters import covers
from bridges.topics.trie import merge_overlapping
from orchestrator.control.evidence.unaccounted import orphans_in
from orchestrator.control.plugin.routes import routes_in
from orchestrator.control.state.actions import SetTable
from orchestrator.control.state.attempts import Step
from orchestrator.control.state.ledger import UNDER_WAY, Phase
from orchestrator.control.state.situation import Situation, derived
from orchestrator.control.state.wanted import PluginPolicy, Wanted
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
    observed, wanted = situation.observed, situation.target
    in_force = {name: broker.plugin for name, broker in observed.brokers.items() if broker.connected and broker.plugin}
    if not in_force or not wanted:
        return {}
    # While there are links, routes may form circles, which only stamps and clocks make safe. Plain bridges get none: a
    # broker would drop what a stranded queue brings late, though the brokers behind it have yet to get that.
    has_links = wanted.routed or bool(routes_in(situation).links) or any(table.links for table in in_force.values())
    largest = _largest_packet(observed)
    tables = {
        name: _table(name, before, largest, wanted, situation)
        if has_links
        else RoutingTable(
            largest if before.is_stamping and _may_bring_copies(situation) else 0, wanted.plugins.users.get(name, ())
        )
        for name, before in in_force.items()
    }
    return {name: table for name, table in tables.items() if table != in_force[name]}


def _may_bring_copies(situation: Situation) -> bool:
    """Whether the plain connections that replace the last links can still hold messages which those have carried."""
    ledger = situation.ledger
    return not ledger.stranded and not names_of(ledger.having(*UNDER_WAY, Phase.LIVE)) <= situation.attempts.proven


def _table(
    broker: str, before: RoutingTable, largest_packet: int, wanted: Wanted, situation: Situation
) -> RoutingTable:
    policy, routes = wanted.plugins, routes_in(situation)
    ends = routes.ends_on.get(broker, ())
    # A link that we have no record of keeps its routes, for as long as it may be running.
    unknown = {orphan.name for orphan in orphans_in(situation) if orphan.may_flow} & before.links.keys()
    links = {name: before.links[name] for name in unknown}
    links |= {connection.name: _link_routes(connection, end, policy, situation) for connection, end in ends}
    users = policy.users.get(broker, ())
    # A link that is on its way out, or has yet to be dialled anew, may still have the bridges' former account.
    is_outdated = any(situation.observed.is_outdated(connection) for connection, _ in ends)
    if is_outdated or not links.keys() <= wanted.connections.keys():
        users += tuple(user for user in before.users if user not in users)[:_MOST_OLD_USERS]
    counted = _disjoint(tuple(connection.leaving(connection.other_end(end)) for connection, end in ends))
    return RoutingTable(largest_packet, users, policy.qos, True, policy.takeover and wanted.routed, counted, links)


def _link_routes(connection: Connection, end: str, policy: PluginPolicy, situation: Situation) -> LinkRoutes:
    observed, filters = situation.observed, routes_in(situation).for_table(connection, end)
    allow, deny = policy.rules(map(observed.resolve, connection.ends))
    if not connection.is_one_way:
        return LinkRoutes(filters, allow, deny)
    # What has just been shared waits until the bridge's file has a fence for it.
    installed = (observed.host(connection.owner).installed or {}).get(connection.name, connection)
    if installed.is_fenced and (unfenced := set(allow).difference(deny, installed.fence)):
        new = (route for route in filters if any(covers(entry, route) for entry in unfenced))
        filters -= {route for route in new if not any(covers(entry, route) for entry in installed.fence)}
    way = SENDS if end in connection.sources else RECEIVES
    return LinkRoutes(filters, allow, deny, way if ONE_WAY in observed.broker(end).abilities else "")


@lru_cache(maxsize=1_024)
def _disjoint(arriving: tuple[tuple[str, ...], ...]) -> tuple[str, ...]:
    return tuple(sorted(merge_overlapping(set().union(*arriving))))


def _largest_packet(observed: Observed) -> int:
    return min(
        min(host.config.number("max_packet_size", _DEFAULT_PACKET) or _LARGEST_PACKET, _LARGEST_PACKET)
        if host.config
        else _DEFAULT_PACKET
        for host in observed.hosts.values()
    )
