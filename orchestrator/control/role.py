"""Which of several daemons acts. `observe/broker/claims.py` says how they find each other."""

from collections.abc import Mapping
from dataclasses import dataclass

from orchestrator.observe.snapshot import BrokerState, Role
from orchestrator.words import listing, quoted


@dataclass(frozen=True)
class Candidacy:
    claiming: bool = False
    has_given_way: bool = False  # to a daemon that may still be at work where we cannot see it


def next_candidacy(before: Candidacy, run: str, brokers: Mapping[str, BrokerState], *, changing: bool) -> Candidacy:
    """A daemon that finds a claim makes none. If two have claimed, the later one withdraws once its actions end."""
    rivals = [rival for broker in brokers.values() for rival in broker.rivals]
    if before.claiming:
        is_outranked = any(rival.answers and rival.run < run for rival in rivals)
        return Candidacy(has_given_way=True) if is_outranked and not changing else before
    if rivals:
        return Candidacy(has_given_way=before.has_given_way or any(rival.answers for rival in rivals))
    is_ready = all(broker.connected if before.has_given_way else broker.has_answered for broker in brokers.values())
    return Candidacy(claiming=True) if is_ready else before


def role_of(candidacy: Candidacy, brokers: Mapping[str, BrokerState], before: Role) -> Role:
    if candidacy.has_given_way or any(broker.rivals for broker in brokers.values()):
        return Role.STANDBY
    has_claimed = before is Role.ACTIVE or all(broker.claim_sent for broker in brokers.values() if broker.connected)
    return Role.ACTIVE if candidacy.claiming and has_claimed else Role.STARTING


def why_standby(brokers: Mapping[str, BrokerState]) -> str:
    claimed = {name: broker.rivals[0] for name, broker in sorted(brokers.items()) if broker.rivals}
    if claimed:
        return f"another daemon is at work on {listing(claimed)}, from {quoted(next(iter(claimed.values())).where)}"
    away = listing(name for name, broker in sorted(brokers.items()) if not broker.connected)
    return f"another daemon was at work, and may still be on {away}, which this one cannot reach"
