"""The packets that come in bulk: a PUBLISH, and our answer to it. The library reads all others."""

from functools import lru_cache
from typing import Any

from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties, VariableByteIntegers

from bridges.mqtt.message import Message

_PUBACK = b"\x40\x02"
_LONGEST_KEPT = 256  # bytes of properties
_REPEATABLE = "UserProperty", "SubscriptionIdentifier"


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
    properties = (_kept_properties if len(packed) <= _LONGEST_KEPT else _Received)(packed)
    message = Message(body[2:topic_end].decode(), body[span[1] :], bool(first_byte & 1), qos, properties)
    return message, _PUBACK + body[topic_end:id_end] if qos else b""


def write_publish(message: Message, packet_id: int) -> bytes:
    topic, qos = message.topic.encode(), message.qos
    packed = message.properties.pack() if message.properties else b"\0"  # type: ignore[no-untyped-call]
    body = b"".join((len(topic).to_bytes(2), topic, packet_id.to_bytes(2) if qos else b"", packed, message.payload))
    length: bytes = VariableByteIntegers.encode(len(body))  # type: ignore[no-untyped-call]
    return (0x30 | qos << 1 | message.retained).to_bytes() + length + body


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


class _Received(Properties):
    """The library's class builds its tables anew for each message, and searches them at every step."""

    _BLANK = Properties(PacketTypes.PUBLISH)  # type: ignore[no-untyped-call]
    packetType, types, names, properties = _BLANK.packetType, _BLANK.types, _BLANK.names, _BLANK.properties  # noqa: N815
    _NAMES = {number: name.replace(" ", "") for name, number in names.items()}  # noqa: RUF012

    def __init__(self, packed: bytes) -> None:
        found, rest = vars(self), packed[VariableByteIntegers.decode(packed)[1] :]  # type: ignore[no-untyped-call]
        found["_packed"] = packed
        while rest:
            name, kind = self._NAMES[rest[0]], self.properties[rest[0]][0]
            value, size = self.readProperty(rest[1:], kind, len(rest) - 1)  # type: ignore[no-untyped-call]
            if name in _REPEATABLE:
                found.setdefault(name, []).append(value)
            else:
                found[name] = value
            rest = rest[1 + size :]

    def __setattr__(self, name: str, value: Any) -> None:
        vars(self).pop("_packed", None)
        super().__setattr__(name, value)  # type: ignore[no-untyped-call]

    def pack(self) -> Any:
        return vars(self).get("_packed") or super().pack()  # type: ignore[no-untyped-call]


# Making them takes longer than all else that is done with a line of a broker's log.
_kept_properties = lru_cache(maxsize=64)(_Received)
