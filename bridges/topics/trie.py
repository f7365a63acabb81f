"""Finding overlaps among many filters."""

from collections.abc import Collection, Iterable
from functools import lru_cache
from itertools import filterfalse

from bridges.topics.filters import covers, has_wildcard, intersect, widen


class _Node:
    __slots__ = ("children", "topic_filter")

    def __init__(self) -> None:
        self.children: dict[str, _Node] = {}
        self.topic_filter: str | None = None

    def add(self, topic_filter: str) -> None:
        node = self
        for level in topic_filter.split("/"):
            if level not in node.children:
                node.children[level] = _Node()
            node = node.children[level]
        node.topic_filter = topic_filter

    def remove(self, topic_filter: str) -> None:
        levels = topic_filter.split("/")
        path = [self]
        for level in levels:
            path.append(path[-1].children[level])
        path[-1].topic_filter = None
        while levels and not path[-1].children and path[-1].topic_filter is None:
            path.pop()
            del path[-1].children[levels.pop()]

    def near(self, topic_filter: str) -> list[str]:
        """The filters below that agree with this one at each level. But for topics with `$`, they overlap it."""
        nodes, found = [self], []
        for level in topic_filter.split("/"):
            if level == "#":
                for node in nodes:
                    nodes += node.children.values()
                break
            parents, nodes = nodes, []
            for parent in parents:
                children = parent.children
                if "#" in children:
                    found.append(children["#"])
                if level == "+":
                    nodes += [child for name, child in children.items() if name != "#"]
                    continue
                if level in children:
                    nodes.append(children[level])
                if "+" in children:
                    nodes.append(children["+"])
            if not nodes:
                break
        else:
            found += [node.children["#"] for node in nodes if "#" in node.children]
        return [node.topic_filter for node in found + nodes if node.topic_filter] if found or nodes else []


class FilterTrie:
    """A set of filters that can be asked which of them overlap another.

    Most filters have no wildcard. Those are only looked up, and get a place in a trie once a wildcard asks for them.
    """

    def __init__(self, filters: Iterable[str] = ()) -> None:
        self._wildcards, self._placed = _Node(), _Node()
        self._topics: set[str] = set()
        self._unplaced: dict[str, None] = {}
        for topic_filter in filters:
            self.add(topic_filter)

    def add(self, topic_filter: str) -> None:
        if has_wildcard(topic_filter):
            self._wildcards.add(topic_filter)
        elif topic_filter not in self._topics:
            self._topics.add(topic_filter)
            self._unplaced[topic_filter] = None

    def remove(self, topic_filter: str) -> None:
        self._topics.discard(topic_filter)
        if topic_filter in self._unplaced:
            del self._unplaced[topic_filter]
        else:
            (self._wildcards if has_wildcard(topic_filter) else self._placed).remove(topic_filter)

    def overlapping(self, topic_filter: str) -> list[str]:
        """The filters in the set that match a topic that this one matches."""
        found = self._wildcards.near(topic_filter) if self._wildcards.children else []
        if topic_filter in self._topics:
            found.append(topic_filter)
        elif has_wildcard(topic_filter):
            for topic in self._unplaced:
                self._placed.add(topic)
            self._unplaced.clear()
            found += self._placed.near(topic_filter)
        elif topic_filter[:1] not in "$":
            return found
        return [other for other in found if intersect(other, topic_filter)]

    def covering(self, topic_filter: str) -> list[str]:
        """Those that match every topic that this one matches."""
        if has_wildcard(topic_filter):
            return [other for other in self._wildcards.near(topic_filter) if covers(other, topic_filter)]
        return self.overlapping(topic_filter)

    def overlaps(self, filters: Iterable[str]) -> bool:
        return any(map(self.overlapping, filters))


def merge_overlapping(filters: Iterable[str]) -> dict[str, list[str]]:
    """The narrowest pairwise disjoint filters that cover the given ones, each with those that it covers.

    Of two nested filters the wider stays; crossing ones are widened to one, which may then meet others.
    """
    groups: dict[str, list[str]] = {}
    hulls = FilterTrie()
    # Sorted order puts most wildcards before what they cover, which spares the trie removals.
    for topic_filter in sorted(filter(has_wildcard, distinct := set(filters))):
        hull, members = topic_filter, [topic_filter]
        while (met := hulls.overlapping(hull)) and not (len(met) == 1 and widen(met[0], hull) == met[0]):
            for other in met:
                hulls.remove(other)
                hull = widen(hull, other)
                members += groups.pop(other)
        if met:
            groups[met[0]] += members
        else:
            hulls.add(hull)
            groups[hull] = members
    for topic in filterfalse(has_wildcard, distinct):
        groups.setdefault((hulls.overlapping(topic) or [topic])[0], []).append(topic)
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
