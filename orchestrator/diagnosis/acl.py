"""The least that a broker's access rules must allow the daemon and other brokers' bridges."""

from collections.abc import Collection, Iterable
from typing import NamedTuple

from bridges.connection import PROBE_TOPIC, RELAY_DROPS_TOPIC, STATE_TOPIC
from bridges.plugin.routing_table import BARE, MOVED_TOPIC
from bridges.topics.filters import OWN_ROOT, covers, intersect
from bridges.topics.trie import crossing, outermost
from orchestrator.fleet.model import Broker, Share
from orchestrator.fleet.security import Account, Security
from orchestrator.observe.access import Rule
from orchestrator.observe.broker.observer import SYS_FILTERS
from orchestrator.observe.broker.traffic import RELAY_COUNTS
from orchestrator.runtime.watch.monitor import SHARED_WAKER
from orchestrator.views.summary import Json

_DAEMON_RULES = (
    *(("read", topic_filter) for topic_filter in SYS_FILTERS),
    *(("readwrite", topic) for topic in (STATE_TOPIC.format("+"), f"{OWN_ROOT}/#")),
)
# No log, and none of the topics by which a daemon claims a broker.
_BRIDGE_RULES = (
    *(("readwrite", topic) for topic in (PROBE_TOPIC.format("+"), MOVED_TOPIC)),
    *(("write", topic) for topic in (STATE_TOPIC.format("+"), RELAY_DROPS_TOPIC.format("+"), f"{RELAY_COUNTS}#")),
)


class Needs(NamedTuple):
    """The least rules of one of our accounts on a broker."""

    role: str
    account: Account
    rules: tuple[Rule, ...]


def least_acl(share: Collection[Share], broker: Broker) -> list[Needs]:
    """For the daemon's account, and then for that of the bridges if they have their own."""
    barred = [entry.filter for entry in share if not entry.allows(broker)]
    widest = outermost([entry.filter for entry in share])
    shared = [topic_filter for topic_filter in widest if not any(covers(bar, topic_filter) for bar in barred)]
    topics = (
        *(("readwrite", topic_filter) for topic_filter in shared),
        *(("deny", topic_filter) for topic_filter in barred if any(intersect(entry, topic_filter) for entry in shared)),
    )
    security = broker.security or Security()
    needs = [Needs("bridgewright", security, (*_DAEMON_RULES, *topics))]
    if security.bridges:
        bare = (("deny" if access == "deny" else "write", BARE + topic) for access, topic in topics)
        needs.append(Needs("bridgewright-bridge", security.of_bridges, (*_BRIDGE_RULES, *topics, *bare)))
    return needs


def acl_lines(account: Account, rules: Iterable[Rule]) -> list[str]:
    heading = [f"user {account.username}"] if account.username else []
    return [*heading, *(f"topic {access} {topic_filter}" for access, topic_filter in rules)]


def dynamic_security_role(role: str, rules: Collection[Rule]) -> Json:
    """The same rules for the dynamic security plugin, which also checks subscribing."""
    reading = "subscribePattern", "unsubscribePattern", "publishClientReceive"
    kinds = {"read": reading, "write": ("publishClientSend",), "readwrite": (*reading, "publishClientSend")}
    kinds["deny"] = "publishClientReceive", "publishClientSend"
    acls = [
        {"acltype": kind, "topic": topic_filter, "priority": int(access == "deny"), "allow": access != "deny"}
        for access, topic_filter in rules
        for kind in kinds[access]
    ]
    # For filters that cross, we subscribe to one that covers them. What it brings is still checked by the rules above.
    hulls = crossing(tuple(outermost([topic_filter for access, topic_filter in rules if access == "readwrite"])))
    acls += [{"acltype": kind, "topic": hull, "priority": 0, "allow": True} for hull in hulls for kind in reading[:2]]
    acls += [
        {"acltype": kind, "topic": SHARED_WAKER, "priority": 0, "allow": True}
        for kind in ("subscribeLiteral", "unsubscribeLiteral")
        if _DAEMON_RULES[0] in rules
    ]
    return {"rolename": role, "acls": acls}
