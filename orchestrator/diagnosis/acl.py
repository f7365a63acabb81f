"""The least that a broker's access rules must allow the daemon and other brokers' bridges, and what they refuse."""

from collections.abc import Collection, Iterable, Iterator
from typing import NamedTuple

from bridges.connection import PROBE_TOPIC, RELAY_DROPS_TOPIC, STATE_TOPIC, Connection, Mode
from bridges.mosquitto.handwritten import Handwritten
from bridges.plugin.orders import BARE, MOVED_TOPIC
from bridges.topics.filters import OWN_ROOT, covers, fault, intersect
from bridges.topics.trie import merge_overlapping
from orchestrator.fleet.model import Account, Broker, Fleet, Security, Share
from orchestrator.observe.broker import SYS_FILTERS
from orchestrator.observe.snapshot import Observed
from orchestrator.observe.traffic import RELAY_COUNTS
from orchestrator.planning.notice import Notice
from orchestrator.runtime.monitor import SHARED_WAKER
from orchestrator.views.summary import Json
from orchestrator.words import listing, quoted

Rule = tuple[str, str]  # access, filter
_DAEMON_RULES = (
    *(("read", each) for each in SYS_FILTERS),
    *(("readwrite", each) for each in (STATE_TOPIC.format("+"), f"{OWN_ROOT}/#")),
)
# No log, and none of the topics by which a daemon claims a broker.
_BRIDGE_RULES = (
    *(("readwrite", each) for each in (PROBE_TOPIC.format("+"), MOVED_TOPIC)),
    *(("write", each) for each in (STATE_TOPIC.format("+"), RELAY_DROPS_TOPIC.format("+"), f"{RELAY_COUNTS}#")),
)


class Refusal(NamedTuple):
    """A filter that a connection carries, and that one of its brokers does not let through in full."""

    broker: str
    acl_file: str
    right: str  # read or write
    topic_filter: str

    def __str__(self) -> str:
        what = f"{self.right} {quoted(self.topic_filter)}"
        return f"the ACL of {self.broker}, {quoted(self.acl_file)}, does not let our user {what}"


class Needs(NamedTuple):
    """The least rules of one of our accounts on a broker."""

    role: str
    account: Account
    rules: tuple[Rule, ...]


def least_acl(share: Collection[Share], broker: Broker) -> list[Needs]:
    """For the daemon's account, and then for that of the bridges if they have their own."""
    barred = [each.filter for each in share if not each.allows(broker)]
    shared = [each for each in merge_overlapping(s.filter for s in share) if not any(covers(b, each) for b in barred)]
    topics = (
        *(("readwrite", each) for each in shared),
        *(("deny", each) for each in barred if any(covers(entry, each) for entry in shared)),
    )
    security = broker.security or Security()
    needs = [Needs("bridgewright", security, (*_DAEMON_RULES, *topics))]
    if security.bridges:
        bare = (("deny" if access == "deny" else "write", BARE + each) for access, each in topics)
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
    acls += [
        {"acltype": kind, "topic": SHARED_WAKER, "priority": 0, "allow": True}
        for kind in ("subscribeLiteral", "unsubscribeLiteral")
        if _DAEMON_RULES[0] in rules
    ]
    return {"rolename": role, "acls": acls}


def granted_to(account: Account, config: Handwritten | None) -> list[Rule] | None:
    """Its rules in the broker's `acl_file`; None if they cannot be told."""
    user = account.username
    goes_by_certificate = not user and account.tls and account.tls.cert
    # With several listeners that have rules of their own, it is not known which apply to us.
    if not config or config.acl is None or goes_by_certificate or config.is_on("per_listener_settings"):
        return None
    # Our client ids vary, so a pattern with one is given the benefit of the doubt.
    patterns = [
        (access, "/".join("+" if "%c" in level else level for level in each.replace("%u", user or "").split("/")))
        for access, each in config.acl.get("*", ())
        if (user or "%u" not in each) and not (access == "deny" and "%c" in each)
    ]
    return [rule for rule in (*config.acl.get(user or "", ()), *patterns) if not fault(rule[1])]


def lacking_rules(needed: Iterable[Rule], granted: Collection[Rule]) -> list[Rule]:
    rights = {"read": ["read"], "write": ["write"], "readwrite": ["read", "write"], "deny": []}
    return [rule for rule in needed if not all(_is_granted(right, rule[1], granted) for right in rights[rule[0]])]


def _is_granted(right: str, topic_filter: str, granted: Collection[Rule]) -> bool:
    return any(access in (right, "readwrite") and covers(each, topic_filter) for access, each in granted)


class AccessCheck:
    """Goes by the brokers' `acl_file`s, since finding out by trial would take a message on a client's topic."""

    def __init__(self, fleet: Fleet, observed: Observed) -> None:
        self._rules = {}
        for name, host in observed.hosts.items():
            security = (fleet.brokers[name].security if name in fleet.brokers else None) or Security()
            if host.config and (rules := granted_to(security.of_bridges, host.config)) is not None:
                self._rules[name] = host.config.options["acl_file"], rules

    def refusals(self, connection: Connection, source: str, topic: str | None = None) -> Iterator[Refusal]:
        """For one direction: of all that it carries, or of one topic. No ACL binds a broker's own bridge."""
        for broker, right in ((source, "read"), (connection.other_end(source), "write")):
            if broker in self._rules and (broker == connection.peer or connection.mode is Mode.RELAY):
                path, rules = self._rules[broker]
                for each in [topic] if topic else connection.leaving(source):
                    is_denied = any(access == "deny" and intersect(denied, each) for access, denied in rules)
                    if is_denied or not _is_granted(right, each, rules):
                        yield Refusal(broker, path, right, each)

    def notices(self, connections: Iterable[Connection]) -> Iterator[Notice]:
        by_broker: dict[str, set[Refusal]] = {}
        for connection in connections if self._rules else ():
            for refusal in (each for end in connection.ends for each in self.refusals(connection, end)):
                by_broker.setdefault(refusal.broker, set()).add(refusal)
        for broker, refusals in sorted(by_broker.items()):
            what = listing(f"{each.right} {quoted(each.topic_filter)}" for each in sorted(refusals))
            yield Notice(
                "acl",
                f"The ACL of {broker}, {quoted(min(refusals).acl_file)}, does not let our user {what}, so such "
                "messages are dropped there.",
                "Add the lines that `bridgewright acl` prints and reload the broker, or narrow `share`.",
            )
