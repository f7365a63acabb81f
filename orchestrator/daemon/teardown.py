"""Removing all that we have put on the brokers."""

import time

from orchestrator.daemon.service import opened
from orchestrator.errors import OperationError
from orchestrator.fleet.model import Failover, Fleet, Guards
from orchestrator.rollout.ledger import MAY_FLOW
from orchestrator.waiting import is_set_within
from orchestrator.words import count, listing

_PATIENCE_SECONDS = 20


async def teardown(fleet: Fleet) -> int:
    """Drains and removes every connection, and returns how many there were. Raises if anything is left."""
    nothing_shared = {"share": (), "guards": Guards(retained=False), "failover": Failover(broker_after=0, link_after=0)}
    brokers = {name: broker.model_copy(update={"subscribes": ()}) for name, broker in fleet.brokers.items()}
    async with opened(fleet.model_copy(update=nothing_shared | {"brokers": brokers})) as daemon:
        state = daemon.state
        state.set_paused(False)
        await daemon.look()
        before, deadline = len(state.ledger.having(*MAY_FLOW)), time.monotonic() + _PATIENCE_SECONDS
        await daemon.cycle()
        while not daemon.converged and time.monotonic() < deadline:
            await is_set_within(daemon.survey.changed, 0.25)
            daemon.survey.changed.clear()
            await daemon.cycle()
        away = [name for name, host in daemon.survey.hosts.items() if not host.connected]
        if left := list(state.ledger):
            cause = f"{listing(away)} cannot be reached" if away else daemon.progress.trouble or "they did not drain"
            raise OperationError(
                f"{count(len(left), 'connection')} not wholly removed, because {cause}; run this again."
            )
        state.erase()
    return before
