"""What to copy between two brokers with the plugin, which gives each retained value and each deletion a clock."""

from collections.abc import Mapping
from typing import NamedTuple

from bridges.mqtt.message import Message, digest
from bridges.plugin.routing_table import STAMP


class Version(NamedTuple):
    clock: int
    digest: str

    @classmethod
    def of(cls, message: Message) -> "Version":
        return cls(read_clock(dict(message.tags).get(STAMP, "")), digest(message.payload))


Versions = Mapping[str, Version]  # by topic


def read_clock(text: str) -> int:
    return int(text, 16) if text and not text.strip("0123456789abcdef") else 0


def in_question(offered: Versions, held: Versions) -> list[str]:
    """The topics that the target may have to be told of, depending on when they were last deleted."""
    return [*(topic for topic in offered if _is_news(topic, offered, held)), *sorted(held.keys() - offered.keys())]


def values_and_deletions(offered: Versions, held: Versions, deleted: Mapping[str, int]) -> tuple[set[str], set[str]]:
    """The topics to send either for. `deleted` has the clock of the last deletion of each in question, or 0."""
    values = {topic for topic in deleted if topic in offered and offered[topic].clock >= deleted[topic]}
    return values, {topic for topic, clock in deleted.items() if clock and topic in held} - values


def deletion(topic: str, clock: int) -> Message:
    return Message(topic, b"", retained=True, qos=1).tagged(STAMP, f"{clock:x}")


def fitted(message: Message, room: int) -> Message:
    """With its clock, a value that is all but too large would get us disconnected."""
    return message if len(message.topic.encode()) + len(message.payload) <= room else message._replace(properties=None)


def _is_news(topic: str, offered: Versions, held: Versions) -> bool:
    """The same payload with a later clock is news too.

    Otherwise a value with a clock between the two would replace it on one broker, and be dropped on the other.
    """
    return topic not in held or (offered[topic] != held[topic] and offered[topic].clock >= held[topic].clock)
