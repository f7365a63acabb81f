"""Reading the retained values on a broker."""

import secrets
from collections.abc import Collection

from bridges.access import Endpoint
from bridges.connection import ID_PREFIX
from bridges.mqtt.client import connect
from bridges.mqtt.message import Message

MAX_TOPICS = 10_000


def reader_id() -> str:
    return f"{ID_PREFIX}reader:{secrets.token_hex(6)}"


async def retained_topics(endpoint: Endpoint, filters: Collection[str]) -> set[str] | None:
    """None if there are too many to list."""
    topics: set[str] = set()

    def take(message: Message) -> None:
        if message.retained and len(topics) <= MAX_TOPICS:
            topics.add(message.topic)

    async with connect(endpoint, reader_id(), take) as session:
        await session.subscribe(*filters, qos=0, as_published=False)
        await session.ping()
    return topics if len(topics) <= MAX_TOPICS else None
