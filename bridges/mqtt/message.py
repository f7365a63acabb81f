"""An MQTT message as a value."""

from typing import NamedTuple

from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties


class Message(NamedTuple):
    topic: str
    payload: bytes
    retained: bool
    qos: int = 0
    properties: Properties | None = None

    @property
    def tags(self) -> list[tuple[str, str]]:
        return list(getattr(self.properties, "UserProperty", ()))

    def tagged(self, key: str, value: str) -> "Message":
        properties = Properties(PacketTypes.PUBLISH)  # type: ignore[no-untyped-call]
        properties.UserProperty = key, value
        return self._replace(properties=properties)
