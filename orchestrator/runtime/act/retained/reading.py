"""What a broker retains, and what a relay has recorded of the values that crossed it."""

import asyncio
import logging
from collections.abc import Callable, Collection
from typing import TypeVar

from bridges.connection import Connection
from bridges.drivers import DriverError
from bridges.mqtt.message import Message
from bridges.mqtt.protocol import MqttError
from bridges.mqtt.retained import read_retained
from orchestrator.control.retained.history import Crossings
from orchestrator.runtime.registry import BrokerRegistry
from orchestrator.runtime.watch.monitor import BrokerMonitor

log = logging.getLogger(__name__)
_T = TypeVar("_T")


async def summaries(
    monitor: BrokerMonitor, id_prefix: str, filters: Collection[str], summarise: Callable[[Message], _T]
) -> tuple[dict[str, _T], bool]:
    """By topic, and whether they are all. The values themselves might not fit into memory."""
    found = {}

    def note(message: Message) -> None:
        found[message.topic] = summarise(message)

    return found, await read_retained(monitor.connect, id_prefix + monitor.token(), filters, note)


def too_many(broker: str) -> MqttError:
    return MqttError(f"{broker} has too many of QoS 0 to list them; raise its `max_queued_messages`")


async def crossings(connection: Connection, registry: BrokerRegistry) -> Crossings:
    """Only a relay keeps a record."""
    try:
        if connection.queues_on_disk:
            age, values = await registry.require(connection.owner).driver.relay_record(connection.name)
            started_at, observed = asyncio.get_running_loop().time() - age, registry.seen()
            kept = {end for end in connection.ends if observed.broker(end).up_since <= started_at}
            return Crossings(connection, values, kept)
    except DriverError as error:
        log.debug("%s: %s.", connection.name, error)
    return Crossings(connection, {}, ())
