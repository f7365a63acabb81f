"""Evidence about a connection, from messages on the topic that it alone carries."""

import secrets
import time
from collections.abc import Collection, Mapping
from itertools import count, groupby

from bridges.connection import Connection
from bridges.mqtt.protocol import MqttError
from orchestrator.discovery.collector import Collector
from orchestrator.rollout.steps import markers
from orchestrator.waiting import all_of, is_set_within

Hosts = Mapping[str, Collector]
DRAIN_SECONDS = 10
_RESEND_SECONDS = 0.25
_LEAST_ATTEMPTS = 6  # while we lag behind a broker's log, one attempt can outlast the deadline


async def crosses(connection: Connection, source: str, hosts: Hosts, seconds: float, *, from_up: bool = False) -> bool:
    """Whether a probe got from one end to the other. If so, all that was queued before it has arrived too.

    `from_up` gives up as soon as the connection is down. Raises MqttError if either end cannot be reached.
    """
    target = hosts[connection.other_end(source)]
    token, deadline = secrets.token_hex(8).encode(), time.monotonic() + seconds
    with target.expecting(token) as arrived:
        for attempt in count():
            if (attempt >= _LEAST_ATTEMPTS and time.monotonic() > deadline) or (from_up and is_down(connection, hosts)):
                break
            await hosts[source].session.publish(connection.probe_topic, token)
            if await is_set_within(arrived, _RESEND_SECONDS):
                return True
            await target.session.ping()
    return False


async def flush(connections: Collection[Connection], hosts: Hosts) -> None:
    """Returns once all that was published so far has made its last hop over these connections."""
    for _, group in groupby(markers(connections, ()), lambda marker: marker[0]):
        if not all(await all_of(crosses(c, source, hosts, DRAIN_SECONDS, from_up=True) for _, c, source in group)):
            raise MqttError("a route did not drain")


def is_up(connection: Connection, hosts: Hosts) -> bool:
    """What the brokers say. Each end notices a loss in its own time, so both must agree."""
    name = connection.name
    return all(end in hosts and hosts[end].bridges.get(name) for end in connection.ends)


def is_down(connection: Connection, hosts: Hosts) -> bool:
    """A connection of which no broker has said anything is neither up nor down."""
    return not is_up(connection, hosts) and any(connection.name in hosts[end].bridges for end in connection.ends)
