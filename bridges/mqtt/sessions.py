"""A bridge's sessions, handled by connecting under its client id while the bridge itself is not running."""

import asyncio
from collections.abc import Awaitable, Callable, Collection

from bridges.connection import (
    PACKETS_IN,
    PUBLISHES_IN,
    RELAY_COUNTS_TOPIC,
    RELAY_DROPS_TOPIC,
    RELAY_INTAKE_TOPIC,
    RELAY_NEAR_SUFFIX,
    STATE_TOPIC,
    STRANDED_TOPIC,
    Connection,
)
from bridges.mosquitto.generated.config import PROBE_QOS
from bridges.mqtt.message import Message
from bridges.mqtt.protocol import Connect, MqttError

_RELAY_COUNTS = ("store/messages", "retained messages", "subscriptions", "shared_subscriptions")


async def stage(
    connection: Connection, broker: str, connect: Connect, ready: Callable[[], Awaitable[object]] | None = None
) -> None:
    """Makes one end queue what the connection will carry from it. The bridge takes up the queue when it starts.

    `ready` is awaited between connecting and subscribing. A routed connection gets its filters from the plugin.
    """
    filters = connection.as_configured().leaving(broker)
    async with connect(connection.name, hold_seconds=connection.tuning.session_expiry) as session:
        if ready:
            await ready()
        granted = await asyncio.gather(
            session.subscribe(*filters, qos=connection.tuning.qos, retained=False, echo=False),
            session.subscribe(connection.probe_topic, qos=PROBE_QOS, retained=False, echo=False),
            return_exceptions=True,
        )
    for result in granted:
        if isinstance(result, BaseException):
            raise result
    if not all(granted):
        raise MqttError("a subscription was not granted; check the broker's access rules")


async def strand(connection: Connection, filters: Collection[str], note: bytes, connect: Connect) -> None:
    """Makes one end queue no more for the connection. What it has queued stays, and the note says so."""
    async with connect(connection.name, hold_seconds=connection.tuning.session_expiry) as session:
        await session.publish(STRANDED_TOPIC.format(connection.name), note, retain=True)
        if filters:
            await session.unsubscribe(*filters)


async def interrupt(connection: Connection, connect: Connect) -> None:
    """Makes a relay connect to this end again, and so fetch its retained values. The session and its queue stay."""
    async with connect(connection.name, hold_seconds=connection.tuning.session_expiry):
        pass


async def clear(name: str, connect: Connect) -> None:
    """Ends a connection's session, which would queue for ever, and deletes what it has retained about itself."""
    async with connect(name) as session:
        counts = (f"{RELAY_COUNTS_TOPIC.format(name)}{count}/count" for count in _RELAY_COUNTS)
        intake = (RELAY_INTAKE_TOPIC.format(name) + count for count in (PACKETS_IN, PUBLISHES_IN))
        for topic in (*counts, *intake, RELAY_DROPS_TOPIC.format(name), STRANDED_TOPIC.format(name)):
            await session.send(Message(topic, b"", retained=True, qos=0))
        # The relay's own state goes last. Without it, the 1 that a killed relay leaves would pass for a loaded bridge.
        for client_id in (name, name + RELAY_NEAR_SUFFIX):
            await session.publish(STATE_TOPIC.format(client_id), retain=True)
