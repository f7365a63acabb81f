"""The packets that come in bulk: a PUBLISH, and our answer to it. The library reads all others."""

from functools import lru_cache

from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from bridges.mqtt.message import Message

_PUBACK = b"\x40\x02"
_LONGEST_KEPT = 256  # bytes of properties


def take_packets(buffer: bytearray) -> list[tuple[int, bytes]]:
    """Removes the whole packets at its start. Gives the first byte and the body of each."""
    packets, start = [], 0
    while (span := _span(buffer, start + 1)) and span[1] <= len(buffer):
        packets.append((buffer[start], bytes(buffer[span[0] : span[1]])))
        start = span[1]
    del buffer[:start]
    return packets


def is_plain_publish(first_byte: int) -> bool:
    """At QoS 0 or 1."""
    return first_byte & 0xF4 == 0x30


def read_publish(first_byte: int, body: bytes) -> tuple[Message, bytes]:
    """The message, and the packet that acknowledges it. Messages with equal properties share them."""
    qos, topic_end = first_byte >> 1 & 1, 2 + int.from_bytes(body[:2])
    id_end = topic_end + 2 * qos
    if not (span := _span(body, id_end)) or span[1] > len(body):
        raise ValueError("a PUBLISH is cut short")
    packed = body[id_end : span[1]]
    properties = (_kept_properties if len(packed) <= _LONGEST_KEPT else _properties)(packed)
    message = Message(body[2:topic_end].decode(), body[span[1] :], bool(first_byte & 1), qos, properties)
    return message, _PUBACK + body[topic_end:id_end] if qos else b""


def _span(data: bytes | bytearray, at: int) -> tuple[int, int] | None:
    """The start and the end of the bytes whose number is written here. None if that number is not whole yet."""
    length = 0
    for shift in 0, 7, 14, 21:
        if at >= len(data):
            return None
        byte, at = data[at], at + 1
        length |= (byte & 0x7F) << shift
        if byte < 0x80:
            return at, at + length
    raise ValueError("a length has over four bytes")


def _properties(packed: bytes) -> Properties:
    properties = Properties(PacketTypes.PUBLISH)  # type: ignore[no-untyped-call]
    properties.unpack(packed)  # type: ignore[no-untyped-call]
    return properties


# Making them takes longer than all else that is done with a line of a broker's log.
_kept_properties = lru_cache(maxsize=64)(_properties)
