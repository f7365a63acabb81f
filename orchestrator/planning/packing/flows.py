"""What each direction of a tree's edges carries."""

from collections.abc import Iterable
from functools import cache
from itertools import islice, pairwise
from typing import NamedTuple

import numpy as np

from bridges.mosquitto.syntax import encodable_cover
from bridges.topics.filters import intersect
from bridges.topics.trie import crossing, merge_overlapping, outermost
from orchestrator.planning.network import Edge, Network, Nodes, mask_of
from orchestrator.planning.topics.channels import Channel
from orchestrator.planning.topics.zones import is_shared
from orchestrator.planning.trees.tree import Tree

Filters = tuple[str, ...]


class Direction(NamedTuple):
    filters: Filters  # pairwise disjoint, except where one that covers them would carry what is not shared
    beyond: Nodes  # the subscribers that they are carried for

    @property
    def crosses(self) -> bool:
        return len(self.filters) > 1 and bool(crossing(self.filters))


class Flow(NamedTuple):
    """Overlapping filters on one link. Their two directions must share a connection, or each would echo the other."""

    channel: str
    up: Direction  # from the link's lower node to its higher one
    down: Direction
    lean: int  # by how many the subscribers beyond the higher node outnumber those beyond the lower

    @classmethod
    def of(cls, channel: str, up: Direction, down: Direction) -> "Flow":
        return cls(channel, up, down, up.beyond.bit_count() - down.beyond.bit_count())

    @property
    def filters(self) -> Filters:
        return self.up.filters + self.down.filters


def flows_by_link(routed: Iterable[tuple[Channel, Tree]], network: Network) -> dict[Edge, list[Flow]]:
    """A direction carries what is both wanted beyond it and may be published behind it. The flows are in order."""
    size, flows, links, places = len(network.names), list[Flow](), [], []
    for channel, tree in sorted(routed, key=lambda pair: pair[0].name):
        carrier = _Carrier(channel, quotes=network.quotes)
        in_core, own = _core_flows(carrier, channel, tree, size)
        links.append(np.array(in_core, np.int64))
        places.append(np.arange(len(flows), len(flows) + len(own)))
        flows += own
        # The feeders' edges are all alike, and in a large fleet they are nearly all the edges there are.
        nodes, parents = (end[tree.core_size - 1 :].astype(np.int64) for end in tree.ends)
        inward, nothing = Direction(carrier.filters(channel.subscribers, None), channel.subscribers), Direction((), 0)
        ways = _strands(channel.name, inward, nothing), _strands(channel.name, nothing, inward)
        for rising, falling in zip(*ways, strict=True) if len(nodes) else ():
            links.append(np.minimum(nodes, parents) * size + np.maximum(nodes, parents))
            places.append(len(flows) + (nodes > parents))
            flows += rising, falling
    if not flows:
        return {}
    order = np.argsort(keys := np.concatenate(links), kind="stable")
    ordered = np.fromiter(flows, object, len(flows))[np.concatenate(places)[order]].tolist()
    starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
    spans = zip(keys[order[starts]].tolist(), pairwise([*starts.tolist(), len(ordered)]), strict=True)
    return {divmod(key, size): ordered[start:end] for key, (start, end) in spans}


def _core_flows(carrier: "_Carrier", channel: Channel, tree: Tree, size: int) -> tuple[list[int], list[Flow]]:
    """Each flow's link, as one number; and the flows."""
    core = tree.core_parents
    below = {node: 1 << node for node in (tree.root, *(node for node, _ in core))}
    everyone, subscribers = tree.core & tree.nodes, channel.subscribers & tree.nodes
    # A node that has a feeder passes on whatever a broker without `publishes` may send.
    sends_anything = channel.open
    if everyone & ~sends_anything:
        sends_anything |= mask_of(below.keys() & islice(tree.parent.values(), len(core), None))

    def direction(behind: Nodes) -> Direction:
        beyond = subscribers ^ (subscribers & behind)
        return Direction(carrier.filters(beyond, None if behind & sends_anything else behind), beyond)

    links, flows = [], []
    for node, parent in reversed(core):
        to_parent, to_node = direction(below[node]), direction(everyone ^ below[node])
        below[parent] |= below[node]
        for flow in _strands(channel.name, *((to_parent, to_node) if node < parent else (to_node, to_parent))):
            links.append(node * size + parent if node < parent else parent * size + node)
            flows.append(flow)
    return links, flows


class _Carrier:
    """Remembers its answers, for most edges of a tree carry the same filters."""

    def __init__(self, channel: Channel, *, quotes: bool) -> None:
        self._channel, self._quotes, self._cover = channel, quotes, cache(self._find_cover)

    def filters(self, subscribers: Nodes, publishers: Nodes | None) -> Filters:
        wanted = tuple([want for want, holders in self._channel.wants.items() if holders & subscribers])
        if publishers is None:
            return wanted if len(wanted) < 2 else self._cover(wanted, None)
        return self._cover(wanted, tuple(offer for offer, by in self._channel.offers.items() if by & publishers))

    def _find_cover(self, wanted: Filters, offered: Filters | None) -> Filters:
        if offered is not None:
            cuts = [(want, cut) for want in wanted for offer in offered if (cut := intersect(want, offer))]
            wanted = tuple(cut if encodable_cover(cut, quotes=self._quotes) == cut else want for want, cut in cuts)
        if len(wanted) < 2:
            return wanted
        cover, only = [], self._channel.only
        for hull, group in merge_overlapping(wanted).items():
            cover += outermost(group) if only and not is_shared(hull, only) else [hull]
        return tuple(sorted(cover))


def _strands(channel: str, up: Direction, down: Direction) -> list[Flow]:
    """The smallest parts that can change without disturbing each other."""
    if len(filters := {*up.filters, *down.filters}) < 2:
        return [Flow.of(channel, up, down)] if filters else []
    rising, falling = set(up.filters), set(down.filters)
    return sorted(
        Flow.of(
            channel,
            Direction(tuple(topic_filter for topic_filter in group if topic_filter in rising), up.beyond),
            Direction(tuple(topic_filter for topic_filter in group if topic_filter in falling), down.beyond),
        )
        for group in merge_overlapping(filters).values()
    )
