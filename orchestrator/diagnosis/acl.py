"""The least that a broker's access rules must allow the daemon and other brokers' bridges."""

from collections.abc import Collection, Iterable

from bridges.connection import STATE_TOPIC
from bridges.topics.filters import OWN_ROOT, covers, fault
from bridges.topics.trie import merge_overlapping
from orchestrator.fleet.model import Fleet
from orchestrator.observe.broker import SYS_FILTERS

Rule = tuple[str, str]  # access, filter


def least_acl(fleet: Fleet, broker: str) -> list[Rule]:
    barred = [share.filter for share in fleet.share if not share.allows(fleet.brokers[broker])]
    shared = [
        each for each in merge_overlapping(s.filter for s in fleet.share) if not any(covers(b, each) for b in barred)
    ]
    return [
        *(("read", each) for each in SYS_FILTERS),
        *(("readwrite", each) for each in (STATE_TOPIC.format("+"), f"{OWN_ROOT}/#", *shared)),
        *(("deny", each) for each in barred if any(covers(entry, each) for entry in shared)),
    ]


def lacking_rules(needed: Iterable[Rule], granted: Collection[Rule]) -> list[Rule]:
    def has(right: str, topic_filter: str) -> bool:
        return any(
            access in (right, "readwrite") and not fault(each) and covers(each, topic_filter)
            for access, each in granted
        )

    return [rule for rule in needed if not all(has(right, rule[1]) for right in ("read", "write") if right in rule[0])]
