"""A thousand model brokers under one daemon. Real ones would need some 5,000 processes, with their relays.

python -m benchmarks.large [--brokers 1000]

The fleet is that of `benchmarks.fleet`. Time is virtual, so the figure to read is the processor time that it takes.
"""

import argparse
import asyncio
import gc
import logging
import random
import time
from collections import Counter
from itertools import combinations

from benchmarks.fleet import DATACENTERS, TOPICS, WANTED
from orchestrator.fleet.model import Weights
from tests.simulation.model import broker, clock
from tests.simulation.model.world import World
from tests.simulation.site import Site


class LargeSite(Site):
    def weights(self) -> Weights:
        chance, between = random.Random(1), [[1.0] * DATACENTERS for _ in range(DATACENTERS)]
        for one, other in combinations(range(DATACENTERS), 2):
            between[one][other] = between[other][one] = chance.randint(10, 200)
        site = {name: int(entry["datacenter"][2:]) for name, entry in self.entries.items()}
        return Weights(site=site, between=tuple(map(tuple, between)), given=True)


async def converge(size: int) -> None:
    chance = random.Random(1)
    site = LargeSite(world := World(chance))
    site.pass_seconds = size / 2_000  # the real daemon leaves as long between passes as they take
    for number in range(size):
        site.add(f"b{number}", "2.1", datacenter=f"dc{number % DATACENTERS}")
    devices = [world.subscribe(name, topic) for name in site.entries for topic in chance.sample(TOPICS, WANTED)]
    began = time.process_time()
    site.run()

    def serves_everyone() -> bool:
        if not site.is_converged():
            return False
        observed = site.machines["first"].daemon.situation().observed
        return all(len(observed.broker(name).filters) == WANTED for name in site.entries)

    await site.eventually(serves_everyone, "convergence", seconds=3_000, interval=2)
    print(
        f"{size:,} brokers converged on {len(site.bridges()):,} connections in {world.loop.now:.0f} virtual seconds, "
        f"and {time.process_time() - began:.0f} s of processor time, the model's included."
    )
    sent = [world.publish(chance.choice(list(site.entries)), topic) for topic in TOPICS]
    await asyncio.sleep(2)
    copies = Counter(device.copies(message) for device in devices for message in sent if device.wants(message[0]))
    print(f"A message on each topic: {copies[1]:,} of {copies.total():,} deliveries came exactly once.")
    assert copies.keys() == {1}, copies


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--brokers", type=int, default=1_000)
    logging.disable(logging.WARNING)
    broker.MOST_HOPS, broker.MOST_CROSSINGS = 200, 5_000  # past these, the model takes a message to be looping
    gc.set_threshold(100_000)
    clock.run(converge(parser.parse_args().brokers), limit=4_000)


if __name__ == "__main__":
    main()
