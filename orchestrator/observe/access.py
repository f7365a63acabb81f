"""What the brokers' `acl_file`s grant our accounts, and which of the carried topics they refuse."""

from collections.abc import Collection, Iterable, Iterator
from functools import lru_cache
from typing import NamedTuple

from bridges.connection import Connection, Mode
from bridges.mosquitto.handwritten.summary import Handwritten
from bridges.topics.filters import covers, fault, intersect
from orchestrator.fleet.model import Fleet
from orchestrator.fleet.security import Account, Security
from orchestrator.observe.snapshot import Observed
from orchestrator.planning.notice import Notice
from orchestrator.words import listing, quoted

Rule = tuple[str, str]  # access, filter


class Refusal(NamedTuple):
    """A filter that a connection carries, and that one of its brokers does not let through in full."""

    broker: str
    acl_file: str
    right: str  # read or write
    topic_filter: str

    def __str__(self) -> str:
        what = f"{self.right} {quoted(self.topic_filter)}"
        return f"the ACL of {self.broker}, {quoted(self.acl_file)}, does not let our user {what}"


def granted_to(account: Account, config: Handwritten | None) -> list[Rule] | None:
    """Its rules in the broker's `acl_file`; None if they cannot be told."""
    user = account.username
    goes_by_certificate = not user and account.tls and account.tls.cert
    # With several listeners that have rules of their own, it is not known which apply to us.
    if not config or config.acl is None or goes_by_certificate or config.is_on("per_listener_settings"):
        return None
    # Our client ids vary, so a pattern with one is given the benefit of the doubt.
    patterns = [
        (access, "/".join("+" if "%c" in level else level for level in rule.replace("%u", user or "").split("/")))
        for access, rule in config.acl.get("*", ())
        if (user or "%u" not in rule) and not (access == "deny" and "%c" in rule)
    ]
    return [rule for rule in (*config.acl.get(user or "", ()), *patterns) if not fault(rule[1])]


def lacking_rules(needed: Iterable[Rule], granted: Collection[Rule]) -> list[Rule]:
    rights = {"read": ["read"], "write": ["write"], "readwrite": ["read", "write"], "deny": []}
    return [rule for rule in needed if not all(_is_granted(right, rule[1], granted) for right in rights[rule[0]])]


def _is_granted(right: str, topic_filter: str, granted: Collection[Rule]) -> bool:
    return any(access in (right, "readwrite") and covers(rule, topic_filter) for access, rule in granted)


@lru_cache(maxsize=4_096)  # the verdict asks at each pass
def _refused(filters: tuple[str, ...], right: str, rules: tuple[Rule, ...]) -> tuple[str, ...]:
    denied = [topic_filter for access, topic_filter in rules if access == "deny"]
    return tuple(
        topic_filter
        for topic_filter in filters
        if any(intersect(topic_filter, other) for other in denied) or not _is_granted(right, topic_filter, rules)
    )


class AccessCheck:
    """Goes by the brokers' `acl_file`s, since finding out by trial would take a message on a client's topic."""

    def __init__(self, fleet: Fleet, observed: Observed) -> None:
        self._rules = {}
        for name, host in observed.hosts.items():
            security = (fleet.brokers[name].security if name in fleet.brokers else None) or Security()
            if host.config and (rules := granted_to(security.of_bridges, host.config)) is not None:
                self._rules[name] = host.config.options["acl_file"], tuple(rules)

    def refusals(self, connection: Connection, source: str, topic: str | None = None) -> Iterator[Refusal]:
        """For one direction: of all that it carries, or of one topic. No ACL binds a broker's own bridge."""
        for broker, right in ((source, "read"), (connection.other_end(source), "write")):
            if broker in self._rules and (broker == connection.peer or connection.mode is Mode.RELAY):
                path, rules = self._rules[broker]
                filters = (topic,) if topic else connection.leaving(source)
                yield from (Refusal(broker, path, right, refused) for refused in _refused(filters, right, rules))

    def notices(self, connections: Iterable[Connection]) -> Iterator[Notice]:
        by_broker: dict[str, set[Refusal]] = {}
        for connection in connections if self._rules else ():
            for refusal in (other for end in connection.ends for other in self.refusals(connection, end)):
                by_broker.setdefault(refusal.broker, set()).add(refusal)
        for broker, refusals in sorted(by_broker.items()):
            what = listing(f"{other.right} {quoted(other.topic_filter)}" for other in sorted(refusals))
            yield Notice(
                "acl",
                f"The ACL of {broker}, {quoted(min(refusals).acl_file)}, does not let our user {what}, so such "
                "messages are dropped there.",
                "Add the lines that `bridgewright acl` prints and reload the broker, or narrow `share`.",
            )
