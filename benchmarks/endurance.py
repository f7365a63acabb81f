"""Route changes and faults without a pause, on five real brokers with the plugin, and the brokers' memory meanwhile.

python -m benchmarks.endurance [--changes 1000] [--faults 50] [--seed 1]

Every broker publishes all the time. A durable subscriber on each counts the copies of one topic. Another topic has
subscribers only on the two ends, and passes through whichever other brokers want it just then.

A change counts only once a plugin has reported other routes. Clients publish at QoS 2, so that they double nothing
themselves. A packet that a restarted broker sends its own subscriber again, as QoS 1 demands, is counted apart.
"""

import argparse
import asyncio
import itertools
import random
import signal
import sys
from collections import Counter

import psutil

from benchmarks.brokers import fleet_of_2_1
from benchmarks.chaos import BROKERS, LATENCY, MIDDLE
from bridges.plugin.routing_table import IN_FORCE_TOPIC, RoutingTable
from orchestrator.waiting import until
from tests.support.durable import Durable
from tests.support.outside import await_status
from tests.support.rig import Rig, eventually

NAMES = BROKERS.split()
PAUSE_SECONDS = 0.04
CHANGE_SECONDS = 1  # in which a change of the subscriptions has to show in the routes, if it is to count
FAULT_SECONDS = {"restart": 1, "cut": 3, "silence": 7, "daemon killed": 0}
# Each takes the other's place, so the filters of a route change as well as its links.
FILTERS = "moving/x", "moving/+", "moving/#", "+/x"


class Run:
    def __init__(self, rig: Rig, seed: int) -> None:
        self.rig, self.chance, self.faults = rig, random.Random(seed), Counter[str]()
        self.clients = {name: Durable(rig.brokers[name].address, f"meter-{name}") for name in NAMES}
        self.daemon = rig.spawn_daemon(latency=LATENCY, ignore_clients=["meter-*"], tidy={"after": 2})
        self.has_daemon = asyncio.Lock()

    async def converge(self) -> None:
        await await_status(self.rig.sandbox.listen, lambda status: status["state"] == "converged", 120)

    async def publish(self) -> None:
        for number in itertools.count():
            for (name, client), topic in itertools.product(self.clients.items(), ("steady", "moving/x")):
                client.publish(topic, f"{name} {number}".encode(), qos=2)
            await asyncio.sleep(PAUSE_SECONDS)

    def routes(self) -> dict[str, set[tuple[str, str]]]:
        orders = {
            name: RoutingTable.parse(client.latest.get(IN_FORCE_TOPIC, b"")) for name, client in self.clients.items()
        }
        return {
            name: {(link, route) for link in order.links for route in order.routes(link)}
            for name, order in orders.items()
        }

    async def change_a_route(self) -> None:
        """It does not wait for the old routes to go, so changes overlap."""
        before = self.routes()
        await self.change_subscriptions()
        while not await until(lambda: self.routes() != before, CHANGE_SECONDS, 0.05):
            await self.change_subscriptions()

    async def change_subscriptions(self) -> None:
        rig, entries = self.rig, self.rig.entries
        before = [entry["subscribes"] for entry in entries.values()]
        while [entry["subscribes"] for entry in entries.values()] == before:
            wanting = ["a", "e", *self.chance.sample(MIDDLE, self.chance.randint(0, 2))]
            for name, entry in entries.items():
                entry["subscribes"] = ["steady", *[self.chance.choice(FILTERS)] * (name in wanting)]
        async with self.has_daemon:
            rereads = rig.log.count("was reread")
            rig.write_fleet()
            self.daemon.send_signal(signal.SIGHUP)
            await eventually(lambda: rig.log.count("was reread") > rereads)

    async def fault(self, kind: str) -> None:
        rig = self.rig
        self.faults[kind] += 1
        if kind == "daemon killed":
            async with self.has_daemon:
                self.daemon.kill()
                await asyncio.to_thread(self.daemon.wait)
                self.daemon = rig.spawn_daemon()
                await await_status(rig.sandbox.listen, lambda status: status["links"])
        elif kind == "restart":
            await (broker := rig.brokers[self.chance.choice(NAMES)]).stop()
            await asyncio.sleep(FAULT_SECONDS[kind])
            await broker.start()
        else:
            status = await await_status(rig.sandbox.listen, lambda status: status["links"])
            ends = self.chance.choice(status["links"])["brokers"]
            getattr(rig.wan, kind)(*ends)
            await asyncio.sleep(FAULT_SECONDS[kind])
            rig.wan.heal(*ends)

    def memory(self) -> list[float]:
        """Of each broker that runs, in MB."""
        running = (broker.process for broker in self.rig.brokers.values() if broker.process.poll() is None)
        return [psutil.Process(process.pid).memory_info().rss / 1e6 for process in running]

    def copies(self, sent: list[tuple[str, bytes]]) -> Counter[int]:
        due = ((name, message) for message in sent for name in (NAMES if message[0] == "steady" else "ae"))
        return Counter(
            self.clients[name].received[message] - self.clients[name].resent[message] for name, message in due
        )


async def endure(run: Run, changes: int, faults: int) -> None:
    """The changes go on during each fault."""
    kinds, fault = itertools.cycle(FAULT_SECONDS), asyncio.create_task(asyncio.sleep(0))
    for number in range(changes):
        if (number + 1) * faults // changes > number * faults // changes:
            await fault
            fault = asyncio.create_task(run.fault(next(kinds)))
        await run.change_a_route()
        if (number + 1) % max(1, changes // 10) == 0:
            memory = run.memory()
            print(
                f"After {number + 1} changes, the brokers have {min(memory):.1f} to {max(memory):.1f} MB.", flush=True
            )
    await fault


async def main() -> bool:
    parser = argparse.ArgumentParser(description=__doc__)
    for flag, default in (("--changes", 1_000), ("--faults", 50), ("--seed", 1)):
        parser.add_argument(flag, type=int, default=default)
    options = parser.parse_args()
    async with fleet_of_2_1(BROKERS, with_plugin=True, wan=True, subscribes=["steady", "moving/x"]) as rig:
        run = Run(rig, options.seed)
        for name, client in run.clients.items():
            for topic in (IN_FORCE_TOPIC, "steady", *["moving/x"] * (name in "ae")):
                await client.subscribe(topic)
        await run.converge()
        publishing = asyncio.create_task(run.publish())
        await endure(run, options.changes, options.faults)
        await run.converge()
        publishing.cancel()
        # One that is acknowledged later than this may still be on its way when we count.
        sent = [message for client in run.clients.values() for message in client.acknowledged]
        await until(lambda: not run.copies(sent)[0], 30, 2)
        copies, resent = run.copies(sent), sum(client.resent.total() for client in run.clients.values())
        for client in run.clients.values():
            await client.close()
    twice = copies.total() - copies[0] - copies[1]
    print(f"{options.changes} route changes, and these faults: {dict(run.faults)}")
    print(f"Of {copies.total():,} deliveries, {copies[0]} were lost and {twice} came twice.")
    print(f"Restarted brokers sent their own subscribers {resent} unacknowledged packets again.")
    return not copies[0] and not twice


if __name__ == "__main__":
    sys.exit(not asyncio.run(main()))
