"""Fewer or shorter filters that cover the same topics, and as few others as may be."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator
from functools import reduce
from itertools import chain

from bridges.topics.filters import intersect, widen


def shorten(topic_filter: str, most_levels: int, most_bytes: int) -> str:
    """The filter itself if it is within the limits, or else its start followed by `#`."""
    if topic_filter.count("/") < most_levels and len(topic_filter.encode()) <= most_bytes:
        return topic_filter
    whole_levels = topic_filter.encode()[: most_bytes - 1].decode(errors="ignore").split("/")[:-1]
    return "/".join([*whole_levels[: most_levels - 1], "#"])


def coarsen(filters: Collection[str], most: int, within: str) -> set[str]:
    """At most `most` filters that cover the given ones. All of those lie `within` one filter, and so do these."""
    current = set(filters)
    while len(current) > max(1, most):
        wider = _join_siblings(current, len(current) - most)
        if wider == current:
            wider = _open_widest_levels(current)
        if wider == current:
            wider = {reduce(widen, sorted(current))}
        current = wider
    return {
        topic_filter if topic_filter in filters else intersect(topic_filter, within) or within
        for topic_filter in current
    }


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
    families = defaultdict(list)
    for members, candidates in patterns.items():
        if sizes[pattern := max(candidates, key=sizes.__getitem__, default="")] > 1:
            families[pattern].append(members)
    result = set(filters)
    for pattern in sorted((p for p in families if len(families[p]) > 1), key=lambda p: (-len(families[p]), p)):
        if len(filters) - len(result) >= surplus:
            break
        result.difference_update(families[pattern])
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
