"""Corrects the ledger by what the brokers and their hosts show."""

from collections.abc import Iterator
from dataclasses import replace

from orchestrator.control.dispatch import carrier_of, planned_carriers
from orchestrator.control.evidence.unaccounted import orphans_in
from orchestrator.control.state.ledger import MAY_FLOW, Entry, Ledger, Phase
from orchestrator.control.state.orphan import OrphanKind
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
        for orphan in orphans_in(situation)
        if orphan.name in ledger and orphan.kind in (OrphanKind.BRIDGE, OrphanKind.RELAY)
    ]
    vanished = {
        connection.name
        for connection in ledger.adopted
        if ledger.phase_of(connection.name) is Phase.LIVE and observed.is_installed(connection) is False
    }
    ledger = ledger.rerouted(carrier_of(connection, situation).as_found(connection) for connection in ledger.adopted)
    return ledger.updated([*found, *_planned(situation)]).without(vanished)


def _planned(situation: Situation) -> Iterator[Entry]:
    """A name ends in a digest of the content. So a connection with the name of a planned one is that one."""
    if not (wanted := situation.target):
        return
    if situation.observed.paused and any(carrier.reroutes_in_place for carrier in planned_carriers(situation)):
        return  # it would be given the planned topics
    for orphan in orphans_in(situation):
        if orphan.may_flow and orphan.name in wanted.connections and orphan.name not in wanted.frozen:
            yield Entry(wanted.connections[orphan.name], Phase.LIVE)
    for entry in situation.ledger:
        planned = wanted.connections.get(name := entry.connection.name)
        # The name does not say whether a bridge is loaded by a reload or by a restart.
        if planned and name not in wanted.frozen and (entry.adopted or entry.connection.mode is not planned.mode):
            yield replace(entry, connection=planned, adopted=False)
