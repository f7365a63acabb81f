"""Numbered probes through every live connection, on the topics that they alone carry."""

import asyncio
import contextlib
import secrets
import time
from statistics import median

from bridges.connection import Connection
from bridges.mqtt.protocol import MqttError
from orchestrator.rollout.probes import Hosts
from orchestrator.views.summary import Json
from orchestrator.waiting import all_of, until

_GAP_SECONDS = 0.02
_PATIENCE_SECONDS = 5
_AT_ONCE = 20


async def verify(connections: list[Connection], hosts: Hosts, probes: int) -> Json:
    slots = asyncio.Semaphore(_AT_ONCE)

    async def one_way(connection: Connection, source: str) -> Json:
        async with slots:
            return await _probe(connection, source, hosts, probes)

    results = await all_of(one_way(each, end) for each in connections for end in each.ends)
    return {"passed": not any(each["lost"] or each["duplicated"] for each in results), "directions": results}


async def _probe(connection: Connection, source: str, hosts: Hosts, probes: int) -> Json:
    target, problem = connection.other_end(source), None
    sent: list[tuple[float, list[float]]] = []
    with contextlib.ExitStack() as stack:
        try:
            await hosts[target].session.ping()
            for _ in range(probes):
                token = secrets.token_hex(8).encode()
                sent.append((time.monotonic(), stack.enter_context(hosts[target].expecting(token)).arrivals))
                await hosts[source].session.publish(connection.probe_topic, token)
                await asyncio.sleep(_GAP_SECONDS)
            await until(lambda: all(arrivals for _, arrivals in sent), _PATIENCE_SECONDS)
            await hosts[target].session.ping()
        except MqttError as error:
            problem = str(error)
    delays = [1000 * (arrivals[0] - moment) for moment, arrivals in sent if arrivals]
    return {
        "from": source,
        "to": target,
        "connection": connection.name,
        "sent": probes,
        "lost": probes - len(delays),
        "duplicated": sum(len(arrivals) > 1 for _, arrivals in sent),
        "median_ms": median(delays) if delays else None,
        "max_ms": max(delays, default=None),
        "problem": problem,
    }
