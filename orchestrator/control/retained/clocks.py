"""What to copy between two brokers with the plugin, which gives each retained value and each deletion a clock."""

from collections.abc import Callable, Iterable, Mapping

from bridges.mqtt.message import Message, digest
from bridges.plugin.routing_table import STAMP
from bridges.plugin.survey import CLOCK, Version

Versions = Mapping[str, Version]  # by topic


def long_digest(payload: bytes) -> int:
    """For payloads that we read ourselves. The plugin's hash would take too long here."""
    return int(digest(payload), 16)


def version_of(message: Message) -> Version:
    return _clock_of(message), long_digest(message.payload), len(message.payload)


def is_still(message: Message, version: Version, digest_of: Callable[[bytes], int]) -> bool:
    """A new value has a new clock. Only a Sparkplug birth has none."""
    clock, content, size = version
    is_alike = (_clock_of(message), len(message.payload)) == (clock, size)
    return is_alike and (clock > 0 or digest_of(message.payload) == content)


def _clock_of(message: Message) -> int:
    return read_clock(dict(message.tags).get(STAMP, ""))


def read_clock(text: str) -> int:
    return int(text, 16) if text and not text.strip("0123456789abcdef") else 0


def is_outdated_by(deleted_at: int, offered: Version | None) -> bool:
    return deleted_at > (offered[CLOCK] if offered else 0)


def deletion(topic: str, clock: int) -> Message:
    return Message(topic, b"", retained=True, qos=1).tagged(STAMP, f"{clock:x}")


def fitted(message: Message, room: int) -> Message:
    """With its clock, a value that is all but too large would get us disconnected."""
    return message if len(message.topic.encode()) + len(message.payload) <= room else message._replace(properties=None)


def news_among(topics: Iterable[str], offered: Versions, held: Versions) -> list[str]:
    """The same payload with a later clock is news too.

    Otherwise a value with a clock between the two would replace it on one broker, and be dropped on the other.
    """
    return [
        topic
        for topic in topics
        if topic not in held or (offered[topic] != held[topic] and offered[topic][CLOCK] >= held[topic][CLOCK])
    ]


def aged(message: Message, seconds: float) -> Message | None:
    """After we have held it for so long. None if it has expired meanwhile."""
    if seconds < 1 or message.expiry is None:
        return message
    return message.expiring_in(left) if (left := message.expiry - int(seconds)) > 0 else None
