"""When to read each host again."""

import math
from collections.abc import Collection, Iterator, Mapping
from itertools import islice

from bridges.connection import Mode
from orchestrator.control.connections.preconditions import FRESH_SECONDS, Change
from orchestrator.control.evidence.presence import not_up
from orchestrator.control.evidence.unaccounted import orphans_in
from orchestrator.control.evidence.workload import free_hands
from orchestrator.control.state.actions import Inspect, Start, Stop
from orchestrator.control.state.attempts import Key, Step
from orchestrator.control.state.ledger import UNDER_WAY
from orchestrator.control.state.situation import Situation
from orchestrator.observe.snapshot import Role

_READ_AGAIN_SECONDS = 0.25  # the least time between two readings; it grows while nothing changes
_WHILE_UNREACHABLE_SECONDS, _WHILE_REACHABLE_SECONDS = 5, 30


def inspections(
    due_at: Mapping[str, float], switches: Collection[Start | Stop], situation: Situation
) -> Iterator[Inspect]:
    """Changes come before readings."""
    switching = {action.broker for action in switches}
    due = (name for name in sorted(due_at, key=due_at.__getitem__) if due_at[name] <= situation.now)
    to_read = islice((name for name in due if name not in switching), free_hands(situation) - len(switching))
    return (_inspect(name, situation) for name in to_read)


def readings_due(changes: Collection[Change], situation: Situation) -> Mapping[str, float]:
    """When each host that is not busy is to be read again."""
    observed, attempts = situation.observed, situation.attempts
    if observed.role is Role.STARTING:
        return {}
    in_doubt = {observed.resolve(connection.owner) for connection in not_up(situation)}
    in_doubt |= {orphan.owner for orphan in orphans_in(situation) if orphan.may_flow}
    in_doubt |= {observed.resolve(connection.owner) for connection in situation.ledger.adopted}
    to_reload = {change.broker for change in changes if change.reloads}
    # Reading while a handover stages and flushes keeps that time out of the gap between its stop and its start.
    for connection in situation.ledger.having(*UNDER_WAY):
        if connection.mode is not Mode.RELAY:
            to_reload.add(observed.resolve(connection.owner))
    return {
        name: _reading_due(name, name in in_doubt, name in to_reload, situation)
        if observed.host(name).read_for == observed.basis(name)
        else -math.inf
        for name, broker in observed.brokers.items()
        if broker.has_answered and name not in attempts.on_host
    }


def _reading_due(name: str, in_doubt: bool, to_reload: bool, situation: Situation) -> float:
    broker, host = situation.observed.brokers[name], situation.observed.hosts[name]
    if broker.connected and not host.answered:
        return max(situation.retry_at(Key(Step.READ, name)), host.read_at + _READ_AGAIN_SECONDS)
    earlier = host.config_read_for
    may_be_edited = earlier and (earlier.reloads, earlier.unmanaged) != (broker.reloads, broker.unmanaged)
    due = host.read_at + FRESH_SECONDS if to_reload else math.inf
    if not broker.connected or host.locked_by_another:
        longest = _WHILE_UNREACHABLE_SECONDS
    elif host.config_problem or host.still_loaded:
        longest = FRESH_SECONDS
    elif in_doubt or may_be_edited:
        longest = _WHILE_REACHABLE_SECONDS
    else:
        return due
    return min(due, host.read_at + min(max(host.read_at - broker.changed_at, _READ_AGAIN_SECONDS), longest))


def _inspect(broker: str, situation: Situation) -> Inspect:
    is_active = situation.observed.role is Role.ACTIVE
    own = (
        down for down in not_up(situation) if down.owner == broker and down.mode is Mode.RELOAD and not down.outgoing
    )
    return Inspect(broker, lock=is_active, wake=tuple(own) if is_active else ())
