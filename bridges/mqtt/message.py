"""An MQTT message as a value."""

import copy
import hashlib
from typing import NamedTuple

from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

_HEADER_BYTES = 9  # kind, length, the topic's length and the packet's id


def digest(payload: bytes) -> str:
    """Stands in for a payload wherever two are only compared."""
    return hashlib.sha256(payload).hexdigest()[:16]


class Message(NamedTuple):
    topic: str
    payload: bytes
    retained: bool
    qos: int = 0
    properties: Properties | None = None

    @property
    def tags(self) -> list[tuple[str, str]]:
        return list(getattr(self.properties, "UserProperty", ()))

    @property
    def expiry(self) -> int | None:
        """The seconds that it has left."""
        return getattr(self.properties, "MessageExpiryInterval", None)

    @property
    def packet_bytes(self) -> int:
        """At most, as an MQTT 5 PUBLISH."""
        properties = self.properties.pack() if self.properties else b"\0"  # type: ignore[no-untyped-call]
        return _HEADER_BYTES + len(self.topic.encode()) + len(properties) + len(self.payload)

    def expiring_in(self, seconds: int) -> "Message":
        properties = copy.copy(self.properties) or Properties(PacketTypes.PUBLISH)  # type: ignore[no-untyped-call]
        properties.MessageExpiryInterval = seconds
        return self._replace(properties=properties)

    def tagged(self, key: str, value: str) -> "Message":
        properties = Properties(PacketTypes.PUBLISH)  # type: ignore[no-untyped-call]
        properties.UserProperty = key, value
        return self._replace(properties=properties)
