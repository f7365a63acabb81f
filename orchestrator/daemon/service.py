"""The daemon with all that it needs around it: its lock, its tasks and its HTTP listener."""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator
from concurrent.futures import ThreadPoolExecutor

from aiohttp import web
from prometheus_client.exposition import CONTENT_TYPE_LATEST, generate_latest

from bridges.address import Address
from bridges.agent.gateway import Gateway
from orchestrator.daemon.loop import Daemon
from orchestrator.daemon.survey import Survey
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
    async with opened(fleet) as daemon, _serving(daemon, fleet.listen), task_group() as tasks:
        log.info("Watching %s; metrics are at http://%s/metrics.", count(len(fleet.brokers), "broker"), fleet.listen)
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


@contextlib.asynccontextmanager
async def _serving(daemon: Daemon, address: Address) -> AsyncIterator[None]:
    async def metrics(_: web.Request) -> web.Response:
        return web.Response(
            body=generate_latest(daemon.metrics.registry), headers={"Content-Type": CONTENT_TYPE_LATEST}
        )

    async def healthz(_: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def readyz(_: web.Request) -> web.Response:
        trouble = daemon.progress.trouble
        return web.Response(text=f"{trouble or 'ok'}\n", status=503 if trouble else 200)

    app = web.Application()
    app.add_routes([web.get("/metrics", metrics), web.get("/healthz", healthz), web.get("/readyz", readyz)])
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=1)
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, *address).start()
        except OSError as error:
            raise OperationError(f"cannot listen on {address} ({error.strerror}); change `listen`") from None
        yield
    finally:
        await runner.cleanup()
