"""Reading the retained values on a broker."""

from collections.abc import Collection

from bridges.mqtt.message import Message
from bridges.mqtt.protocol import Connect

MAX_TOPICS = 10_000


async def retained_topics(connect: Connect, client_id: str, filters: Collection[str]) -> set[str] | None:
    """None if there are too many to list."""
    topics: set[str] = set()

    def take(message: Message) -> None:
        if message.retained and len(topics) <= MAX_TOPICS:
            topics.add(message.topic)

    async with connect(client_id, take) as session:
        await session.subscribe(*filters, qos=0, as_published=False)
        await session.ping()
    return topics if len(topics) <= MAX_TOPICS else None
