"""Corrects the ledger by what the brokers and their hosts show."""

from collections.abc import Iterator
from dataclasses import replace

from orchestrator.control.evidence.orphans import Kind
from orchestrator.control.state.ledger import MAY_FLOW, Entry, Ledger, Phase
from orchestrator.control.state.situation import Situation


def adopt(situation: Situation) -> Ledger:
    """Enters what runs without the ledger's knowing, as after lost state or another daemon's work."""
    ledger, observed = situation.ledger, situation.observed
    found = [
        Entry(connection, Phase.LIVE, adopted=True)
        for host in observed.hosts.values()
        for name, connection in (host.installed or {}).items()
        if ledger.phase_of(name) not in MAY_FLOW
    ]
    # An old copy of the ledger may have a connection as not yet started, or as gone, though a broker shows it running.
    found += [
        Entry(ledger[orphan.name].connection, Phase.LIVE, adopted=ledger[orphan.name].adopted)
        for orphan in situation.orphans
        if orphan.name in ledger and orphan.kind in (Kind.BRIDGE, Kind.RELAY)
    ]
    vanished = {
        connection.name
        for connection in ledger.adopted
        if ledger.phase_of(connection.name) is Phase.LIVE and observed.is_installed(connection) is False
    }
    # A routed connection's config has no filters, but the plugins at its ends know them.
    routed = (
        connection
        for connection in ledger.adopted
        if connection.routed and not (situation.target and situation.target.routed)
    )
    ledger = ledger.rerouted(map(situation.routes.as_in_force, routed))
    return ledger.updated([*found, *_planned(situation)]).without(vanished)


def _planned(situation: Situation) -> Iterator[Entry]:
    """A name ends in a digest of the content. So a connection with the name of a planned one is that one."""
    if not (wanted := situation.target) or (wanted.routed and situation.observed.paused):
        return
    for orphan in situation.orphans:
        if orphan.may_flow and orphan.name in wanted.connections and orphan.name not in wanted.frozen:
            yield Entry(wanted.connections[orphan.name], Phase.LIVE)
    for entry in situation.ledger:
        planned = wanted.connections.get(name := entry.connection.name)
        # The name does not say whether a bridge is loaded by a reload or by a restart.
        if planned and name not in wanted.frozen and (entry.adopted or entry.connection.mode is not planned.mode):
            yield replace(entry, connection=planned, adopted=False)


def forget(situation: Situation) -> Ledger:
    """Drops each gone connection once its sessions are cleared. A failed broker that has left is not waited for."""
    observed = situation.observed

    def is_done(name: str, end: str) -> bool:
        has_left = observed.resolve(end) in observed.departed or observed.resolve(end) not in observed.brokers
        is_gone = (has_left and observed.has_failed(end)) or observed.resolve(end) in observed.outages.forgotten
        return is_gone or (name, observed.resolve(end)) in situation.attempts.cleared

    return situation.ledger.cleared(
        [(connection, end) for connection, end in situation.ledger.uncleared() if is_done(connection.name, end)]
    )
