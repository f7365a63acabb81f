"""When to make up for what a plain connection's replay of retained values has got wrong.

A bridge replays its brokers' values as it connects, but only as many as fit into its queue. A relay sends none of its
owner's again when it redials the peer, and either can bring back a value that is gone at its origin.
"""

from collections.abc import Iterator
from typing import NamedTuple

from bridges.connection import Connection, Protocol
from orchestrator.control.state.actions import CopyRetained, FillRetained, Repair
from orchestrator.control.state.ledger import Phase
from orchestrator.control.state.situation import Situation


class _End(NamedTuple):
    """What changes on one of a connection's brokers whenever a replay may have happened."""

    connects: int  # ours
    reconnects: int  # of the connection's bridges, since our last
    restarted_at: float


def fills(situation: Situation) -> Iterator[FillRetained]:
    """For each direction that has not been compared since its connection last came up, or went down."""
    observed = situation.observed
    if not situation.guard_retained or observed.paused or observed.locked_by_another:
        return
    for connection in situation.ledger.having(Phase.LIVE, Phase.LEAVING):
        if connection.routed or not connection.filters or not observed.reaches(connection):
            continue
        ends = tuple(_end(connection, name, situation) for name in connection.ends)
        is_up = observed.is_up(connection)
        for source in filter(connection.leaving, connection.ends):
            done = situation.attempts.copied.get((connection.name, source))
            if done and done.basis == ends and is_up and done.repair is not Repair.GONE:
                continue
            filters = frozenset(connection.leaving(source))
            if is_up:
                repair = _repair(connection, source, ends, done, situation)
                yield FillRetained(connection, source, filters, ends, repair)
            elif done and done.repair is not Repair.GONE and _may_bring_home(connection, situation):
                yield FillRetained(connection, source, filters, done.basis, Repair.GONE)


def _end(connection: Connection, name: str, situation: Situation) -> _End:
    broker = situation.observed.broker(name)
    return _End(broker.connects, broker.reconnects.get(connection.name, 0), broker.restarted_at)


def _is_two_way(connection: Connection) -> bool:
    return bool(connection.outgoing and connection.incoming)


def _may_bring_home(connection: Connection, situation: Situation) -> bool:
    """Whether its next replay could return a copy that has outlived its original, for MQTT 3.1.1 carries no expiry."""
    has_relay = situation.observed.broker(connection.owner).relays.get(connection.name, False)
    return connection.protocol is Protocol.V311_DURABLE and _is_two_way(connection) and has_relay


def _repair(
    connection: Connection, source: str, ends: tuple[_End, ...], done: CopyRetained | None, situation: Situation
) -> Repair:
    target = ends[source == connection.owner]
    if done is None:
        is_new = connection.name in situation.attempts.started or target.restarted_at > float("-inf")
        return Repair.LACKING if is_new else Repair.OVERFLOW
    before = tuple(map(_End._make, done.basis))
    # How often each broker has heard of a connect; None if we were away from it meanwhile.
    on_owner, on_peer = (
        now.reconnects - then.reconnects if now.connects == then.connects else None
        for now, then in zip(ends, before, strict=True)
    )
    has_restarted = target.restarted_at > before[source == connection.owner].restarted_at
    if not (on_owner or on_peer or has_restarted):
        return Repair.OVERFLOW
    # The owner of a relay hears of both of its bridges, and the peer only of its own.
    one_replay = connection.queues_on_disk and (on_peer == 0 or (on_owner is not None and on_owner <= (on_peer or 1)))
    if one_replay or not _is_two_way(connection):
        return Repair.OUTDATED
    return Repair.LACKING if has_restarted else Repair.OVERFLOW
