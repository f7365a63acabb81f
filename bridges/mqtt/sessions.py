"""A bridge's sessions, handled by connecting under its client id while the bridge itself is not running."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Awaitable, Callable

from bridges.access import Endpoint
from bridges.connection import RELAY_DROPS_TOPIC, RELAY_NEAR_SUFFIX, STATE_TOPIC, Connection
from bridges.mosquitto.config import PROBE_QOS
from bridges.mqtt.client import connect
from bridges.mqtt.protocol import MqttError


@contextlib.asynccontextmanager
async def staging(
    connection: Connection, broker: str, endpoint: Endpoint
) -> AsyncIterator[Callable[[], Awaitable[None]]]:
    """Gives the call that makes one end queue what the connection will carry from it.

    The bridge adopts the queue when it starts, which must be after this block.
    """
    tuning = connection.tuning

    async def stage() -> None:
        granted = await asyncio.gather(
            session.subscribe(*connection.leaving(broker), qos=tuning.qos, retained=False, echo=False),
            session.subscribe(connection.probe_topic, qos=PROBE_QOS, retained=False, echo=False),
            return_exceptions=True,
        )
        if not all(each is True for each in granted):
            raise MqttError("a subscription was not granted; check the broker's access rules")

    async with connect(endpoint, connection.name, hold_seconds=tuning.session_expiry) as session:
        yield stage


async def clear(name: str, endpoint: Endpoint) -> None:
    """Ends a connection's session, which would queue for ever, and deletes what it has retained about itself."""
    async with connect(endpoint, name) as session:
        topics = STATE_TOPIC.format(name + RELAY_NEAR_SUFFIX), RELAY_DROPS_TOPIC.format(name), STATE_TOPIC.format(name)
        for topic in topics:
            await session.publish(topic, retain=True)
