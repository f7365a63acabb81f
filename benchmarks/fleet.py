"""Hundreds of real brokers under one daemon.

python -m benchmarks.fleet [--brokers 200] [--plugin] [--mosquitto 2.1] [--sys-interval 10]

The brokers lie in ten data centers. The clients of each subscribe to five of a hundred topics before the daemon
starts, and any broker may publish on any topic.
"""

import argparse
import asyncio
import contextlib
import random
import resource
import time
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping
from itertools import combinations

import psutil

from benchmarks.load import Listener
from bridges.connection import Connection
from bridges.topics.filters import covers
from orchestrator.control.state.ledger import Phase
from orchestrator.lab.sandbox import STANDARD_LINES
from orchestrator.observe.setup import SYS_INTERVAL
from orchestrator.runtime.store import Store
from orchestrator.waiting import all_of
from tests.support.plugin import install
from tests.support.rig import Rig, eventually, new_rig

DATACENTERS, TOPICS, WANTED = 10, [f"area/{n // 10}/topic/{n}" for n in range(100)], 5
IDLE_SECONDS = 40

Hops = Callable[[str, str], Iterator[tuple[str, str]]]  # that a message takes, given its source and topic


def over(connections: Collection[Connection]) -> Hops:
    at: dict[str, list[Connection]] = {}
    for connection in connections:
        for end in connection.ends:
            at.setdefault(end, []).append(connection)

    def hops(source: str, topic: str, came_from: str = "") -> Iterator[tuple[str, str]]:
        for connection in at[source]:
            if connection.other_end(source) != came_from and any(
                covers(topic_filter, topic) for topic_filter in connection.leaving(source)
            ):
                yield source, connection.other_end(source)
                yield from hops(connection.other_end(source), topic, source)

    return hops


def comparison(connections: list[Connection], wants: Mapping[str, list[str]]) -> Iterator[str]:
    """The mesh and the hub forward only what is wanted, which is the best that either can do."""
    members = {topic: [name for name in wants if topic in wants[name]] for topic in TOPICS}
    hub = next(iter(wants))

    def mesh(source: str, topic: str) -> Iterator[tuple[str, str]]:
        return ((source, name) for name in members[topic])

    def star(source: str, topic: str) -> Iterator[tuple[str, str]]:
        yield source, hub
        yield from ((hub, name) for name in members[topic] if name != source)

    yield "| Overlay | Connections | Cross-site copies of a member's message | of any broker's |\n|---|---|---|---|"
    for name, size, hops in (
        ("Bridgewright", len(connections), over(connections)),
        ("Full mesh", len(wants) * (len(wants) - 1) // 2, mesh),
        ("Single hub", len(wants) - 1, star),
    ):
        means = []
        for sources in (members, dict.fromkeys(TOPICS, list(wants)[::7])):
            sent = [(source, topic) for topic in TOPICS for source in sources[topic]]
            means.append(sum(u[:3] != v[:3] for message in sent for u, v in hops(*message)) / len(sent))
        yield f"| {name} | {size:,} | {means[0]:.1f} | {means[1]:.1f} |"


async def check_once(
    rig: Rig, sources: list[str], wants: Mapping[str, list[str]], listeners: Mapping[str, Listener]
) -> None:
    """A second round follows, which any copy would precede."""
    sent: list[tuple[str, bytes]] = []
    for _ in range(2):
        sent += await all_of(rig.publish(source, topic) for source in sources for topic in TOPICS)
        for name, listener in listeners.items():
            due = Counter(message for message in sent if message[0] in wants[name])
            await eventually(lambda listener=listener, due=due: listener.received() >= due, f"delivery on {name}")
            assert listener.received() == due, f"{name} got copies"


async def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--brokers", type=int, default=200)
    parser.add_argument("--plugin", action="store_true")
    parser.add_argument("--mosquitto", default="2.1")
    parser.add_argument("--sys-interval", type=int, default=10, help="the default is Mosquitto's")
    options, chance = parser.parse_args(), random.Random(1)
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    wants = {f"dc{n % DATACENTERS}-{n // DATACENTERS}": chance.sample(TOPICS, WANTED) for n in range(options.brokers)}
    lines = [f"sys_interval {options.sys_interval}" if line == SYS_INTERVAL else line for line in STANDARD_LINES]
    latency: dict[str, dict[str, int]] = {}
    for one, other in combinations(range(DATACENTERS), 2):
        latency.setdefault(f"dc{one}", {})[f"dc{other}"] = chance.randint(10, 200)
    async with contextlib.AsyncExitStack() as stack:
        rig, listeners = await stack.enter_async_context(new_rig()), {}
        for name, topics in wants.items():
            await rig.add(name, options.mosquitto, lines=lines, start=False, datacenter=name[:3])
            if options.plugin:
                install(rig.brokers[name], sanitized=False)
            await rig.brokers[name].start()
            listeners[name] = Listener(rig.brokers[name].address, topics, stack)
        began = time.monotonic()
        daemon = psutil.Process(rig.spawn_daemon(fork=False, latency=latency).pid)
        try:
            await eventually(lambda: "Converged." in rig.log, "convergence", 300)
            took, used = time.monotonic() - began, sum(daemon.cpu_times()[:2])
            print(
                f"{len(wants)} brokers converged {took:.1f} s after the daemon's start, which took {used:.1f} s of CPU."
            )
            await rig.await_metric("routed", {"": options.plugin}, interval=1)
            await rig.await_metric("table_state", lambda t: all(t.values()), interval=1, state="verified")

            # Its planner is a process of its own. Relays are left out, for they carry messages.
            ours = [daemon, *(child for child in daemon.children() if "python" in child.name())]
            busy = -sum(sum(our.cpu_times()[:2]) for our in ours)
            await asyncio.sleep(IDLE_SECONDS)
            busy += sum(sum(our.cpu_times()[:2]) for our in ours)
            megabytes = sum(our.memory_info().rss for our in ours) / 2**20
            print(f"Idle, the daemon uses {busy / IDLE_SECONDS:.1%} of a core, and {megabytes:.0f} MB.")

            await check_once(rig, chance.sample(list(wants), 5), wants, listeners)
            print("Every topic, from five brokers, reached each subscriber once.\n")
            live = Store(rig.sandbox.directory / "state").ledger.having(Phase.LIVE)
            print(*comparison(live, wants), sep="\n")
        except AssertionError:
            print(rig.log[-5000:])
            raise


if __name__ == "__main__":
    asyncio.run(main())
