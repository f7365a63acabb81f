"""When a site is left in peace. A site is a broker that nobody can dial, and its line may be paid for by the byte."""

import math
from collections import Counter, defaultdict

from bridges.connection import Tuning
from bridges.mqtt.protocol import KEEPALIVE_SECONDS
from orchestrator.control.state.ledger import Entry, Phase
from orchestrator.control.state.situation import Situation
from orchestrator.fleet.model import Broker, Fleet
from orchestrator.observe.snapshot import Role
from orchestrator.planning.packing.packer import COMPACT_FROM

_CALM_SECONDS = 10  # of watching, which cost about as much as to stop it and begin again


def keepalive_at_rest(broker: Broker, fleet: Fleet) -> int:
    """Of our own connection to it. For a site it is that of its bridges."""
    return KEEPALIVE_SECONDS if broker.inbound else min(fleet.timers.keepalive, Tuning().keepalive)


def calm_needed(situation: Situation, fleet: Fleet) -> dict[str, float]:
    """For each site, the seconds without news after which it may rest. Infinite while its links need watching."""
    sites = [name for name, broker in fleet.brokers.items() if not broker.inbound]
    entries = defaultdict[str, list[Entry]](list)
    for entry in situation.ledger if sites else ():
        for end in entry.connection.ends:
            entries[situation.observed.resolve(end)].append(entry)
    return {name: _calm_needed(entries[name], situation, fleet) for name in sites}


def _calm_needed(entries: list[Entry], situation: Situation, fleet: Fleet) -> float:
    observed = situation.observed
    is_working = all(entry.phase is Phase.LIVE and observed.is_up(entry.connection) for entry in entries)
    if observed.role is not Role.ACTIVE or not is_working:
        return math.inf
    # Connections are merged only while they are seen to be idle, and a site that rests is not seen to be.
    on_links = Counter(entry.connection.link for entry in entries)
    return _CALM_SECONDS + (2 * fleet.tidy.after if max(on_links.values(), default=0) >= COMPACT_FROM else 0)


def has_another_way(site: str, fleet: Fleet) -> bool:
    """If not, nothing could be done about a link that has failed."""
    dialable = (name for name, broker in fleet.brokers.items() if broker.inbound and not fleet.forbids(site, name))
    return bool(next(dialable, None) and next(dialable, None))
