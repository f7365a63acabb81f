"""What a site behind NAT pays for: the TCP payload, both ways, between it and everything else.

python -m benchmarks.metered [ROW ...] [--seconds 300] [--version 2.1] [--tls] [--only WORD] [--items]

The daemon and the site's agent are included. The brokers have the lines that `join` adds, and no others. Each variant
has brokers of its own, and all run at once. To add a row, write a function of a `Site` and list it in `ROWS`.
"""

import argparse
import asyncio
import contextlib
import time
from collections import Counter
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from functools import partial
from typing import NamedTuple

from benchmarks.load import retain
from bridges.connection import STATE_TOPIC
from orchestrator.observe.setup import ALL_LINES
from orchestrator.waiting import all_of
from tests.support.commands import start_fork_server
from tests.support.meter import Item, Meter
from tests.support.outside import await_route, await_status, status_at
from tests.support.plugin import install, library
from tests.support.rig import Rig, eventually, new_rig
from tests.support.secure import Vault

LINES = ("log_dest stderr", *ALL_LINES, "persistence true")
UPWARD, DOWNWARD = "site/#", "commands/#"
READING_TOPIC, READINGS = "site/line1/temp/001", 1_000
MONTH_SECONDS = 30 * 86_400
SETTLING_SECONDS = 20  # in which the daemon still checks what it has just started
PATIENCE = 120
RETAINED_BYTES = 2_500_000


class Variant(NamedTuple):
    title: str
    is_ours: bool = True
    has_plugin: bool = False
    has_agent: bool = False


VARIANTS = (
    Variant("plain bridge", is_ours=False),
    Variant("bridges alone"),
    Variant("bridges alone, agent", has_agent=True),
    Variant("plugin", has_plugin=True),
    Variant("plugin, agent", has_plugin=True, has_agent=True),
)


class Site(NamedTuple):
    """The rig's brokers are `site`, `cloud`, and perhaps `other`. The meter counts from the row's start."""

    rig: Rig
    meter: Meter
    options: argparse.Namespace


@contextlib.asynccontextmanager
async def metered_site(variant: Variant, options: argparse.Namespace, clouds: str) -> AsyncIterator[Site]:
    """Settled, with a route each way between `site` and `cloud`."""
    async with new_rig() as rig, contextlib.aclosing(Meter()) as meter:
        vault = Vault(rig.sandbox.directory)
        for name in clouds.split():
            await _add_cloud(name, rig, meter, vault, options)
        await rig.add("site", options.version, lines=LINES, start=False, inbound=False)
        if not variant.is_ours:
            address, topics = rig.entries["cloud"]["addresses"]["remote"], (f"{UPWARD} out", f"{DOWNWARD} in")
            lines = ["connection plain", f"address {address}", "cleansession false", *(f"topic {t} 1" for t in topics)]
            lines += [f"bridge_cafile {vault.ca}"] * options.tls
            (rig.brokers["site"].include_dir / "plain.conf").write_text("\n".join(lines) + "\n")
        for broker in rig.brokers.values():
            if variant.has_plugin:
                install(broker, sanitized=False)
            await broker.start()
        subscribers = [await rig.subscribe(name, UPWARD) for name in clouds.split()]
        commanded = await rig.subscribe("site", DOWNWARD)
        if variant.is_ours:
            await _start_daemon(rig, meter, vault, variant)
        await await_route(rig, "site", "site/ready", subscribers[0], PATIENCE)
        await await_route(rig, "cloud", "commands/ready", commanded, PATIENCE)
        await asyncio.sleep(SETTLING_SECONDS)
        meter.reset()
        yield Site(rig, meter, options)


