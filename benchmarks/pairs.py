"""Two brokers, a and b, and the ways of linking them that `benchmarks.links` compares."""

import asyncio
import contextlib
import json
import sys
from collections.abc import AsyncIterator
from typing import Any, NamedTuple

import psutil

from benchmarks.load import TOPIC
from bridges.address import Address
from orchestrator.lab.sandbox import STANDARD_LINES
from tests.support.outside import await_status, has_converged, relays
from tests.support.plugin import install
from tests.support.rig import Rig, new_rig, polling
from tests.support.secure import Vault

NATS_PROGRAM = "nats-server"
_WINDOW_OF_20 = tuple(line for line in STANDARD_LINES if not line.startswith("max_inflight"))


class Line(NamedTuple):
    round_trip: float  # seconds
    rate: float | None  # bytes a second, each way
    tls: bool


class Variant(NamedTuple):
    title: str
    bridging: str = "ours"  # or "plain", or "nats"
    version: str = "2.1"
    plugin: bool = False
    one_way: bool = False  # from a to b
    behind_nat: bool = False  # b is
    lines: tuple[str, ...] = _WINDOW_OF_20


VARIANTS = {
    "plain": Variant("A hand-written bridge", "plain"),
    "tuned": Variant("The same, with both windows widened", "plain", lines=STANDARD_LINES),
    "nats": Variant("NATS leaf nodes", "nats"),
    "plugin": Variant("The plugin", plugin=True),
    "one-way": Variant("Bridges alone, one-way topics", one_way=True),
    "two-way": Variant("Bridges alone, two-way topics, after `join`", lines=STANDARD_LINES),
    "nat": Variant("Behind NAT, after `join`", behind_nat=True, lines=STANDARD_LINES),
    "nat-plugin": Variant("The same with the plugin", plugin=True, behind_nat=True, lines=STANDARD_LINES),
    "by-hand": Variant("Behind NAT, with a window of 20", behind_nat=True),
    "2.0": Variant("Mosquitto 2.0, after `join`", version="2.0", lines=STANDARD_LINES),
}


class Pair(NamedTuple):
    rig: Rig
    addresses: dict[str, Address]  # for clients
    servers: list[int]  # process ids

    def processor_seconds(self) -> float:
        """Of the brokers and their relays."""
        processes = [*map(psutil.Process, self.servers), *relays(self.rig).values()]
        return sum(sum(process.cpu_times()[:2]) for process in processes)


async def _await_port(address: Address) -> None:
    async for _ in polling():
        with contextlib.suppress(ConnectionError):
            return (await asyncio.open_connection(*address))[1].close()
    raise TimeoutError(f"nothing listens at {address}")


async def _across(rig: Rig, line: Line, address: Address) -> Address:
    """Where to dial, so as to reach this address over the line."""
    if not line.round_trip and not line.rate:
        return address
    front, rate = rig.sandbox.free_address(), [line.rate] if line.rate else []
    rig.spawn(sys.executable, "-m", "benchmarks.line", front.port, address.port, line.round_trip / 2, *rate, fork=False)
    await _await_port(front)
    return front


async def _nats(rig: Rig, line: Line, vault: Vault | None) -> Pair:
    """Its MQTT needs JetStream. With a domain each, neither server waits for the other's."""
    addresses, hub = {name: rig.sandbox.free_address() for name in "ab"}, rig.sandbox.free_address()
    tls: dict[str, Any] = {}
    if vault:
        own = vault.issue("nats", hub.host)
        tls["tls"] = {"cert_file": own["cert"], "key_file": own["key"], "ca_file": vault.ca}
    remote = {"url": f"nats-leaf://{await _across(rig, line, hub)}", **tls}
    leaves = {"a": {"listen": str(hub), **tls}, "b": {"remotes": [remote]}}
    servers = []
    for name, address in addresses.items():
        config = {
            "server_name": name,
            "listen": str(rig.sandbox.free_address()),
            "jetstream": {"store_dir": str(rig.sandbox.directory / name), "domain": name},
            "mqtt": {"listen": str(address)},
            "leafnodes": leaves[name],
        }
        (path := rig.sandbox.directory / f"{name}.conf").write_text(json.dumps(config, indent=1))
        servers.append(rig.spawn(NATS_PROGRAM, "--config", path, fork=False).pid)
        await _await_port(address)
    return Pair(rig, addresses, servers)


def _hand_written(address: str, vault: Vault | None) -> str:
    lines = ["connection plain", f"address {address}", "cleansession false", "topic bench/# both 1"]
    if vault:
        tls = vault.security["tls"]
        lines += f"bridge_cafile {tls['ca']}", f"bridge_certfile {tls['cert']}", f"bridge_keyfile {tls['key']}"
    return "\n".join(lines) + "\n"


async def _mosquitto(rig: Rig, variant: Variant, line: Line, vault: Vault | None) -> Pair:
    for name in "ab":
        secure = rig.sandbox.free_address()
        lines = [*variant.lines, *(vault.listener(secure, name, secure.host) if vault else ())]
        await rig.add(name, variant.version, lines=lines, start=False, subscribes=[TOPIC])
        address = secure if vault else rig.brokers[name].address
        rig.entries[name] |= {"address": str(address), "addresses": {"remote": str(await _across(rig, line, address))}}
    rig.entries["b"]["inbound"] = not variant.behind_nat
    if variant.one_way:
        rig.entries["a"]["subscribes"] = rig.entries["b"]["publishes"] = []
    if variant.bridging == "plain":
        bridge = _hand_written(rig.entries["a"]["addresses"]["remote"], vault)
        (rig.brokers["b"].include_dir / "plain.conf").write_text(bridge)
    for broker in rig.brokers.values():
        if variant.plugin:
            install(broker, sanitized=False)
        await broker.start()
    if variant.bridging == "ours":
        rig.spawn_daemon(**({"security": {"tls": vault.security["tls"]}} if vault else {}))
        if variant.plugin:
            await rig.await_metric("plugin_stamping", {"a": 1, "b": 1})
        await await_status(rig.sandbox.listen, lambda status: has_converged(status, {"ab"}))
    addresses = {name: broker.address for name, broker in rig.brokers.items()}
    return Pair(rig, addresses, [broker.process.pid for broker in rig.brokers.values()])


@contextlib.asynccontextmanager
async def linked(variant: Variant, line: Line) -> AsyncIterator[Pair]:
    """Only what the brokers send to each other crosses the line. The daemon is told nothing about it."""
    async with new_rig() as rig:
        vault = Vault(rig.sandbox.directory) if line.tls else None
        yield await (_nats(rig, line, vault) if variant.bridging == "nats" else _mosquitto(rig, variant, line, vault))
