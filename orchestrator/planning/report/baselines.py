"""The plan beside three simpler overlays: a full mesh, the best single hub, and a tree per topic."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import or_

import numpy as np

from orchestrator.planning.network import Network, Nodes, mask_of
from orchestrator.planning.report.figures import Diameter, Figures, diameter_of, figures_of
from orchestrator.planning.report.traffic import Topic, Traffic, least_copies, over_full_mesh, over_trees, sample_topics
from orchestrator.planning.topics.channels import Channel
from orchestrator.planning.trees.growth import add_feeders
from orchestrator.planning.trees.tree import Tree, links_of, neighbours_of

_TREES_AT_ONCE = 256


@dataclass(frozen=True)
class Comparison:
    """Each baseline serves every broker that takes part, feeders included, and pays no heed to `inbound`."""

    baselines: Mapping[str, Figures]
    traffic: Mapping[str, Traffic]  # of the baselines, and of "plan"
    least_copies: float
    hub: str
    is_estimate: bool  # the traffic was worked out for a part of the topics


def compare(channels: Sequence[Channel], trees: Sequence[Tree], network: Network) -> Comparison:
    taking_part = network.listed(reduce(or_, (channel.members | channel.feeders for channel in channels), 0))
    hub = int(network.weights[:, taking_part].sum(axis=1).argmin()) if taking_part else 0
    topics, is_estimate = sample_topics(channels, network)
    separate = _tree_per_topic(channels, topics, network)
    spans = [diameter_of(tree, tree.core, network) for tree in separate]
    figures = {
        "full_mesh": _full_mesh(channels, taking_part, network),
        "single_hub": _single_hub(channels, hub, taking_part, network),
        "tree_per_topic": figures_of(links_of(separate), spans, 0, network),
    }
    traffic = {
        "plan": over_trees(((topic, trees[topic.channel]) for topic in topics), network),
        "full_mesh": over_full_mesh(topics, network),
        "single_hub": over_trees(((topic, _star(hub, topic, network)) for topic in topics), network),
        "tree_per_topic": over_trees(((topic, separate[topic.channel]) for topic in topics), network),
    }
    name = network.names[hub] if taking_part else ""
    return Comparison(figures, traffic, least_copies(topics, network), name, is_estimate)


def _full_mesh(channels: Sequence[Channel], nodes: list[int], network: Network) -> Figures:
    diameters = []
    for channel in channels:
        members = np.flatnonzero(network.flags(channel.members))
        diameters.append(Diameter(float(network.weights[members[:, None], members].max()), int(len(members) > 1)))
    pairs = np.array(nodes, np.int64)[np.column_stack(np.triu_indices(len(nodes), 1))]
    return figures_of(pairs, diameters, 0, network)


def _single_hub(channels: Sequence[Channel], hub: int, nodes: list[int], network: Network) -> Figures:
    diameters, outsiders = [], 0
    for channel in channels:
        spokes = np.sort(network.weights[hub, network.flags(channel.members)])[-2:]
        is_several = len(spokes) == 2
        diameters.append(Diameter(float(spokes.sum()), int((spokes > 0).sum())) if is_several else Diameter(0.0, 0))
        outsiders += is_several and not channel.members >> hub & 1
    return figures_of([(hub, node) for node in nodes if node != hub], diameters, outsiders, network)


def _star(hub: int, topic: Topic, network: Network) -> Tree:
    core = topic.receivers | 1 << hub
    return Tree(hub, core, dict.fromkeys(network.listed(core ^ 1 << hub) + network.listed(topic.senders & ~core), hub))


def _tree_per_topic(channels: Sequence[Channel], topics: Sequence[Topic], network: Network) -> list[Tree]:
    """Feeders are added to those that are measured, and to one for each set of brokers, for the links they need."""
    trees = []
    for first in range(0, len(channels), _TREES_AT_ONCE):
        trees += _spanning_trees([channel.members for channel in channels[first : first + _TREES_AT_ONCE]], network)
    samples = {channel.members | channel.feeders: index for index, channel in enumerate(channels)}
    fed = sorted({*samples.values(), *(topic.channel for topic in topics)})
    links = neighbours_of(links_of(trees) - network.cut)
    add_feeders([channels[i] for i in fed], [trees[i] for i in fed], links, [{}] * len(fed), network, lenient=False)
    return trees


def _spanning_trees(groups: Sequence[Nodes], network: Network) -> list[Tree]:
    """A minimum spanning tree of each group. Prim's rule takes its steps in all of them at once, for speed."""
    members = list(map(network.listed, groups))
    nodes = np.array([member + member[:1] * (max(map(len, members)) - len(member)) for member in members])
    rows, is_outside = np.arange(len(nodes)), nodes != nodes[:, :1]
    distance, nearest = np.full(nodes.shape, np.inf), nodes.copy()
    added, parents = [nodes[:, 0]], [nodes[:, 0]]
    for _ in range(nodes.shape[1] - 1):
        offered = network.weights[added[-1][:, None], nodes]
        is_closer = is_outside & (offered < distance)
        distance, nearest = np.where(is_closer, offered, distance), np.where(is_closer, added[-1][:, None], nearest)
        places = distance.argmin(axis=1)
        added.append(nodes[rows, places])
        parents.append(nearest[rows, places])
        is_outside[rows, places], distance[rows, places] = False, np.inf
    steps = zip(members, np.array(added).T.tolist(), np.array(parents).T.tolist(), strict=True)
    return [
        Tree(step[0], mask_of(step), dict(zip(order[1 : len(step)], parent[1 : len(step)], strict=True)))
        for step, order, parent in steps
    ]