async def _add_cloud(name: str, rig: Rig, meter: Meter, vault: Vault, options: argparse.Namespace) -> None:
    secure, front = rig.sandbox.free_address(), rig.sandbox.free_address()
    listener = [*vault.listener(secure, name, secure.host), "require_certificate false"] if options.tls else []
    await rig.add(name, options.version, lines=[*LINES, *listener], start=False, datacenter="cloud")
    await meter.stand_before(front, secure if options.tls else rig.brokers[name].address, "bridge")
    rig.entries[name]["addresses"] = {"remote": str(front)}
    if options.tls:
        rig.entries[name] |= {"address": str(secure), "security": {"tls": {"ca": vault.ca}}}


async def _start_daemon(rig: Rig, meter: Meter, vault: Vault, variant: Variant) -> None:
    site, front = rig.brokers["site"], rig.sandbox.free_address()
    await meter.stand_before(front, site.address, "daemon's other", at_site=True, tunnelled=variant.has_agent)
    if variant.has_agent:
        gateway, dialled = rig.sandbox.free_address(), rig.sandbox.free_address()
        rig.settings["agents"], rig.entries["site"]["apply"] = vault.agents(gateway), vault.enrol("site")
        await meter.stand_before(dialled, gateway, "agent")
        rig.spawn(*vault.agent_command(site, dialled, front), log="agent.log")
    else:
        rig.entries["site"]["address"] = str(front)
    rig.spawn_daemon()
    await await_status(rig.sandbox.listen, lambda status: status["state"] == "converged" and status["links"], PATIENCE)
    if variant.has_plugin:
        await rig.await_metric("plugin_stamping", dict.fromkeys(rig.brokers, 1), PATIENCE)


async def idle(site: Site) -> float:
    began = time.monotonic()
    await asyncio.sleep(site.options.seconds)
    return site.meter.total / (time.monotonic() - began) * MONTH_SECONDS / 1e6


async def waking(site: Site) -> float:
    """As the daemon does once an hour. Here the cause is a subscription that needs no new route."""
    await site.rig.subscribe("site", DOWNWARD)
    await asyncio.sleep(SETTLING_SECONDS + 10)
    return site.meter.total / 1e3


async def silence(site: Site) -> float:
    """A plain bridge has no daemon, so there it is until the cloud's broker reports the bridge down."""
    state = await site.rig.subscribe("cloud", STATE_TOPIC.format("+"))
    began = time.monotonic()
    site.meter.silence()
    if await status_at(site.rig.sandbox.listen):
        await await_status(site.rig.sandbox.listen, lambda status: status["state"] != "converged", 2 * PATIENCE)
    else:
        await eventually(lambda: any(payload == b"0" for _, payload in state.received), seconds=2 * PATIENCE)
    return time.monotonic() - began


async def sensor(site: Site) -> float:
    publisher, count = await site.rig.clients.publisher(site.rig.brokers["site"].address), site.options.seconds // 10
    site.meter.reset()
    for _ in range(int(count)):
        await publisher.publish(READING_TOPIC, b"21.5")
        await asyncio.sleep(10)
    return site.meter.total / float(count)


async def reading(site: Site) -> float:
    """One at a time, as a sensor sends them. The few seconds of idling that pass meanwhile are included."""
    rig, arrived = site.rig, await site.rig.subscribe("cloud", READING_TOPIC)
    publisher = await rig.clients.publisher(rig.brokers["site"].address)
    site.meter.reset()
    for number in range(READINGS):
        await publisher.publish(READING_TOPIC, b"%04d" % number)
        await eventually(lambda number=number: len(arrived.received) > number)  # type: ignore[misc]
    return site.meter.total / READINGS


