"""The retained values that have passed a relay, read from its database.

A broker does not tell where a value came from. But a relay retains all that it passes on, with the sender. The format
is version 6 of Mosquitto's `src/persist.h`, which 2.0 and 2.1 share.
"""

import struct
from collections.abc import Iterator
from typing import NamedTuple

from bridges.connection import RELAY_NEAR_SUFFIX
from bridges.mqtt.message import digest

_MAGIC, _VERSION = b"\x00\xb5\x00mosquitto db", 6
_HEADER = struct.Struct("!15s4xI")
_CHUNK = struct.Struct("!II")  # kind, length
_MESSAGE, _QUEUED, _RETAINED = 2, 3, 4  # each of these chunks starts with the message's id
_ID_BYTES = 8
_MESSAGE_START = struct.Struct("!16xI2xHHH2xB?")  # lengths of payload, client id, user name and topic; QoS; retain


class Passed(NamedTuple):
    """The last retained message on a topic."""

    digest: str  # of its payload
    from_owner: bool
    has_arrived: bool  # at the other end, which is not known of one at QoS 0


class RelayRecord(NamedTuple):
    age: float  # in seconds, since the relay's first start
    values: dict[str, Passed]  # a deletion is among them only while it is queued


def read_record(database: bytes, age: float) -> RelayRecord:
    """Raises ValueError if it is no such database."""
    messages, queued, retained = dict[bytes, tuple[str, Passed]](), list[bytes](), list[bytes]()
    try:
        for kind, chunk in _chunks(database):
            if kind == _MESSAGE and (message := _retained_message(chunk)):
                messages[chunk[:_ID_BYTES]] = message
            elif kind in (_QUEUED, _RETAINED):
                (queued if kind == _QUEUED else retained).append(chunk[:_ID_BYTES])
    except struct.error:
        raise ValueError("it is cut short") from None
    values, waiting = {}, set(queued)
    for key in filter(messages.__contains__, (*queued, *retained)):
        topic, passed = messages[key]
        values[topic] = passed._replace(has_arrived=False) if key in waiting else passed
    return RelayRecord(age, values)


def _chunks(database: bytes) -> Iterator[tuple[int, bytes]]:
    if _HEADER.unpack_from(database) != (_MAGIC, _VERSION):
        raise ValueError("it is of an unknown format")
    end = _HEADER.size
    while end < len(database):
        kind, length = _CHUNK.unpack_from(database, end)
        start, end = end + _CHUNK.size, end + _CHUNK.size + length
        if end > len(database):
            raise struct.error
        yield kind, database[start:end]


def _retained_message(chunk: bytes) -> tuple[str, Passed] | None:
    payload_length, id_length, user_length, topic_length, qos, is_retained = _MESSAGE_START.unpack_from(chunk)
    if not is_retained:
        return None
    sender, topic, payload = struct.unpack_from(
        f"{id_length}s{user_length}x{topic_length}s{payload_length}s", chunk, _MESSAGE_START.size
    )
    return topic.decode(), Passed(digest(payload), sender.endswith(RELAY_NEAR_SUFFIX.encode()), has_arrived=qos > 0)
