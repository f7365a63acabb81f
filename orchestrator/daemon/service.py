"""The daemon with all that it needs around it: its lock, its tasks and its HTTP listener."""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator
from concurrent.futures import ThreadPoolExecutor

from aiohttp import web
from prometheus_client.exposition import CONTENT_TYPE_LATEST, generate_latest

from bridges.address import Address
from orchestrator.daemon.loop import Daemon
from orchestrator.errors import OperationError
from orchestrator.fleet.model import Fleet
from orchestrator.rollout.state import locked
from orchestrator.waiting import task_group
from orchestrator.words import count

log = logging.getLogger(__name__)
# Each connect to a broker that does not answer holds a thread until it times out.
_SPARE_THREADS = 32


@contextlib.asynccontextmanager
async def running(fleet: Fleet) -> AsyncIterator[Daemon]:
    """Runs the daemon for as long as the block does. If any of its tasks fails, the block is ended with the error."""
    asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(len(fleet.brokers) + _SPARE_THREADS))
    with locked(fleet.state_dir) as state:
        async with task_group() as tasks:
            daemon = Daemon(fleet, state, tasks)
            async with _serving(daemon, fleet.listen):
                log.info(
                    "Watching %s; metrics are at http://%s/metrics.", count(len(fleet.brokers), "broker"), fleet.listen
                )
                loop = tasks.create_task(daemon.run(), name="cycle")
                try:
                    yield daemon
                finally:
                    loop.cancel()
                    daemon.survey.close()


@contextlib.asynccontextmanager
async def _serving(daemon: Daemon, address: Address) -> AsyncIterator[None]:
    async def metrics(_: web.Request) -> web.Response:
        return web.Response(
            body=generate_latest(daemon.metrics.registry), headers={"Content-Type": CONTENT_TYPE_LATEST}
        )

    async def healthz(_: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def readyz(_: web.Request) -> web.Response:
        return web.Response(text=f"{daemon.trouble or 'ok'}\n", status=503 if daemon.trouble else 200)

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
