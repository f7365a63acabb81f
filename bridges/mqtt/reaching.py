"""Trying a broker from here, as a bridge would."""

import secrets
import time

from bridges.access import Endpoint
from bridges.connection import ID_PREFIX
from bridges.mqtt.client import connect

_PINGS = 3


async def round_trip(endpoint: Endpoint) -> float:
    """The shortest of a few, in milliseconds. Raises MqttError with the cause if it cannot connect."""
    trips = []
    async with connect(endpoint, f"{ID_PREFIX}trial:{secrets.token_hex(6)}") as session:
        for _ in range(_PINGS):
            began = time.perf_counter()
            await session.ping()
            trips.append(time.perf_counter() - began)
    return 1000 * min(trips)
