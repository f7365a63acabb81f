"""A broker keeps receiving the topics of which it holds a retained copy.

Otherwise the copy would go stale, and the broker's bridges would spread it at their next connect.
"""

from collections.abc import Collection, Iterable

from bridges.topics.filters import covers, intersect, split_shared
from bridges.topics.trie import FilterTrie, merge_overlapping
from bridges.topics.widening import coarsen
from orchestrator.observe.broker.demand import Demand

_MOST_FILTERS = 50  # under one share entry
_MOST_ASKED = 1_000


def covering(topics: Iterable[str], entries: Iterable[str], most: int = _MOST_FILTERS) -> set[str]:
    """Few filters for those of the topics that lie under the entries."""
    ordered = sorted(topics)
    under = {entry: [topic for topic in ordered if covers(entry, topic)] for entry in entries}
    return {topic_filter for entry in under for topic_filter in coarsen(under[entry], most, entry)}


def to_look_under(going: Collection[str], demand: Demand) -> Collection[str]:
    """The filters whose retained topics decide what `to_hold` answers."""
    # One that another covers leaves its route behind.
    routed = demand.outermost.filters.intersection(going)
    plain, asked = sorted({split_shared(subscription)[1] for subscription in routed}), set[str]()
    for entry in demand.rules.guarded:
        asked |= coarsen([cut for wanted in plain if (cut := intersect(wanted, entry))], _MOST_ASKED, entry)
    return merge_overlapping(asked).keys()


def to_hold(going: Collection[str], retained: Collection[str] | None, demand: Demand) -> set[str]:
    """What must take the place of the subscriptions that are going. `retained` is None if they are too many to list."""
    if not retained:
        return set(going if retained is None else ())
    left, kept = (FilterTrie(split_shared(one)[1] for one in part) for part in (going, demand.filters - set(going)))
    unserved = (topic for topic in retained if left.overlaps([topic]) and not kept.overlaps([topic]))
    return covering(unserved, demand.rules.guarded)
