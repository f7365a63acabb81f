"""Evidence about a connection, from messages on the topic that it alone carries."""

import secrets
import time
from collections.abc import Mapping

from bridges.connection import Connection
from orchestrator.discovery.collector import Collector
from orchestrator.waiting import is_set_within

Hosts = Mapping[str, Collector]
_RESEND_SECONDS = 0.25


async def crosses(connection: Connection, source: str, hosts: Hosts, seconds: float) -> bool:
    """Whether a probe got from one end to the other. If so, all that was queued before it has arrived too.

    Raises MqttError if either end cannot be reached.
    """
    target = hosts[connection.other_end(source)]
    token, deadline = secrets.token_hex(8).encode(), time.monotonic() + seconds
    with target.expecting(token) as arrived:
        while time.monotonic() < deadline:
            await hosts[source].session.publish(connection.probe_topic, token)
            if await is_set_within(arrived, _RESEND_SECONDS):
                return True
            await target.session.ping()
    return False


def is_up(connection: Connection, hosts: Hosts) -> bool:
    """What the brokers say. Each end notices a loss in its own time, so both must agree."""
    return all(end in hosts and hosts[end].bridges.get(connection.name) for end in connection.ends)
