"""Three hundred devices come within ten seconds, and each subscribes to a topic of its own.

python -m benchmarks.burst [--mosquitto 2.1]

The devices are on one broker. Another publishes on each device's topic until the device has had a message.
"""

import argparse
import asyncio
import statistics
import time

from orchestrator.waiting import all_of
from tests.support.rig import Rig, new_rig

DEVICES, SECONDS = 300, 10


async def first_message(rig: Rig, number: int) -> float:
    await asyncio.sleep(number * SECONDS / DEVICES)
    device, began = await rig.subscribe("edge", topic := f"devices/{number:04}/cmd"), time.monotonic()
    while not device.received and time.monotonic() < began + 60:
        await rig.publish("cloud", topic)
        await asyncio.sleep(0.1)
    return time.monotonic() - began


async def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mosquitto", default="2.1")
    version = parser.parse_args().mosquitto
    async with new_rig() as rig:
        await rig.add("cloud edge", version)
        rig.spawn_daemon(fork=False)
        await rig.await_metric("table_state", {"cloud": 1, "edge": 1}, state="verified")
        logs = [await rig.subscribe(name, "$SYS/broker/log/#") for name in rig.brokers]
        waits = await all_of(first_message(rig, number) for number in range(DEVICES))
        await rig.await_metric("converged", {"": 1})
        reloads = sum(b"Reloading config" in line for log in logs for _, line in log.received.elements())
        print(
            f"The wait for a first message: median {statistics.median(waits):.2f} s, longest {max(waits):.2f} s. "
            f"{reloads} reloads; {sum((await rig.metric('link_connections')).values()):.0f} connections at the end."
        )
        print(rig.log)


if __name__ == "__main__":
    asyncio.run(main())
