"""Fewer or shorter filters that cover the same topics, and as few others as may be."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator
from functools import reduce
from itertools import chain

from bridges.topics.filters import intersect, widen
from bridges.topics.trie import FilterTrie


def shorten(topic_filter: str, most_levels: int, most_bytes: int) -> str:
    """The filter itself if it is within the limits, or else its start followed by `#`."""
    if topic_filter.count("/") < most_levels and len(topic_filter.encode()) <= most_bytes:
        return topic_filter
    whole_levels = topic_filter.encode()[: most_bytes - 1].decode(errors="ignore").split("/")[:-1]
    return "/".join([*whole_levels[: most_levels - 1], "#"])


def coarsen(filters: Collection[str], most: int, within: str) -> set[str]:
    """At most `most` filters that cover the given ones. All of those lie `within` one filter, and so do these."""
    current, has_opened = set(filters), False
    while len(current) > max(1, most):
        wider = _join_siblings(current, len(current) - most)
        if wider == current:
            wider, has_opened = _open_widest_levels(current), True
        if wider == current:
            wider = {reduce(widen, sorted(current))}
        current = wider
    if has_opened:  # which also widens filters that then stay alone, to no purpose
        current = {wide if others else first for wide, (first, *others) in families(filters, current).items()}
    return {
        topic_filter if topic_filter in filters else intersect(topic_filter, within) or within
        for topic_filter in current
    }


def families(filters: Iterable[str], wider: Iterable[str]) -> dict[str, list[str]]:
    """The filters, each under one of the wider ones that covers it, or else under itself."""
    found, trie = defaultdict(list), FilterTrie(wider)
    for topic_filter in filters:
        found[min(trie.covering(topic_filter), default=topic_filter)].append(topic_filter)
    return found


def with_one_level_open(topic_filter: str) -> Iterator[str]:
    """The deepest level first."""
    end = len(topic_filter)
    for level in reversed(topic_filter.split("/")):
        start = end - len(level)
        if level != "#" and not (start == 0 and level.startswith("$")):
            yield f"{topic_filter[:start]}+{topic_filter[end:]}"
        end = start - 1


def _join_siblings(filters: set[str], surplus: int) -> set[str]:
    """Siblings differ in one level. The largest families go first: those are the devices."""
    patterns = {topic_filter: tuple(with_one_level_open(topic_filter)) for topic_filter in filters}
    sizes = Counter(chain.from_iterable(patterns.values()))
    if len(sizes) == sizes.total():
        return filters
    siblings = defaultdict(list)
    for members, candidates in patterns.items():
        if sizes[pattern := max(candidates, key=sizes.__getitem__, default="")] > 1:
            siblings[pattern].append(members)
    result = set(filters)
    for pattern in sorted((p for p in siblings if len(siblings[p]) > 1), key=lambda p: (-len(siblings[p]), p)):
        if len(filters) - len(result) >= surplus:
            break
        result.difference_update(siblings[pattern])
        result.add(pattern)
    return result


def _open_widest_levels(filters: set[str]) -> set[str]:
    """For filters that differ in several levels: opens the level wherever the most names follow one prefix."""
    starts = {prefix + level for topic_filter in filters for prefix, level in _levels(topic_filter) if level != "#"}
    names = Counter(start[: start.rfind("/") + 1] for start in starts)
    many = max(2, max(names.values(), default=0) / 2)
    opened = {prefix for prefix, count in names.items() if count >= many}
    return {
        "/".join(["+" if level != "#" and prefix in opened else level for prefix, level in _levels(topic_filter)])
        for topic_filter in filters
    }


def _levels(topic_filter: str) -> Iterator[tuple[str, str]]:
    """Each level with the text before it. Strings, unlike containers, give the garbage collector no work."""
    prefix = ""
    for level in topic_filter.split("/"):
        yield prefix, level
        prefix = f"{prefix}{level}/"
