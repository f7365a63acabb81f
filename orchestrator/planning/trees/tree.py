"""The tree that one channel's messages follow."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from orchestrator.planning.network import Edge, Network, Nodes, edge, mask_of

Neighbours = dict[int, set[int]]
Ends = tuple[NDArray[np.int32], NDArray[np.int32]]  # of each edge: the node, and its parent


@dataclass
class Tree:
    """In `parent`, a parent comes before its children, and the core before the feeders."""

    root: int
    core: Nodes  # the members, and any outsider between them
    parent: dict[int, int] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.nodes = mask_of([self.root, *self.parent])

    def add(self, node: int, parent: int) -> None:
        self.parent[node] = parent
        self.nodes |= 1 << node

    @property
    def edges(self) -> list[Edge]:
        return [edge(node, parent) for node, parent in self.parent.items()]

    @cached_property
    def ends(self) -> Ends:
        """For a tree that is complete."""
        size = len(self.parent)
        return np.fromiter(self.parent, np.int32, size), np.fromiter(self.parent.values(), np.int32, size)

    @property
    def core_size(self) -> int:
        return (self.core & self.nodes).bit_count()

    @property
    def core_parents(self) -> list[tuple[int, int]]:
        """Each node of the core but the root, with its parent."""
        return list(islice(self.parent.items(), self.core_size - 1))


def links_of(trees: Iterable[Tree]) -> set[Edge]:
    arcs = set[Edge]().union(*(tree.parent.items() for tree in trees))
    return {edge(*arc) for arc in arcs}


def core_paths(tree: Tree, network: Network) -> tuple[dict[int, int], NDArray[np.float64]]:
    """The place of each node of the core, and the length of the path between each two places."""
    children = defaultdict(list)
    for node, parent in tree.core_parents:
        children[parent].append(node)
    place: dict[int, int] = {}
    depths, parents_depths, stack = [], [], [(tree.root, 0.0, 0.0)]
    while stack:
        node, depth, above = stack.pop()
        place[node] = len(place)
        depths.append(depth)
        parents_depths.append(above)
        if node in children:
            stack += [(child, depth + network.weight[node][child], depth) for child in children[node]]
    # In this order, two nodes' paths part at the highest parent of those after the first, up to the second.
    places, depth_of = np.arange(len(place)), np.array(depths)
    is_later = places[:, None] < places
    parting = np.minimum.accumulate(np.where(is_later, parents_depths, np.inf), axis=1)
    paths = np.where(is_later, (depth_of[:, None] - parting) + (depth_of - parting), 0)
    return place, paths + paths.T


def neighbours_of(edges: Iterable[Edge]) -> Neighbours:
    neighbours: Neighbours = defaultdict(set)
    for one, other in edges:
        neighbours[one].add(other)
        neighbours[other].add(one)
    return neighbours


def tree_over(neighbours: Neighbours, root: int) -> Tree:
    """All that can be reached from the root, as the core."""
    parents, queue = {root: root}, [root]
    for parent in queue:
        for child in sorted(neighbours.get(parent, ())):
            if child not in parents:
                parents[child] = parent
                queue.append(child)
    del parents[root]
    return Tree(root, mask_of(queue), parents)
