"""A bridge's sessions, handled by connecting under its client id while the bridge itself is not running."""

from bridges.address import Address
from bridges.config import QOS, SESSION_EXPIRY_SECONDS
from bridges.connection import STATE_TOPIC, Connection
from bridges.mqtt import MqttError, connect


async def stage(connection: Connection, broker: str, address: Address) -> None:
    """Makes one end queue what the connection will carry from it. The bridge adopts the queue when it starts."""
    async with connect(address, connection.name, hold_seconds=SESSION_EXPIRY_SECONDS) as session:
        filters = (*connection.leaving(broker), connection.probe_topic)
        if not await session.subscribe(*filters, qos=QOS, retained=False, echo=False):
            raise MqttError("a subscription was refused; check the broker's access rules")


async def clear(name: str, address: Address) -> None:
    """Ends a connection's session, which would queue for ever, and deletes its retained state message."""
    async with connect(address, name) as session:
        await session.publish(STATE_TOPIC.format(name), retain=True)
