"""What each direction of a tree's edges carries."""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

from bridges.mosquitto.syntax import encodable_cover
from bridges.topics.filters import intersect
from bridges.topics.trie import merge_overlapping
from orchestrator.planning.channels import Channel
from orchestrator.planning.network import Edge, Nodes, mask_of, nodes_in
from orchestrator.planning.trees import Tree


class Direction(NamedTuple):
    filters: tuple[str, ...]  # pairwise disjoint
    beyond: Nodes  # the subscribers that they are carried for


class Flow(NamedTuple):
    """Overlapping filters on one link. Their two directions must share a connection, or each would echo the other."""

    channel: str
    up: Direction  # from the link's lower node to its higher one
    down: Direction

    @property
    def filters(self) -> tuple[str, ...]:
        return self.up.filters + self.down.filters


def flows_of(channel: Channel, tree: Tree, *, quotes: bool) -> Iterator[tuple[Edge, Flow]]:
    """A direction carries what is both wanted beyond it and may be published behind it."""

    @cache
    def carried(subscribers: Nodes, publishers: Nodes | None) -> Direction:
        wanted = [want for want, holders in channel.wants.items() if holders & subscribers]
        if publishers is not None:
            offered = [offer for offer, holders in channel.offers.items() if holders & publishers]
            cuts = ((want, intersect(want, offer)) for want in wanted for offer in offered)
            wanted = [cut if encodable_cover(cut, quotes=quotes) == cut else want for want, cut in cuts if cut]
        return Direction(tuple(merge_overlapping(wanted) if len(wanted) > 1 else wanted), subscribers)

    @cache
    def strands(up: Direction, down: Direction) -> list[Flow]:
        return _strands(Flow(channel.name, up, down))

    def direction(behind: Nodes, beyond: Nodes) -> Direction:
        return carried(channel.subscribers & beyond, None if behind & open_ else channel.members & behind)

    # Outside the core all edges are alike, and in a large fleet they are nearly all the edges there are.
    below = dict.fromkeys(nodes_in(tree.core), 0)  # with the first node of each branch of feeders
    open_ = channel.open | ~tree.core
    everyone = tree.core & tree.nodes | mask_of(node for node, parent in tree.parent.items() if parent in below)
    inward, nothing = carried(channel.subscribers, None), Direction((), 0)
    rising, falling = strands(inward, nothing), strands(nothing, inward)
    for node, parent in reversed(tree.parent.items()):
        if node in below:
            behind = below[node] | 1 << node
            to_parent, to_node = direction(behind, everyone ^ behind), direction(everyone ^ behind, behind)
            flows = strands(to_parent, to_node) if node < parent else strands(to_node, to_parent)
            below[parent] |= behind
        else:
            flows = rising if node < parent else falling
            if parent in below:
                below[parent] |= 1 << node
        for flow in flows:
            yield (node, parent) if node < parent else (parent, node), flow


def _strands(flow: Flow) -> list[Flow]:
    """The smallest parts that can change without disturbing each other."""
    if len(filters := set(flow.filters)) < 2:
        return [flow] * len(filters)
    up, down = set(flow.up.filters), set(flow.down.filters)
    return [
        Flow(
            flow.channel,
            Direction(tuple(each for each in group if each in up), flow.up.beyond),
            Direction(tuple(each for each in group if each in down), flow.down.beyond),
        )
        for group in merge_overlapping(filters).values()
    ]
