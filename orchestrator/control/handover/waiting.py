"""What an outage means for a handover: which queues it waits for, and which brokers it can do without."""

from collections.abc import Collection
from itertools import filterfalse

from bridges.connection import Connection, names_of
from bridges.topics.trie import FilterTrie
from orchestrator.control.connections.queues import is_awaited, may_lose
from orchestrator.control.evidence.circles import passed_on
from orchestrator.control.evidence.outages import in_outage
from orchestrator.control.state.handover import Handover
from orchestrator.control.state.ledger import MAY_FLOW
from orchestrator.control.state.situation import Situation, derived
from orchestrator.control.state.wanted import Wanted
from orchestrator.planning.view import Suspects


def awaited_in(handover: Handover, situation: Situation) -> list[Connection]:
    """The connections whose queue we wait for. While there is one, the handover does not begin."""
    if situation.forced or not handover.old or not in_outage(situation):
        return []
    going = (old for old in handover.old if old.may_queue and situation.ledger.phase_of(old.name) in MAY_FLOW)
    awaited = [old for old in going if is_awaited(old, situation)]
    staying = (other for other in in_outage(situation) if other.name not in handover.names)
    return awaited + [
        other for other in staying if not may_lose(other, situation) and _bypasses(handover, other, _working(situation))
    ]


@derived
def _working(situation: Situation) -> list[Connection]:
    """What a failed connection leaves behind is stranded with it, so only these can be missed."""
    return list(filterfalse(situation.observed.is_routed_around, situation.ledger.having(*MAY_FLOW)))


def _bypasses(handover: Handover, failed: Connection, flowing: Collection[Connection]) -> bool:
    """Whether it moves a broker to the other side of a failed connection that stays.

    What is queued on that connection would then arrive behind the broker, and never turn back to it.
    """
    removed = FilterTrie(topic_filter for old in handover.old for topic_filter in old.as_configured().filters)
    for topics in (FilterTrie([carried]) for carried in failed.filters if removed.overlaps([carried])):
        before, new = (
            [other for other in some if other.link != failed.link and topics.overlaps(other.filters)]
            for some in (flowing, handover.new)
        )
        after = [other for other in before if other not in handover.old] + new
        for near, far in (failed.ends, failed.ends[::-1]):
            if (_joined_to(far, before) - _joined_to(far, after)) & _joined_to(near, after):
                return True
    return False


def _joined_to(broker: str, connections: Collection[Connection]) -> set[str]:
    joined = {broker}
    while more := {end for other in connections if not joined.isdisjoint(other.ends) for end in other.ends} - joined:
        joined |= more
    return joined


def bypassed_by(handover: Handover, situation: Situation) -> Suspects:
    """The suspects that the handover need not reach.

    Its plan leads nothing through them that could go another way. So what is queued for them finds the new route when
    they are back.
    """
    if not (wanted := situation.target) or not any(wanted.suspects):
        return Suspects()
    is_as_planned = handover.names & wanted.connections.keys() == names_of(handover.new)
    return Suspects(_suspect_leaves(situation), wanted.suspects.links) if is_as_planned else Suspects()


@derived
def _suspect_leaves(situation: Situation) -> frozenset[str]:
    wanted = situation.target or Wanted()
    return frozenset(name for name in wanted.suspects.brokers if not passed_on(name, wanted.connections.values()))


def does_without(end: str, handover: Handover, situation: Situation) -> bool:
    observed = situation.observed
    if observed.has_failed(end):
        return True
    return not observed.broker(end).connected and observed.resolve(end) in bypassed_by(handover, situation).brokers
