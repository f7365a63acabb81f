"""What an overlay means for the messages: copies, delay, load, and what one failure cuts off.

Real rates are not known, so each filter stands for one topic, on which each broker that may publish sends equally.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import or_
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bridges.topics.filters import covers, intersect
from orchestrator.planning.network import Network, Nodes
from orchestrator.planning.topics.channels import Channel
from orchestrator.planning.trees.tree import Tree, core_paths

_MOST_TOPICS, _LEAST_TOPICS, _MOST_NODES = 200, 30, 10_000  # that are measured; the nodes are summed over the topics
Indices = NDArray[np.int32] | NDArray[np.intp]


@dataclass(frozen=True)
class Traffic:
    cross_site_copies: float  # of one message
    mean_delay_ratio: float | None  # all deliveries' paths over their direct links; None if the weights are prices
    worst_extra_delay: float | None  # the most by which one path is longer than its direct link
    busiest_broker_share: float  # of all messages on links, those that one broker sends or receives
    worst_failure_share: float  # of all deliveries, those that begin at, end at or pass through one broker
    cost_per_gb: float | None  # published; None without prices


class Topic(NamedTuple):
    channel: int
    senders: Nodes
    receivers: Nodes


def sample_topics(channels: Sequence[Channel], network: Network) -> tuple[list[Topic], bool]:
    """All of them, or in a large fleet an evenly spaced part; and whether it is a part."""
    filters = [(index, want) for index, channel in enumerate(channels) for want in channel.wants]
    most = min(_MOST_TOPICS, max(_LEAST_TOPICS, _MOST_NODES // max(1, len(network.names))))
    chosen = filters if len(filters) <= most else [filters[place * len(filters) // most] for place in range(most)]
    topics = []
    for index, want in chosen:
        channel = channels[index]
        senders = reduce(or_, (by for offer, by in channel.offers.items() if intersect(offer, want)), channel.open)
        receivers = reduce(or_, (by for other, by in channel.wants.items() if covers(other, want)))
        receivers &= ~network.avoided
        if receivers.bit_count() == 1:
            senders &= ~receivers  # what the only subscriber's broker publishes goes nowhere
        topics.append(Topic(index, senders & ~network.avoided, receivers))
    return [topic for topic in topics if topic.senders and topic.receivers], len(chosen) < len(filters)


def least_copies(topics: Sequence[Topic], network: Network) -> float:
    """One for each other data center that has a subscriber."""
    copies = 0
    for _, senders, receivers in topics:
        wanting = [nodes for nodes in network.center_nodes if nodes & receivers]
        copies += senders.bit_count() * len(wanting) - (senders & sum(wanting)).bit_count()
    return copies / max(1, sum(topic.senders.bit_count() for topic in topics))


def over_trees(routed: Iterable[tuple[Topic, Tree]], network: Network) -> Traffic:
    totals = _Totals(network)
    for topic, tree in routed:
        senders, receivers = (np.flatnonzero(network.flags(mask & tree.nodes)) for mask in topic[1:])
        totals.add_topic(senders, receivers, _paths(tree, senders, receivers, network))
        sent, wanted = (network.flags(mask).astype(np.int64).tolist() for mask in topic[1:])
        for node, parent in reversed(tree.parent.items()):
            sent[parent] += sent[node]
            wanted[parent] += wanted[node]
        nodes, parents = tree.ends
        sent_below, wanted_below = np.array(sent)[nodes], np.array(wanted)[nodes]
        sent_above, wanted_above = len(senders) - sent_below, len(receivers) - wanted_below
        messages = sent_below * (wanted_above > 0) + sent_above * (wanted_below > 0)
        totals.add_links(nodes, parents, messages, sent_below * wanted_above + sent_above * wanted_below)
    return totals.traffic()


def over_full_mesh(topics: Iterable[Topic], network: Network) -> Traffic:
    totals = _Totals(network)
    for topic in topics:
        senders, receivers = (np.flatnonzero(network.flags(mask)) for mask in topic[1:])
        totals.add_topic(senders, receivers, network.weights[senders[:, None], receivers])
        sources, targets = np.nonzero(senders[:, None] != receivers)
        each = np.ones(len(sources), np.int64)
        totals.add_links(senders[sources], receivers[targets], each, each)
    return totals.traffic()


def _paths(tree: Tree, senders: Indices, receivers: Indices, network: Network) -> NDArray[np.float64]:
    """A feeder's path is its way into the core, and then the core's."""
    place, paths = core_paths(tree, network)
    way_in = dict.fromkeys(place, 0.0)
    for node, parent in tree.parent.items():
        if node not in place:
            place[node], way_in[node] = place[parent], way_in[parent] + network.weight[node][parent]
    rows, columns = ([place[node] for node in nodes.tolist()] for nodes in (senders, receivers))
    ways_in = np.array([way_in[node] for node in senders.tolist()], np.float64)
    return ways_in[:, None] + paths[np.ix_(rows, columns)]


class _Totals:
    def __init__(self, network: Network) -> None:
        self._network, self._center = network, network.center_array
        self._published = self._deliveries = self._copies = 0
        self._length = self._direct = self._worst = self._cost = 0.0
        self._handled = np.zeros(len(network.names))
        # A delivery counts twice for each broker on its path: for two links, or for one link and for being an end.
        self._touched = np.zeros(len(network.names))

    def add_topic(self, senders: Indices, receivers: Indices, paths: NDArray[np.float64]) -> None:
        direct, is_delivery = self._network.weights[senders[:, None], receivers], senders[:, None] != receivers
        self._published += len(senders)
        self._deliveries += int(is_delivery.sum())
        self._length += float(paths.sum())
        self._direct += float(direct.sum())
        self._worst = max(self._worst, float((paths - direct).max(initial=0)))
        self._touched[senders] += is_delivery.sum(axis=1)
        self._touched[receivers] += is_delivery.sum(axis=0)

    def add_links(
        self, ones: Indices, others: Indices, messages: NDArray[np.int64], deliveries: NDArray[np.int64]
    ) -> None:
        self._copies += int(messages[self._center[ones] != self._center[others]].sum())
        if (free := self._network.free) is not None:
            prices = self._network.weights[ones, others]
            self._cost += float((messages * prices)[prices > free].sum())
        for ends in (ones, others):
            self._handled += np.bincount(ends, messages, len(self._handled))
            self._touched += np.bincount(ends, deliveries, len(self._touched))

    def traffic(self) -> Traffic:
        is_priced, published = self._network.free is not None, max(1, self._published)
        return Traffic(
            cross_site_copies=self._copies / published,
            mean_delay_ratio=None if is_priced else self._length / self._direct if self._direct else 1.0,
            worst_extra_delay=None if is_priced else round(self._worst, 9),
            busiest_broker_share=float(2 * self._handled.max(initial=0) / max(1, self._handled.sum())),
            worst_failure_share=float(self._touched.max(initial=0) / 2 / max(1, self._deliveries)),
            cost_per_gb=self._cost / published if is_priced else None,
        )
