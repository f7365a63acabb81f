"""Planning for device fleets: 50,000 filters on 12 brokers, and ten times as many.

python -m benchmarks.devices
"""

import random
import time
import tracemalloc

from orchestrator.planning.plan import make_plan
from orchestrator.planning.topics.budget import most_lines
from orchestrator.planning.view import View
from tests.support.fleets import files_of, fleet_of

SCHEMES = {
    "flat": lambda broker, device, chance: f"devices/{device:07x}/cmd",
    "by site": lambda broker, device, chance: f"vda5050/v3/{broker}/{device}/{chance.choice(['order', 'zoneSet'])}",
    "sparkplug": lambda broker, device, chance: f"spBv1.0/G{device % 600}/DCMD/E{device}/#",
    "two ids": lambda broker, device, chance: f"v3/{chance.getrandbits(40):x}/devices/{device:x}/down",
}


def measure(scheme: str, filters: int) -> tuple[float, float, int, int]:
    fleet = fleet_of({f"b{number}": {"datacenter": f"dc{number % 4}"} for number in range(12)})
    chance = random.Random(0)
    view = View(
        {
            name: frozenset(SCHEMES[scheme](name, device, chance) for device in range(first, filters, 12))
            for first, name in enumerate(fleet.brokers)
        }
    )
    began = time.perf_counter()
    plan = make_plan(fleet, view)
    files_of(fleet, plan.connections)
    seconds = time.perf_counter() - began
    tracemalloc.start()
    make_plan(fleet, view)
    peak = tracemalloc.get_traced_memory()[1] / 2**20
    tracemalloc.stop()
    return seconds, peak, most_lines(plan.connections), len(plan.routes)


def main() -> None:
    print("| Topics | 50,000 filters | Most lines a broker | Channels | Ten times: time | memory | lines |")
    print("|---" * 7 + "|")
    for scheme in SCHEMES:
        (seconds, peak, lines, channels), large = measure(scheme, 50_000), measure(scheme, 500_000)
        print(
            f"| {scheme} | {seconds:.1f} s, {peak:.0f} MB | {lines} | {channels} "
            f"| x{large[0] / seconds:.1f} | x{large[1] / peak:.1f} | {large[2]} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
