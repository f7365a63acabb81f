"""Trying a broker from this host. Both functions raise MqttError with the cause if it cannot be reached."""

import asyncio
import contextlib
import secrets
import time

from bridges.access import Endpoint
from bridges.address import Address
from bridges.connection import ID_PREFIX
from bridges.mqtt.client import TIMEOUT_SECONDS, connect
from bridges.mqtt.protocol import MqttError

_SAMPLES = 3


async def round_trip(address: Address) -> float:
    """The shortest of a few round trips, in milliseconds. Nothing is sent, so no credentials are needed."""
    try:
        return 1000 * min([await _time_to_close(address) for _ in range(_SAMPLES)])
    except OSError as error:
        raise MqttError(str(error) or "it does not answer in time") from None


async def _time_to_close(address: Address) -> float:
    """A TCP proxy answers the handshake itself, but passes a close on to the broker. So the close is timed."""
    async with asyncio.timeout(TIMEOUT_SECONDS):
        reader, writer = await asyncio.open_connection(*address)
        with contextlib.closing(writer):
            began = time.perf_counter()
            writer.write_eof()
            with contextlib.suppress(ConnectionResetError):
                await reader.read(1)
            return time.perf_counter() - began


async def try_login(endpoint: Endpoint) -> None:
    async with connect(endpoint, f"{ID_PREFIX}trial:{secrets.token_hex(6)}") as session:
        await session.ping()
