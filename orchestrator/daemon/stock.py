"""What the hosts hold already: connections of ours, other people's bridges, and the brokers' own settings."""

import asyncio
import contextlib
import ipaddress
import socket
import time
from collections.abc import Iterator
from dataclasses import replace

from bridges.address import Address
from bridges.connection import NAME
from bridges.drivers import DriverError
from bridges.mosquitto.handwritten import HandBridge, Handwritten
from bridges.mosquitto.version import V2_1
from bridges.mqtt.protocol import MqttError
from orchestrator.daemon.survey import Survey
from orchestrator.discovery.collector import Collector
from orchestrator.planning.view import Foreign
from orchestrator.rollout import recovery, switching
from orchestrator.rollout.ledger import Ledger
from orchestrator.waiting import Backoff, all_of

_FRESH_SECONDS = 5
_LOOKUP_SECONDS = 2


class Stock:
    def __init__(self, survey: Survey) -> None:
        self._survey = survey
        self.configs: dict[str, Handwritten] = {}
        self.foreign: tuple[Foreign, ...] = ()
        self._accounted_for: set[str] = set()  # the hosts whose connections are all in the ledger
        self._asking = Backoff(1, 60)
        self._swept: dict[str, object] = {}
        self._read: dict[str, tuple[tuple[int, int], int, float]] = {}

    def retake(self) -> None:
        """For when the fleet file has changed, and a name may stand for another host."""
        self._accounted_for.clear()
        self._read = {name: (loaded, -1, 0.0) for name, (loaded, _, _) in self._read.items()}
        self._asking.reset()

    async def adopt(self, ledger: Ledger) -> Ledger:
        """The ledger with what runs on each host that has not been asked before. Changes nothing."""
        unasked = [host for name, host in self._survey.hosts.items() if name not in self._accounted_for]
        if not unasked or not (self._asking.is_over(time.monotonic()) or self._is_any_back(unasked)):
            return ledger
        installed = await recovery.installed_on(unasked)
        for name, connections in installed.items():
            self._survey.watch_ends(name, connections)
        ledger = recovery.adopted(ledger, installed)
        await self._survey.hold_routes(ledger)
        self._accounted_for |= installed.keys()
        self._asking.failed(time.monotonic()) if len(installed) < len(unasked) else self._asking.reset()
        return ledger

    async def sweep(self, ledger: Ledger) -> None:
        """Once for each connection to a broker."""
        for name, host in list(self._survey.hosts.items()):
            if host.connected and self._swept.get(name) != (mark := (host.sessions, len(self._accounted_for))):
                self._swept[name] = mark
                await recovery.sweep(host, ledger, lambda owner: not self._is_unread(owner))

    def unknown_owners(self, ledger: Ledger) -> Iterator[str]:
        """The brokers that dial connections of ours whose content nobody can tell."""
        for host in self._survey.hosts.values():
            for name, up in host.bridges.items():
                found = name not in ledger and NAME.fullmatch(name)
                if found and (self._is_unread(found["owner"]) or (up and found["owner"] not in self._survey.hosts)):
                    yield found["owner"]

    async def read_configs(self, *, about_to_change: bool) -> None:
        """Our own reload would bring in a bridge that so far is only on disk, so the files are read before a change."""
        now = time.monotonic()

        def is_due(host: Collector) -> bool:
            loaded, news, moment = self._read.get(host.name, (None, 0, 0.0))
            changed = (loaded, news) != (_loaded(host), host.bridges.foreign_news)
            return (
                loaded is None or (changed and now > moment + 1) or (about_to_change and now > moment + _FRESH_SECONDS)
            )

        if await all_of(map(self._read_config, filter(is_due, self._survey.hosts.values()))):
            self.configs = {name: each for name, each in self.configs.items() if name in self._survey.hosts}
            self.foreign = await self._place_bridges()

    def _is_unread(self, name: str) -> bool:
        return name in self._survey.hosts and name not in self._accounted_for

    def _is_any_back(self, hosts: list[Collector]) -> bool:
        return any(host.connected and host.name not in self._swept for host in hosts)

    async def _read_config(self, host: Collector) -> None:
        before, loaded = self.configs.get(host.name, Handwritten()), self._read.get(host.name, (None,))[0]
        self._read[host.name] = _loaded(host), host.bridges.foreign_news, time.monotonic()
        with contextlib.suppress(DriverError):
            config = await host.driver.handwritten() if host.driver else Handwritten()
            if before.whole and not config.whole:
                return  # the broker is not running, and will come back with the bridges that it had
            # A bridge that has left the file runs on until the broker loads its bridges again.
            kept = [each for each in before.bridges if not _is_among(each, config)]
            if kept and loaded and loaded != _loaded(host):
                kept = await self._outliving(host, kept, config, reconnected=loaded[0] != host.sessions)
            self.configs[host.name] = replace(config, bridges=(*config.bridges, *kept))

    async def _outliving(
        self, host: Collector, gone: list[HandBridge], config: Handwritten, *, reconnected: bool
    ) -> list[HandBridge]:
        """A reload goes by names alone, and skips some removals. So we finish one that the operator has begun."""
        if reconnected:
            return []
        edited = [each for each in gone if each.name in {present.name for present in config.bridges}]
        if (removed := len(gone) - len(edited)) > 1 and self._survey.changes_things:
            try:
                for _ in range(removed.bit_length()):
                    await switching.reload(host)
            except (MqttError, DriverError):
                return gone
        return edited

    async def _place_bridges(self) -> tuple[Foreign, ...]:
        bridges = [(owner, each) for owner, config in sorted(self.configs.items()) for each in config.bridges]
        if not bridges:
            return ()
        hosts = self._survey.hosts
        addresses = list({host.address for host in hosts.values()} | {a for _, each in bridges for a in each.addresses})
        known_as = dict(zip(addresses, await all_of(map(_aliases, addresses)), strict=True))

        def peer_at(address: Address) -> str:
            return next((n for n, host in hosts.items() if known_as[host.address] & known_as[address]), str(address))

        return tuple(Foreign(owner, tuple(map(peer_at, each.addresses)), each) for owner, each in bridges)


def _is_among(bridge: HandBridge, config: Handwritten) -> bool:
    return any(replace(each, place=bridge.place) == bridge for each in config.bridges)


def _loaded(host: Collector) -> tuple[int, int]:
    """Changes when the broker may have loaded its bridges anew."""
    return host.sessions, host.bridges.reloads if (host.version or V2_1) >= V2_1 else 0


async def _aliases(address: Address) -> set[Address]:
    names = {address.host}
    with contextlib.suppress(OSError, UnicodeError, TimeoutError):
        async with asyncio.timeout(_LOOKUP_SECONDS):
            found = await asyncio.get_running_loop().getaddrinfo(address.host, None, type=socket.SOCK_STREAM)
        numeric = [ipaddress.ip_address(entry[4][0]) for entry in found]
        names |= {"localhost" if str(each) in ("127.0.0.1", "::1") else str(each) for each in numeric}
    return {Address(name, address.port) for name in names}