async def cut(site: Site, values: int = 500, only: str = "", others: int = 0) -> float:
    """`others` are retained in the cloud under the same filter, as those of other sites would be."""
    rig, topics = site.rig, [f"site/device{number}/state" for number in range(0, 2 * values, 2)]
    size, watcher = RETAINED_BYTES // values, await rig.subscribe("cloud", "site/ready")
    for start in range(0, values, 500):  # which a bridge's queue holds
        await asyncio.to_thread(retain, rig.brokers["site"].address, topics[start : start + 500], size)
        await await_route(rig, "site", "site/ready", watcher, PATIENCE)
    for start in range(0, others, 500):
        between = [f"site/device{2 * number + 1}/state" for number in range(start, start + 500)]
        await asyncio.to_thread(retain, rig.brokers["cloud"].address, between, size)
        await await_route(rig, "cloud", "site/ready", watcher, PATIENCE)
    site.meter.reset()
    site.meter.cut(only)
    await asyncio.sleep(1)
    site.meter.heal()
    await await_route(rig, "site", "site/ready", watcher, PATIENCE)
    await asyncio.sleep(SETTLING_SECONDS)
    if await status_at(rig.sandbox.listen):
        await await_status(rig.sandbox.listen, lambda status: status["state"] == "converged", PATIENCE)
    return 100 * site.meter.total / RETAINED_BYTES


class Row(NamedTuple):
    title: str
    measure: Callable[[Site], Awaitable[float]]
    clouds: str = "cloud"


ROWS = {
    "idle": Row("Idle, MB a month", idle),
    "detour": Row("The same, where a second broker could be dialled", idle, "cloud other"),
    "waking": Row("One waking, kB", waking),
    "silence": Row("The line falls silent: seconds until that shows", silence),
    "detour-silence": Row("The same, where a second broker could be dialled", silence, "cloud other"),
    "reading": Row("A 4-byte QoS 1 reading on a 19-byte topic, bytes", reading),
    "sensor": Row("The same every 10 s, with the idling in between", sensor),
    "cut": Row("A 1 s cut, in % of the 2.5 MB that the site retains in 500 values", cut),
    "link-cut": Row("The same, where only the link is cut", partial(cut, only="bridge")),
    "small-cut": Row("The same as the first, in 25,000 values", partial(cut, values=25_000)),
    "shared-cut": Row("And the cloud has as many of other sites", partial(cut, values=25_000, others=25_000)),
}


def itemised(title: str, items: Counter[Item]) -> Iterable[str]:
    if items:
        yield f"\n{title}: {items.total():,} bytes"
        yield from (f"{size:>10,}  {item.connection}, {item.way}: {item.what}" for item, size in items.most_common(25))


async def measure(row: Row, variant: Variant, options: argparse.Namespace) -> tuple[float, list[str]]:
    async with metered_site(variant, options, row.clouds) as site:
        figure, title = await row.measure(site), f"{row.title}; {variant.title}"
        return figure, [*itemised(title, site.meter.items), *itemised("In the agent's tunnels", site.meter.tunnelled)]


async def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"of {', '.join(ROWS)}; by default all")
    parser.add_argument("--seconds", type=float, default=300, help="of idling; best a multiple of 60")
    parser.add_argument("--version", choices=("2.0", "2.1"), default="2.1")
    parser.add_argument("--tls", action="store_true", help="for the bridges; an agent always has it")
    parser.add_argument("--only", default="", metavar="WORD", help="the plain bridge, and the variants with this word")
    parser.add_argument("--items", action="store_true", help="show the bytes by connection and by topic")
    options = parser.parse_args()
    if unknown := set(options.rows) - ROWS.keys():
        parser.error(f"there is no row {min(unknown)}")
    possible = (variant for variant in VARIANTS if options.version == "2.1" or not variant.has_plugin)
    variants = [variant for variant in possible if options.only in variant.title or not variant.is_ours]
    print(f"| Work | {' | '.join(variant.title for variant in variants)} |\n|---|{'---|' * len(variants)}")
    start_fork_server()
    if any(variant.has_plugin for variant in variants):
        library(sanitized=False)  # now, for the compiler would hold up the other variants' clients past their keepalive
    details = []
    for row in (ROWS[name] for name in options.rows or ROWS):
        results = await all_of(measure(row, variant, options) for variant in variants)
        print(f"| {row.title} | {' | '.join(f'{figure:,.1f}' for figure, _ in results)} |", flush=True)
        details += [line for _, lines in results for line in lines]
    if options.items:
        print("\n".join(details))


if __name__ == "__main__":
    asyncio.run(main())
