"""A broker keeps receiving the topics of which it holds a retained copy.

Otherwise the copy would go stale, and the broker's bridges would spread it at their next connect.
"""

from collections.abc import Collection, Iterable

from bridges.mqtt.protocol import Connect
from bridges.mqtt.retained import retained_topics
from bridges.topics.filters import covers, intersect, split_shared
from bridges.topics.trie import FilterTrie, merge_overlapping
from bridges.topics.widening import coarsen

_MOST_FILTERS = 50  # under one share entry
_MOST_ASKED = 1_000


def covering(topics: Iterable[str], entries: Iterable[str], most: int = _MOST_FILTERS) -> set[str]:
    """Few filters for those of the topics that lie under the entries."""
    return {
        topic_filter
        for entry in entries
        for topic_filter in coarsen([t for t in sorted(topics) if covers(entry, t)], most, entry)
    }


async def to_hold(
    connect: Connect, client_id: str, going: Collection[str], staying: Iterable[str], guarded: Collection[str]
) -> set[str]:
    """What must take the place of the subscriptions that are going."""
    plain = {split_shared(topic_filter)[1] for topic_filter in going}
    asked: set[str] = set()
    for entry in guarded:
        asked |= coarsen(
            [cut for topic_filter in sorted(plain) if (cut := intersect(topic_filter, entry))], _MOST_ASKED, entry
        )
    if not asked:
        return set()
    if (topics := await retained_topics(connect, client_id, merge_overlapping(asked).keys())) is None:
        return set(going)
    if not topics:
        return set()
    left, kept = FilterTrie(plain), FilterTrie(split_shared(topic_filter)[1] for topic_filter in staying)
    return covering([topic for topic in topics if left.overlaps([topic]) and not kept.overlaps([topic])], guarded)
