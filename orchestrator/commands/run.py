"""`run`: the control loop, for ever."""

import contextlib
import logging
from collections.abc import AsyncIterator, Awaitable, Callable
from functools import partial

from orchestrator.api.web import serving
from orchestrator.commands.joining import Joining
from orchestrator.commands.opening import first_contact, opened
from orchestrator.fleet.model import Fleet
from orchestrator.runtime.daemon import Daemon
from orchestrator.runtime.system import System
from orchestrator.waiting import task_group
from orchestrator.words import count

log = logging.getLogger(__name__)


@contextlib.asynccontextmanager
async def running(fleet: Fleet, reread: Callable[[Daemon], Awaitable[None]] | None = None) -> AsyncIterator[Daemon]:
    """Runs the daemon, with its HTTP listener, for as long as the block does. Hosts can join if it can `reread`."""
    async with opened(fleet) as daemon:
        if reread and isinstance(system := daemon.registry.environment, System):
            system.gateway.on_join = Joining(daemon, partial(reread, daemon)).serve
        async with serving(daemon), keeping_in_step(daemon):
            log.info(
                "Watching %s; the status page is at http://%s/.", count(len(fleet.brokers), "broker"), fleet.listen
            )
            yield daemon


@contextlib.asynccontextmanager
async def keeping_in_step(daemon: Daemon) -> AsyncIterator[None]:
    daemon.act()
    await first_contact(daemon)
    await daemon.plans.latency.measure()
    daemon.plans.automatic = True
    daemon.wake()
    async with task_group() as tasks:
        work = [
            tasks.create_task(watcher.run())
            for watcher in (daemon.plans.latency, daemon.heartbeats, daemon.link_causes)
        ]
        try:
            yield
        finally:
            for task in work:
                task.cancel()
