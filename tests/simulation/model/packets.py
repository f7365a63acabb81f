"""What MQTT packets hold."""

from typing import Any, NamedTuple

FOR_EVER = float("inf")


class Publish(NamedTuple):
    topic: str
    payload: bytes
    qos: int = 1
    retain: bool = False
    properties: Any = None
    hops: int = 0  # bridges that this copy has crossed
    crossings: list | None = None  # one number that copies share: the bridges that they have crossed in all
    stamp: object = None  # our plugin's user property: a Stamp, or the text of a clock or a count


class Hello(NamedTuple):
    """A CONNECT."""

    client_id: str
    mqtt5: bool = True
    clean: bool = True
    expiry: float = 0  # of the session
    keepalive: int = 60
    window: int | None = None  # None for a client that takes all at once, whose acknowledgements are left out
    will: Publish | None = None
    username: str | None = None
    password: str | None = None
    from_bridge: bool = False
    try_private: bool = False


class Options(NamedTuple):
    """Of a subscription."""

    qos: int
    no_local: bool = False
    as_published: bool = False
