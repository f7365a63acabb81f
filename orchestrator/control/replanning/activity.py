"""Which connections may carry traffic. Replacing one doubles or drops a few messages, so housekeeping spares those.

Mosquitto counts messages for a whole broker. So a connection is known to be idle only while one of its ends is.
"""

import math
from collections.abc import Collection

from bridges.connection import Connection
from bridges.topics.filters import split_shared
from bridges.topics.trie import FilterTrie
from orchestrator.control.dispatch import carrier_of
from orchestrator.control.replanning.inputs import FIRST_AUDIT_SECONDS
from orchestrator.control.state.ledger import Phase
from orchestrator.control.state.situation import Situation


def may_be_busy(connection: Connection, situation: Situation) -> bool:
    """One that is down counts too, for it may hold a queue."""
    observed = situation.observed
    if not observed.is_reported_up(connection):
        return bool(connection.filters)
    # What a new one brings is not in its receiver's count yet.
    is_new = situation.now < situation.attempts.started.get(connection.name, -math.inf) + FIRST_AUDIT_SECONDS
    return any(
        not observed.broker(source).is_quiet and (is_new or not observed.broker(connection.other_end(source)).is_quiet)
        for source in filter(connection.leaving, connection.ends)
    )


def shielded(expired: Collection[str], situation: Situation) -> set[str]:
    """The expired subscriptions whose removal would replace a connection that may be busy with other topics."""
    going = FilterTrie(split_shared(subscription)[1] for subscription in expired)
    carried = FilterTrie(
        topic_filter
        for connection in situation.ledger.having(Phase.LIVE)
        if going.overlaps(connection.filters)
        and not carrier_of(connection, situation).reroutes_in_place
        and not all(going.overlaps([topic_filter]) for topic_filter in connection.filters)
        and may_be_busy(connection, situation)
        for topic_filter in connection.filters
    )
    return {subscription for subscription in expired if carried.overlaps([split_shared(subscription)[1]])}
