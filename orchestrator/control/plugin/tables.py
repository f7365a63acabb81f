"""The order that each broker's plugin should have."""

from collections.abc import Iterator
from functools import lru_cache

from bridges.plugin.table import LinkOrder, Order
from bridges.topics.trie import merge_overlapping
from orchestrator.control.state.actions import OrderPlugin
from orchestrator.control.state.attempts import Step
from orchestrator.control.state.ledger import UNDER_WAY, Phase
from orchestrator.control.state.situation import Situation
from orchestrator.control.state.wanted import Wanted
from orchestrator.observe.snapshot import Observed

_DEFAULT_PACKET, _LARGEST_PACKET = 2_000_000, 268_435_455  # of Mosquitto 2.1, and of MQTT
_MOST_OLD_USERS = 6


def due_orders(situation: Situation) -> Iterator[OrderPlugin]:
    for name, order in orders_not_in_force(situation).items() if not situation.observed.locked_by_another else ():
        if name not in situation.attempts.ordering and not situation.backs_off(Step.ORDER, name):
            config, largest = situation.observed.host(name).config, _largest_packet(situation.observed)
            payload_limit = config.number("message_size_limit", 0) if config else 0
            yield OrderPlugin(name, order, min(largest, payload_limit or largest))


def orders_not_in_force(situation: Situation) -> dict[str, Order]:
    observed, wanted = situation.observed, situation.target
    in_force = {name: each.plugin for name, each in observed.brokers.items() if each.connected and each.plugin}
    if not in_force or not wanted:
        return {}
    # While there are links, routes may form circles, which only stamps and clocks make safe. Plain bridges get none: a
    # broker would drop what a stranded queue brings late, though the brokers behind it have yet to get that.
    has_links = wanted.routed or bool(situation.routes.links) or any(each.links for each in in_force.values())
    largest = _largest_packet(observed)
    orders = {
        name: _order(name, before, largest, wanted, situation)
        if has_links
        else Order(
            largest if before.is_stamping and _may_bring_copies(situation) else 0, wanted.plugins.users.get(name, ())
        )
        for name, before in in_force.items()
    }
    return {name: order for name, order in orders.items() if order != in_force[name]}


def _may_bring_copies(situation: Situation) -> bool:
    """Whether the plain connections that replace the last links can still hold messages which those have carried."""
    flowing = situation.ledger.having(*UNDER_WAY, Phase.LIVE)
    return not situation.stranded and any(connection.name not in situation.attempts.proven for connection in flowing)


def is_everywhere(observed: Observed) -> bool | None:
    """A broker without the plugin would show stamps to its clients. None while that is not known of some broker."""
    brokers = [each for name, each in observed.brokers.items() if name not in observed.outages.forgotten]
    lacking = [each for each in brokers if each.plugin is None or each.plugin_refuses_us]
    if any(each.connected for each in lacking):
        return False
    return None if lacking else True


def _order(broker: str, before: Order, largest_packet: int, wanted: Wanted, situation: Situation) -> Order:
    policy, routes = wanted.plugins, situation.routes
    ends = routes.ends_on.get(broker, ())
    # A link that we have no record of keeps its routes, for as long as it may be running.
    unknown = {each.name for each in situation.orphans if each.may_flow} & before.links.keys()
    links = {name: before.links[name] for name in unknown}
    for each, end in ends:
        allow, deny = policy.rules(map(situation.observed.resolve, each.ends))
        links[each.name] = LinkOrder(routes.to_order(each, end), allow, deny)
    users = policy.users.get(broker, ())
    # A link that is on its way out, or has yet to be dialled anew, may still have the bridges' former account.
    if not links.keys() <= wanted.connections.keys() or any(situation.observed.is_outdated(c) for c, _ in ends):
        users += tuple(each for each in before.users if each not in users)[:_MOST_OLD_USERS]
    counted = _disjoint(tuple(each.leaving(each.other_end(end)) for each, end in ends))
    return Order(largest_packet, users, policy.qos, True, policy.takeover and wanted.routed, counted, links)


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
