"""Numbered probes through every live connection, on the topics that they alone carry."""

import asyncio
import contextlib
from collections.abc import Callable, Sequence
from statistics import median

from bridges.connection import Connection
from bridges.mqtt.protocol import MqttError
from orchestrator.observe.access import AccessCheck
from orchestrator.runtime.act.probing import leaving
from orchestrator.runtime.registry import BrokerRegistry
from orchestrator.views.summary import Json
from orchestrator.waiting import all_of, until

_GAP_SECONDS = 0.02
_PATIENCE_SECONDS = 5
_AT_ONCE = 20


async def verify(
    connections: Sequence[Connection],
    registry: BrokerRegistry,
    access: AccessCheck,
    is_up: Callable[[Connection], bool],
    probes: int,
) -> Json:
    """Probes say nothing of whether the clients' topics are allowed, so the ACLs are read too."""
    slots = asyncio.Semaphore(_AT_ONCE)

    async def one_way(connection: Connection, source: str) -> Json:
        async with slots:
            result = await _probe(connection, source, registry, probes)
        refusal = next(access.refusals(connection, source), None)
        cause = "the link is down" if result["lost"] and not is_up(connection) else refusal and str(refusal)
        return result | {"problem": result["problem"] or cause}

    results = await all_of(one_way(connection, end) for connection in connections for end in connection.ends)
    passed = not any(row["lost"] or row["duplicated"] or row["problem"] for row in results)
    return {"passed": passed, "directions": results}


async def _probe(connection: Connection, source: str, registry: BrokerRegistry, probes: int) -> Json:
    target, problem = connection.other_end(source), None
    sent: list[tuple[float, list[float]]] = []
    with contextlib.ExitStack() as stack:
        try:
            way = leaving(connection, source, registry)
            await way.target.session.ping()
            for _ in range(probes):
                payload, arrivals = stack.enter_context(way.target.expecting())
                sent.append((asyncio.get_running_loop().time(), arrivals))
                await way.source.session.publish(connection.probe_topic, payload)
                await asyncio.sleep(_GAP_SECONDS)
            await until(lambda: all(arrivals for _, arrivals in sent), _PATIENCE_SECONDS)
            await way.target.session.ping()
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
