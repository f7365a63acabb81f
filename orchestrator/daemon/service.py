"""The daemon with all that it needs around it: its lock, its tasks and its HTTP listener."""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator
from concurrent.futures import ThreadPoolExecutor

from bridges.agent.gateway import Gateway
from orchestrator.daemon.loop import Daemon
from orchestrator.daemon.survey import Survey
from orchestrator.daemon.web import serving
from orchestrator.errors import OperationError
from orchestrator.fleet.model import Fleet
from orchestrator.rollout.state import Unsaved, locked
from orchestrator.waiting import task_group
from orchestrator.words import count

log = logging.getLogger(__name__)
# Each connect to a broker that does not answer holds a thread until it times out.
_SPARE_THREADS = 32


@contextlib.asynccontextmanager
async def opened(fleet: Fleet, *, changes_things: bool = True) -> AsyncIterator[Daemon]:
    """A daemon that watches the brokers, and acts only when told to. A task of its that fails ends the block."""
    asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(len(fleet.brokers) + _SPARE_THREADS))
    with locked(fleet.state_dir) if changes_things else contextlib.nullcontext(Unsaved(fleet.state_dir)) as state:
        async with _gateway(fleet, needed=changes_things) as gateway, task_group() as tasks:
            daemon = Daemon(state, Survey(fleet, state, tasks, gateway, changes_things=changes_things))
            watching = tasks.create_task(daemon.health.run(), name="health")
            try:
                await daemon.survey.first_contact()
                await daemon.measurer.measure()
                yield daemon
            finally:
                watching.cancel()
                daemon.survey.close()
                daemon.planner.close()


@contextlib.asynccontextmanager
async def running(fleet: Fleet) -> AsyncIterator[Daemon]:
    """Runs the daemon for as long as the block does."""
    async with opened(fleet) as daemon, serving(daemon), task_group() as tasks:
        log.info("Watching %s; the status page is at http://%s/.", count(len(fleet.brokers), "broker"), fleet.listen)
        work = [
            tasks.create_task(each.run(), name=type(each).__name__)
            for each in (daemon, daemon.watchdog, daemon.measurer)
        ]
        try:
            yield daemon
        finally:
            for task in work:
                task.cancel()


@contextlib.asynccontextmanager
async def _gateway(fleet: Fleet, *, needed: bool) -> AsyncIterator[Gateway]:
    """A command that only looks does without the agents if a running daemon has them."""
    gateway = Gateway()
    async with contextlib.AsyncExitStack() as stack:
        if fleet.agents and fleet.agents_certificate:
            gateway.use_certificate(*fleet.agents_certificate)
            try:
                await stack.enter_async_context(gateway.serving(fleet.agents.listen))
            except OSError as error:
                if needed:
                    raise OperationError(
                        f"cannot listen on {fleet.agents.listen} ({error.strerror}); change `agents.listen`"
                    ) from None
        yield gateway
