"""What the daemon needs of an MQTT client. `client.py` provides it over TCP, and the simulation in memory."""

from collections.abc import Callable, Iterable
from contextlib import AbstractAsyncContextManager
from typing import Protocol

from bridges.limits import BrokerLimits
from bridges.mqtt.message import Message

KEEPALIVE_SECONDS = 5


class MqttError(Exception):
    """The broker cannot be reached, or the connection to it has ended. The message gives the cause."""


class Session(Protocol):
    """A connected MQTT 5 client. Every call returns once the broker has acknowledged it, or raises MqttError."""

    @property
    def is_open(self) -> bool: ...

    @property
    def certificate(self) -> bytes | None:
        """The broker's, in DER form."""

    @property
    def limits(self) -> BrokerLimits:
        """Those that the broker has announced. What is published is lowered to them."""

    async def subscribe(
        self, *filters: str, qos: int = 1, retained: bool = True, echo: bool = True, as_published: bool = True
    ) -> bool:
        """Whether every filter was granted.

        `retained` asks for stored values, and `echo` for our own messages. Without `as_published`, only stored
        values have the retain flag.
        """

    async def unsubscribe(self, *filters: str) -> None: ...

    async def publish(self, topic: str, payload: bytes = b"", *, retain: bool = False) -> None:
        """At QoS 1. A message that the broker's ACL refuses is dropped without an error."""

    async def send(self, message: Message, *, aliased: bool = False) -> None:
        """`aliased` is for a topic that will be sent again and again. A number then stands for it."""

    def ping_after(self, seconds: int) -> None:
        """Of silence, and at most the keepalive. After as long again without an answer, the connection ends."""

    async def send_all(self, messages: Iterable[Message]) -> None:
        """In one round trip, at QoS 1 at most. Only for Mosquitto, whose window no such message counts against."""

    async def ping(self) -> None:
        """A round trip. What the broker sent before it has been handled when this returns."""

    async def closed(self) -> None:
        """Waits for the connection to end, and raises the cause."""


class Connect(Protocol):
    """Opens sessions on one broker."""

    def __call__(
        self,
        client_id: str,
        on_message: Callable[[Message], None] = ...,
        *,
        hold_seconds: int = 0,
        resume_seconds: int = 0,
        delete_on_close: str | None = None,
        keepalive: int = KEEPALIVE_SECONDS,
    ) -> AbstractAsyncContextManager[Session]:
        """`on_message` is called as each message is read, in order with the acknowledgements.

        The session is clean, unless `hold_seconds` is given. Then it is resumed, is kept that long afterwards, and
        no message is acknowledged: the broker holds them all for whoever has the client id next. `resume_seconds`
        does the same, but messages are acknowledged.

        `delete_on_close` is a topic whose retained value the broker deletes, by our will, however the connection ends.

        A longer `keepalive` only makes the broker patient. We ping as often as ever, until `ping_after` is called.
        """
