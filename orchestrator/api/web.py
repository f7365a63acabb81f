"""The daemon's HTTP listener. What sends traffic or changes the fleet needs the daemon's token."""

import asyncio
import contextlib
import hmac
import re
import secrets
import socket
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from typing import NamedTuple

from aiohttp import web
from aiohttp.typedefs import Handler
from prometheus_client import CollectorRegistry
from prometheus_client.exposition import CONTENT_TYPE_LATEST, generate_latest
from pydantic import ValidationError

from orchestrator.api.host_header import is_answered
from orchestrator.api.metrics import register
from orchestrator.api.status import as_json
from orchestrator.errors import BadInputError, OperationError
from orchestrator.fleet.model import Fleet
from orchestrator.status.fleet_status import FleetStatus
from orchestrator.views.page import page
from orchestrator.views.summary import Json
from orchestrator.words import quoted


class Backend(NamedTuple):
    """All that the listener gets of the daemon."""

    status: Callable[[], FleetStatus]
    # Each request needs the fleet, and a probe of liveness has to be cheap. So neither waits for a whole status.
    fleet: Callable[[], Fleet]
    stuck: Callable[[], str | None]
    counters: CollectorRegistry
    actions: Mapping[str, Callable[[bytes], Awaitable[Json]]]  # by path; each takes the body


class _Routes:
    def __init__(self, backend: Backend, own_names: tuple[str, ...]) -> None:
        self._backend, self._own_names = backend, own_names
        self.token = secrets.token_hex(32)

    @web.middleware
    async def check_host(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        fleet, host = self._backend.fleet(), re.sub(r":\d*$", "", request.headers.get("Host", ""))
        if not is_answered(host, request.path, fleet.listen, (*self._own_names, *fleet.allowed_hosts)):
            raise web.HTTPMisdirectedRequest(text=f"Add {quoted(host)} to `allowed_hosts` in the fleet file.\n")
        return await handler(request)

    async def metrics(self, _: web.Request) -> web.Response:
        return web.Response(body=generate_latest(self._backend.counters), headers={"Content-Type": CONTENT_TYPE_LATEST})

    async def healthz(self, _: web.Request) -> web.Response:
        stuck = self._backend.stuck()
        return web.Response(text=f"{stuck or 'ok'}\n", status=503 if stuck else 200)

    async def readyz(self, _: web.Request) -> web.Response:
        status = self._backend.status()
        text = "ok" if status.verdict.is_converged else status.verdict.sentence
        return web.Response(text=f"{text}\n", status=200 if status.is_ready else 503)

    async def page(self, _: web.Request) -> web.Response:
        return web.Response(text=page(as_json(self._backend.status())), content_type="text/html")

    async def status(self, _: web.Request) -> web.Response:
        return web.json_response(as_json(self._backend.status()), headers={"X-Content-Type-Options": "nosniff"})

    async def act(self, request: web.Request) -> web.Response:
        shown = request.headers.get("Authorization", "").encode(errors="replace")
        if not hmac.compare_digest(shown, f"Bearer {self.token}".encode()):
            raise web.HTTPUnauthorized
        try:
            return web.json_response(await self._backend.actions[request.path](await request.read()))
        except (ValidationError, BadInputError) as error:
            raise web.HTTPBadRequest(text=str(error)) from None
        except OperationError as error:
            raise web.HTTPConflict(text=str(error)) from None


@contextlib.asynccontextmanager
async def serving(backend: Backend) -> AsyncIterator[str]:
    """Listens for as long as the block runs, and gives it the token."""
    register(backend.counters, backend.status)
    routes = _Routes(backend, (socket.gethostname(), await asyncio.to_thread(socket.getfqdn)))
    app, address = web.Application(middlewares=[routes.check_host]), backend.fleet().listen
    app.add_routes(web.get(f"/{route.__name__}", route) for route in (routes.metrics, routes.healthz, routes.readyz))
    app.add_routes([web.get("/", routes.page), web.get("/status.json", routes.status)])
    app.add_routes(web.post(path, routes.act) for path in backend.actions)
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=1)
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, *address).start()
        except OSError as error:
            raise OperationError(f"cannot listen on {address} ({error.strerror}); change `listen`") from None
        yield routes.token
    finally:
        await runner.cleanup()
