"""Having a broker list its subscriptions."""

import asyncio
from collections.abc import Awaitable, Callable, Container

from bridges.drivers import Driver, DriverError
from bridges.mosquitto import dump

# A small dump is about 400 bytes, and a buffer of 4,096 has to fill before any of it is written.
_MAX_SIGNALS = 40
_MAX_BYTES = 256 * 2**20


async def take_dump(
    driver: Driver, marker: str, known_clients: Container[str], settle: Callable[[], Awaitable[None]]
) -> dump.Dump | None:
    """None if its output cannot be read. `settle` returns once the broker has acted on a signal."""
    if not await driver.follow_output():
        return None
    output = bytearray()
    for _ in range(_MAX_SIGNALS):
        await driver.print_subscriptions()
        await settle()
        while len(output) < _MAX_BYTES and (piece := await driver.new_output()):
            output += piece
        if found := await asyncio.to_thread(dump.parse, bytes(output), marker, known_clients):
            return found
    raise DriverError("no dump appeared; apply.stdout must be the file of the broker's standard output")
