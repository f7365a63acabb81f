"""For `paths: 2`: more hops, so that no one link's failure parts a publisher from a subscriber.

Each hop of a tree gets a way around its link. By Menger's theorem there are then two routes that share no link.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from bridges.topics.filters import intersect
from orchestrator.fleet.model import Fleet
from orchestrator.planning.network import Edge, Network
from orchestrator.planning.notice import Notice
from orchestrator.planning.packing.flows import Flow
from orchestrator.planning.topics.channels import Channel
from orchestrator.words import listing, quoted

Hop = tuple[int, int]  # from one node to another
SecondPaths = Mapping[tuple[str, str], frozenset[str]]  # by source and target, what is carried besides the trees
_REUSE = 0.01  # the part of its weight that a hop costs if it already carries the channel


def second_paths(
    fleet: Fleet, channels: Iterable[Channel], flows: Mapping[Edge, Sequence[Flow]], network: Network
) -> tuple[SecondPaths, list[Notice]]:
    entries = [share.filter for share in fleet.share if share.paths == 2]
    trees = _hops_under(entries, flows) if entries else {}
    added, notices = defaultdict[tuple[str, str], set[str]](set), list[Notice]()
    for channel in (other for other in channels if other.name in trees):
        tree = {hop: filters for hop, filters in trees[channel.name].items() if channel.allowed >> hop[0] & 1}
        ways = _ways_around(tree, channel, network)
        for hop, way in ways.items():
            for source, target in pairwise(way):
                new = tree[hop] - tree.get((source, target), set())
                added[network.names[source], network.names[target]].update(new)
        notices += _exceptions(channel, ways, network)
    return {hop: frozenset(filters) for hop, filters in sorted(added.items()) if filters}, notices


def _hops_under(entries: Sequence[str], flows: Mapping[Edge, Sequence[Flow]]) -> dict[str, dict[Hop, set[str]]]:
    """By channel, what each hop carries of those entries."""
    trees: dict[str, dict[Hop, set[str]]] = {}
    for (low, high), on_link in flows.items():
        for flow in on_link:
            for hop, direction in (((low, high), flow.up), ((high, low), flow.down)):
                if cuts := {
                    cut
                    for topic_filter in direction.filters
                    for entry in entries
                    if (cut := intersect(topic_filter, entry))
                }:
                    trees.setdefault(flow.channel, {}).setdefault(hop, set()).update(cuts)
    return trees


def _ways_around(tree: Mapping[Hop, set[str]], channel: Channel, network: Network) -> dict[Hop, list[int]]:
    """A broker that does not want the channel is asked to pass it on only where no member can."""
    usable = network.flags(channel.allowed & ~network.avoided)
    detour = network.weights.max() * len(network.names) * ~network.flags(channel.members)
    cost = np.where(usable, network.working_cost + detour, np.inf)
    for hop in tree:
        cost[hop] = min(cost[hop], network.working_cost[hop] * _REUSE)
    ways = {}
    for source, target in sorted(tree):
        if not network.avoided >> source & 1 and not network.avoided >> target & 1:
            ways[source, target] = way = _shortest_avoiding(cost, source, target)
            for hop in pairwise(way):
                cost[hop] = network.working_cost[hop] * _REUSE
    return ways


def _shortest_avoiding(cost: NDArray[np.float64], source: int, target: int) -> list[int]:
    """Dijkstra's search, without the direct hop. Empty if there is no other way."""
    distance, before, is_open = cost[source].copy(), np.full(len(cost), source), np.ones(len(cost), np.bool_)
    distance[[source, target]], is_open[source] = np.inf, False
    while np.isfinite((left := np.where(is_open, distance, np.inf))[node := int(left.argmin())]):
        if node == target:
            way = [target]
            while way[-1] != source:
                way.append(int(before[way[-1]]))
            return way[::-1]
        is_open[node] = False
        is_shorter = is_open & (distance[node] + cost[node] < distance)
        distance[is_shorter], before[is_shorter] = (distance[node] + cost[node])[is_shorter], node
    return []


def _exceptions(channel: Channel, ways: Mapping[Hop, list[int]], network: Network) -> Iterator[Notice]:
    name, names, center = quoted(channel.name), network.names, network.center
    if alone := sorted({"/".join(sorted(names[node] for node in hop)) for hop, way in ways.items() if not way}):
        message = f"{name} has no second path around {listing(alone)}, because no other way is allowed and works."
        yield Notice("one-path", message, "It takes a third broker that may have it, and can link.", channel.name)
    through = {node for way in ways.values() for node in way[1:-1] if not channel.members >> node & 1}
    through.update(
        node for (one, other), way in ways.items() for node in way if center[one] == center[other] != center[node]
    )
    if through:
        yield Notice(
            "second-path",
            f"A second path of {name} leads through {listing(sorted(names[node] for node in through))}, which does "
            "not want it or lies outside the data center of both ends.",
            "To rule that out, give the entry `datacenters`, or `paths: 1`.",
            channel.name,
        )


def needs_the_plugin(fleet: Fleet) -> Iterator[Notice]:
    if entries := [quoted(share.filter) for share in fleet.share if share.paths == 2]:
        yield Notice(
            "one-path",
            f"{listing(entries)} has one path and not two, because the plugin does not route this fleet.",
            "`bridgewright doctor` says why, if any broker has the plugin. Otherwise see `bridgewright plugin --help`.",
        )
