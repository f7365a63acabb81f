"""What an outage means for each connection. `observe/failures.py` says what is suspect, and what has failed."""

from collections.abc import Iterable
from itertools import product

from bridges.connection import Connection, Mode
from bridges.topics.trie import FilterTrie
from orchestrator.control.state.ledger import MAY_FLOW
from orchestrator.control.state.situation import Situation, derived


@derived
def in_outage(situation: Situation) -> list[Connection]:
    """The connections that carry topics, and whose link or broker is suspect or has failed."""
    observed, outages = situation.observed, situation.observed.outages
    if not (any(outages.suspects) or outages.failed or outages.links):
        return []
    affected = filter(observed.is_in_outage, situation.ledger.having(*MAY_FLOW))
    return [connection for connection in affected if connection.may_queue and not connection.stranded]


@derived
def unstoppable(situation: Situation) -> frozenset[Connection]:
    """What is frozen. To stop a relay takes only its host, but a reload must be seen by the broker's own answer."""
    observed = situation.observed
    partitioned = observed.outages.partitioned
    return frozenset(
        connection
        for connection in (situation.ledger.having(*MAY_FLOW) if partitioned else ())
        if observed.resolve(connection.owner) in partitioned
        and not connection.stranded
        and not (connection.mode is Mode.RELAY and observed.is_read(connection.owner))
        and connection.name not in observed.host(connection.owner).stopped
    )


def is_abandoned(connection: Connection, situation: Situation) -> bool:
    """Whether nobody is left to deliver its queue to: the operator has removed an end, or barred the link."""
    observed, wanted = situation.observed, situation.wanted
    gone = observed.departed | observed.outages.forgotten
    if any(name in gone or name not in observed.brokers for name in map(observed.resolve, connection.ends)):
        return True
    return bool(wanted and (wanted.force or connection.link in wanted.barred))


def entering(connection: Connection, situation: Situation) -> frozenset[tuple[str, str]]:
    """By broker and filter, where the messages of a stranded connection can enter the present routes."""
    observed = situation.observed
    ends = (observed.resolve(end) for end in connection.ends if not observed.has_failed(end))
    return frozenset(product(ends, (*connection.filters, *connection.stranded)))


def is_held_back(filters: Iterable[str], situation: Situation) -> bool:
    """Whether the plan leaves some of these topics without a route until a broker is back within reach."""
    held_back = situation.target.held_back if situation.target else ()
    return bool(held_back) and FilterTrie(held_back).overlaps(filters)
