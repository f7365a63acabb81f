"""What the running actions share."""

import asyncio
from collections import defaultdict

from orchestrator.control.state.handover import Handover
from orchestrator.runtime.act.probing import Prover
from orchestrator.runtime.act.retained.guard import Guarding
from orchestrator.runtime.registry import BrokerRegistry

SESSIONS_AT_ONCE, _COPIES_AT_ONCE = 128, 8


class Tools:
    def __init__(self, registry: BrokerRegistry) -> None:
        self.registry, self.prover = registry, Prover(registry)
        self.sessions, self.copies = asyncio.Semaphore(SESSIONS_AT_ONCE), asyncio.Semaphore(_COPIES_AT_ONCE)
        self.carrying = 0  # the copies that are bringing values to a broker with the plugin
        self.reading = defaultdict[str, asyncio.Lock](asyncio.Lock)  # by the broker that they take them from
        self.guards: dict[Handover, Guarding] = {}
