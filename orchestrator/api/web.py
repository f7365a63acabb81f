"""The daemon's HTTP listener. What sends traffic or changes the fleet needs the daemon's token."""

import asyncio
import contextlib
import hmac
import re
import secrets
import socket
from collections.abc import AsyncIterator, Awaitable, Callable

from aiohttp import web
from prometheus_client.exposition import CONTENT_TYPE_LATEST, generate_latest
from pydantic import ValidationError

from bridges.files import write_atomically
from orchestrator.api.host_header import is_answered
from orchestrator.api.metrics.fleet import register
from orchestrator.api.status import status, why_not_ready
from orchestrator.commands.requests import Request, carry_out
from orchestrator.diagnosis.questions import Question, answer
from orchestrator.errors import BadInputError, OperationError
from orchestrator.fleet.whereabouts import LISTENING_FILE
from orchestrator.runtime.daemon import Daemon
from orchestrator.status.plugin.traffic import TrafficMeter
from orchestrator.views.page import page
from orchestrator.views.summary import Json
from orchestrator.waiting import task_group
from orchestrator.words import quoted


class _Routes:
    def __init__(self, daemon: Daemon, meter: TrafficMeter, own_names: tuple[str, ...]) -> None:
        self._daemon, self._meter, self._own_names = daemon, meter, own_names
        self.token = secrets.token_hex(32)

    @web.middleware
    async def check_host(
        self, request: web.Request, handler: Callable[[web.Request], Awaitable[web.StreamResponse]]
    ) -> web.StreamResponse:
        fleet, host = self._daemon.fleet, re.sub(r":\d*$", "", request.headers.get("Host", ""))
        if not is_answered(host, request.path, fleet.listen, (*self._own_names, *fleet.allowed_hosts)):
            raise web.HTTPMisdirectedRequest(text=f"Add {quoted(host)} to `allowed_hosts` in the fleet file.\n")
        return await handler(request)

    async def metrics(self, _: web.Request) -> web.Response:
        return web.Response(
            body=generate_latest(self._daemon.progress.counters.registry), headers={"Content-Type": CONTENT_TYPE_LATEST}
        )

    async def healthz(self, _: web.Request) -> web.Response:
        return _health(self._daemon.stuck)

    async def readyz(self, _: web.Request) -> web.Response:
        verdict = self._daemon.verdict
        return _health(why_not_ready(self._daemon), "ok" if verdict.is_converged else verdict.sentence)

    async def page(self, _: web.Request) -> web.Response:
        return web.Response(text=page(status(self._daemon, self._meter)), content_type="text/html")

    async def status(self, _: web.Request) -> web.Response:
        return web.json_response(status(self._daemon, self._meter), headers={"X-Content-Type-Options": "nosniff"})

    async def ask(self, request: web.Request) -> web.Response:
        return await self._with_token(request, lambda body: answer(self._daemon, Question.model_validate_json(body)))

    async def order(self, request: web.Request) -> web.Response:
        return await self._with_token(request, lambda body: carry_out(self._daemon, Request.model_validate_json(body)))

    async def _with_token(self, request: web.Request, work: Callable[[bytes], Awaitable[Json]]) -> web.Response:
        shown = request.headers.get("Authorization", "").encode(errors="replace")
        if not hmac.compare_digest(shown, f"Bearer {self.token}".encode()):
            raise web.HTTPUnauthorized
        try:
            return web.json_response(await work(await request.read()))
        except (ValidationError, BadInputError) as error:
            raise web.HTTPBadRequest(text=str(error)) from None
        except OperationError as error:
            raise web.HTTPConflict(text=str(error)) from None


def _health(problem: str | None, otherwise: str = "ok") -> web.Response:
    return web.Response(text=f"{problem or otherwise}\n", status=503 if problem else 200)


@contextlib.asynccontextmanager
async def serving(daemon: Daemon) -> AsyncIterator[None]:
    meter = TrafficMeter(daemon)
    register(daemon, meter)
    routes, address = (
        _Routes(daemon, meter, (socket.gethostname(), await asyncio.to_thread(socket.getfqdn))),
        daemon.fleet.listen,
    )
    app = web.Application(middlewares=[routes.check_host])
    app.add_routes(
        [web.get(f"/{handler.__name__}", handler) for handler in (routes.metrics, routes.healthz, routes.readyz)]
    )
    app.add_routes([web.get("/", routes.page), web.get("/status.json", routes.status)])
    app.add_routes([web.post("/ask", routes.ask), web.post("/order", routes.order)])
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=1)
    await runner.setup()
    record = daemon.store.directory / LISTENING_FILE
    try:
        try:
            await web.TCPSite(runner, *address).start()
        except OSError as error:
            raise OperationError(f"cannot listen on {address} ({error.strerror}); change `listen`") from None
        daemon.store.leave_token(routes.token)
        with contextlib.suppress(OSError):  # a full disk must not keep the daemon from starting
            write_atomically(record, str(address), durable=False)
        async with task_group() as tasks:
            reading = tasks.create_task(meter.run())
            try:
                yield
            finally:
                reading.cancel()
    finally:
        with contextlib.suppress(OSError):
            record.unlink()
        await runner.cleanup()
