"""What to ask a host, and what to make of its answer or its silence."""

from collections.abc import Collection, Mapping
from dataclasses import replace

from bridges.address import Address
from bridges.connection import Mode, names_of
from bridges.mosquitto.version import V2_1
from orchestrator.control.state.ledger import Ledger
from orchestrator.control.watch.names import Renamed, aliases_of
from orchestrator.fleet.model import Broker
from orchestrator.observe.snapshot import BrokerState, HostState
from orchestrator.planning.view import UnmanagedBridge


def is_to_try_relays(entry: Broker, broker: BrokerState, host: HostState) -> bool:
    """A 2.1 broker can do without relays if its peers dial it. So it is asked before it is given any."""
    return bool(entry.apply) and entry.mode(broker.version or V2_1) is Mode.RELOAD and not host.can_relay


def written_off(name: str, host: HostState, ledger: Ledger, renamed: Renamed) -> HostState:
    """For a forgotten broker whose host does not answer, the operator's word stands in for a reading."""
    if host.answered:
        return host
    names = aliases_of(name, renamed)
    owned = names_of(entry.connection for entry in ledger if entry.connection.owner in names)
    return replace(host, running=False, installed={}, stopped=owned, kept=frozenset(), unmanaged=())


def distrusted(host: HostState) -> HostState:
    """For one that another daemon may have changed."""
    return replace(host, installed=None, answered=False, stopped=frozenset())


class Placing:
    """Which brokers of the fleet the hand-written bridges dial, under whatever name or address, once a host is read.

    A bridge may dial another of a broker's listeners than we do. So this host's config can place other hosts' bridges.
    """

    def __init__(
        self, name: str, host: HostState, hosts: Mapping[str, HostState], entries: Mapping[str, Broker]
    ) -> None:
        self._hosts = {**hosts, name: host}
        self._blocks = {name: [*(host.config.bridges if host.config else ()), *host.still_loaded]}
        for other, state in hosts.items() if _ports(host) != _ports(hosts[name]) else ():
            if other != name and state.unmanaged:
                self._blocks[other] = [bridge.bridge for bridge in state.unmanaged]
        dialled = {address for own in self._blocks.values() for block in own for address in block.addresses}
        self._listening = _listening(entries, self._hosts, {address.port for address in dialled}) if dialled else []
        self.addresses = dialled.union(address for _, address in self._listening)

    def placed(self, aliases: Mapping[Address, frozenset[Address]]) -> dict[str, HostState]:
        """The hosts that change, given the aliases of all `addresses`."""

        def broker_at(address: Address) -> str:
            return next((name for name, own in self._listening if aliases[address] & aliases[own]), str(address))

        found = {}
        for owner, blocks in self._blocks.items():
            bridges = (UnmanagedBridge(owner, tuple(map(broker_at, block.addresses)), block) for block in blocks)
            found[owner] = replace(self._hosts[owner], unmanaged=tuple(bridges))
        return found


def _ports(host: HostState) -> list[int]:
    listed = host.config.options.get("listeners", "").split() if host.config else ()
    return [int(name) for name in listed if name.isdecimal() and len(name) < 6]


def _listening(
    entries: Mapping[str, Broker], hosts: Mapping[str, HostState], ports: Collection[int]
) -> list[tuple[str, Address]]:
    """The brokers' addresses that have one of the ports. Those of the fleet file come first."""
    given = [
        (name, address)
        for name, broker in entries.items()
        for address in (broker.address, broker.addresses.datacenter, broker.addresses.remote)
        if address
    ]
    others = [(name, address._replace(port=port)) for name, address in given for port in _ports(hosts[name])]
    return [(name, address) for name, address in (*given, *others) if address.port in ports]
