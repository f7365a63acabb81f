"""A broker may get a new name in the fleet file, while its connections keep the old one until they are replaced."""

from collections.abc import Container, Iterable, Mapping
from itertools import product

from bridges.connection import Connection
from orchestrator.control.state.ledger import Ledger
from orchestrator.fleet.model import Broker, Fleet
from orchestrator.observe.snapshot import HostState

Renamed = Mapping[str, str]  # from an old name to today's


def aliases_of(name: str, renamed: Renamed) -> list[str]:
    return [name, *(old for old, new in renamed.items() if new == name)]


def after_edit(renamed: Renamed, earlier: Mapping[str, Broker], fleet: Fleet) -> Renamed:
    """An entry that has gone lives on in one with its address."""
    place = {broker.address: name for name, broker in fleet.brokers.items()}
    found = {old: new for old, new in renamed.items() if old not in fleet.brokers}
    for name, broker in earlier.items():
        heir = place.get(broker.address)
        # Behind NAT, a broker that stays may have the same private address as one that leaves.
        if heir and name not in fleet.brokers and earlier.get(heir, broker).apply == broker.apply:
            found = {old: heir if new == name else new for old, new in found.items()} | {name: heir}
    return found


def own_connections(
    host: str, installed: Iterable[Connection], renamed: Renamed, watched: Container[str], fleet: Fleet
) -> tuple[dict[str, Connection], Renamed]:
    """Those that the host is believed about, and the names that they add.

    It speaks for its own broker alone, under today's name or one that no other broker has.
    """
    own, found = {}, dict(renamed)
    for connection in installed:
        if connection.owner not in watched:
            found.setdefault(connection.owner, host)
        if found.get(connection.owner, connection.owner) == host:
            own[connection.name] = connection
            for name, broker in fleet.brokers.items() if connection.peer not in watched else ():
                if connection.peer_address in (broker.address, broker.addresses.datacenter, broker.addresses.remote):
                    found.setdefault(connection.peer, name)
    return own, found


def still_in_use(renamed: Renamed, ledger: Ledger, hosts: Iterable[HostState]) -> Renamed:
    installed = (connection for host in hosts for connection in (host.installed or {}).values())
    ends = ledger.brokers.union(*(connection.ends for connection in installed))
    return {old: new for old, new in renamed.items() if old in ends}


def subscriptions_on(name: str, ledger: Ledger, renamed: Renamed) -> Mapping[str, int] | None:
    """As `Ledger.subscriptions_on`, under all of the broker's names."""
    held: dict[str, int] = {}
    for alias in aliases_of(name, renamed):
        if (own := ledger.subscriptions_on(alias)) is None:
            return None
        held |= own
    return held


def may_know_login(host: str, broker: str, ledger: Ledger, renamed: Renamed) -> bool:
    """A host gets the credentials of its own broker, and of those that a plan of ours has had it dial."""
    dials = product(aliases_of(host, renamed), aliases_of(broker, renamed))
    return broker == host or not ledger.planned_dials.isdisjoint(dials)
