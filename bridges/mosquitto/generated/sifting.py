"""How a relay carries filters that cross, such as `events/+/data/#` and `events/health/#`.

A broker sends a copy for each subscription that matches. So the relay keeps just one, to the *hull* that covers them
all, and sifts what comes: the lines of the filters themselves put a prefix on what they match, and only what has the
prefix is passed on. Those lines subscribe too, so `out` lines under a prefix that no message has undo that at once.

Each function gives what follows `topic` in the lines.
"""

from collections.abc import Iterator

from bridges.connection import SIFTED, Connection
from bridges.mosquitto.syntax import encode_value

UNUSED = "$bridgewright-unused/"


def taking_lines(connection: Connection, source: str) -> Iterator[str]:
    """For the bridge to the broker that sends them. A session never lacks a subscription while these take effect."""
    qos = connection.tuning.qos
    for hull, filters in connection.sifted(source).items():
        written = [encode_value(topic_filter, quotes=True) for topic_filter in filters]
        yield from (f'{topic_filter} in {qos} {SIFTED} ""' for topic_filter in written)
        yield f"{encode_value(hull, quotes=True)} in {qos}"
        yield from (f'{topic_filter} out 0 {UNUSED} ""' for topic_filter in written)


def giving_lines(connection: Connection, source: str) -> Iterator[str]:
    """For the bridge to the other broker."""
    if connection.sifted(source):
        # The two patterns mean the same. This line unsubscribes from its own, so it must be no other line's.
        yield f'{"+/#" if "#" in connection.filters else "#"} out {connection.tuning.qos} {SIFTED} ""'
