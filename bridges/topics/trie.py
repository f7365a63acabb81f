"""Finding overlaps among many filters."""

from collections.abc import Collection, Iterable, Iterator
from functools import lru_cache

from bridges.topics.filters import covers, intersect, widen


class _Node:
    __slots__ = ("children", "topic_filter")

    def __init__(self) -> None:
        self.children: dict[str, _Node] = {}
        self.topic_filter: str | None = None


class FilterTrie:
    """A set of filters that can be asked which of them overlap another."""

    def __init__(self, filters: Iterable[str] = ()) -> None:
        self._root = _Node()
        for topic_filter in filters:
            self.add(topic_filter)

    def add(self, topic_filter: str) -> None:
        node = self._root
        for level in topic_filter.split("/"):
            if level not in node.children:
                node.children[level] = _Node()
            node = node.children[level]
        node.topic_filter = topic_filter

    def remove(self, topic_filter: str) -> None:
        levels = topic_filter.split("/")
        path = [self._root]
        for level in levels:
            path.append(path[-1].children[level])
        path[-1].topic_filter = None
        while levels and not path[-1].children and path[-1].topic_filter is None:
            path.pop()
            del path[-1].children[levels.pop()]

    def overlapping(self, topic_filter: str) -> Iterator[str]:
        """The filters in the set that match a topic that this one matches."""
        levels = topic_filter.split("/")
        stack = [(self._root, 0)]
        while stack:
            node, depth = stack.pop()
            level = levels[depth] if depth < len(levels) else None
            if level in (None, "#") and node.topic_filter and intersect(node.topic_filter, topic_filter):
                yield node.topic_filter
            for name, child in _candidates(node, level):
                if name == "#":
                    stack.append((child, len(levels)))
                else:
                    stack.append((child, depth if level == "#" else depth + 1))

    def overlaps(self, filters: Iterable[str]) -> bool:
        return any(any(self.overlapping(topic_filter)) for topic_filter in filters)


def _candidates(node: _Node, level: str | None) -> Iterable[tuple[str, _Node]]:
    if level in ("+", "#"):
        return node.children.items()
    names = ("#",) if level is None else (level, "+", "#")
    return [(name, node.children[name]) for name in names if name in node.children]


def merge_overlapping(filters: Iterable[str]) -> dict[str, list[str]]:
    """The narrowest pairwise disjoint filters that cover the given ones, each with those that it covers.

    Of two nested filters the wider stays; crossing ones are widened to one, which may then meet others.
    """
    groups: dict[str, list[str]] = {}
    hulls = FilterTrie()
    # Sorted order puts most wildcards before what they cover, which spares the trie removals.
    for topic_filter in sorted(set(filters)):
        hull, members = topic_filter, [topic_filter]
        while (met := list(hulls.overlapping(hull))) and not (len(met) == 1 and widen(met[0], hull) == met[0]):
            for other in met:
                hulls.remove(other)
                hull = widen(hull, other)
                members += groups.pop(other)
        if met:
            groups[met[0]] += members
        else:
            hulls.add(hull)
            groups[hull] = members
    return {hull: sorted(groups[hull]) for hull in sorted(groups)}


def outermost(filters: Collection[str]) -> list[str]:
    """Those that no other covers, in order. They match the same topics as all, and any two are disjoint or cross."""
    trie = FilterTrie(filters)
    return sorted(
        {one for one in filters if not any(other != one and covers(other, one) for other in trie.overlapping(one))}
    )


@lru_cache(maxsize=4_096)
def crossing(filters: tuple[str, ...]) -> dict[str, list[str]]:
    """The groups among the filters that overlap, each under the narrowest filter that covers it."""
    return {hull: group for hull, group in merge_overlapping(filters).items() if len(group) > 1}
