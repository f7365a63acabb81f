"""What each direction of a tree's edges carries."""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

from bridges.filters import intersect
from bridges.syntax import spellable_cover
from bridges.trie import merge_overlapping
from orchestrator.planning.channels import Channel
from orchestrator.planning.network import Edge, Nodes
from orchestrator.planning.trees import Tree


class Direction(NamedTuple):
    filters: tuple[str, ...]  # pairwise disjoint
    beyond: Nodes  # the subscribers that they are carried for


class Flow(NamedTuple):
    """One channel on one link. Its two directions must share a connection, or each would echo the other."""

    channel: str
    up: Direction  # from the link's lower node to its higher one
    down: Direction


def flows_of(channel: Channel, tree: Tree, *, quotes: bool) -> Iterator[tuple[Edge, Flow]]:
    """A direction carries what is both wanted beyond it and may be published behind it."""

    @cache
    def carried(subscribers: Nodes, publishers: Nodes | None) -> Direction:
        wanted = [want for want, holders in channel.wants.items() if holders & subscribers]
        if publishers is not None:
            offered = [offer for offer, holders in channel.offers.items() if holders & publishers]
            cuts = ((want, intersect(want, offer)) for want in wanted for offer in offered)
            wanted = [cut if spellable_cover(cut, quotes=quotes) == cut else want for want, cut in cuts if cut]
        return Direction(tuple(merge_overlapping(wanted) if len(wanted) > 1 else wanted), subscribers)

    def direction(behind: Nodes, beyond: Nodes) -> Direction:
        return carried(channel.subscribers & beyond, None if channel.open & behind else channel.members & behind)

    everyone = tree.nodes
    below = {node: 1 << node for node in (tree.root, *tree.parent)}
    for node, parent in reversed(tree.parent.items()):
        below[parent] |= below[node]
        above = everyone ^ below[node]
        to_parent, to_node = direction(below[node], above), direction(above, below[node])
        if not to_parent.filters and not to_node.filters:
            continue
        if node < parent:
            yield (node, parent), Flow(channel.name, to_parent, to_node)
        else:
            yield (parent, node), Flow(channel.name, to_node, to_parent)
