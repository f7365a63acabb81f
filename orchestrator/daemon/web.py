"""The daemon's HTTP listener. Nothing here changes the fleet, and what sends traffic needs the daemon's token."""

import contextlib
import hmac
import secrets
from collections.abc import AsyncIterator

from aiohttp import web
from prometheus_client.exposition import CONTENT_TYPE_LATEST, generate_latest
from pydantic import ValidationError

from orchestrator.daemon.loop import Daemon
from orchestrator.daemon.questions import Question, answer
from orchestrator.daemon.status import status
from orchestrator.errors import BadInputError, OperationError
from orchestrator.views.page import page


class _Routes:
    def __init__(self, daemon: Daemon) -> None:
        self._daemon = daemon
        self.token = secrets.token_hex(32)

    async def metrics(self, _: web.Request) -> web.Response:
        return web.Response(
            body=generate_latest(self._daemon.metrics.registry), headers={"Content-Type": CONTENT_TYPE_LATEST}
        )

    async def healthz(self, _: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def readyz(self, _: web.Request) -> web.Response:
        trouble = self._daemon.progress.trouble
        return web.Response(text=f"{trouble or 'ok'}\n", status=503 if trouble else 200)

    async def page(self, _: web.Request) -> web.Response:
        return web.Response(text=page(status(self._daemon)), content_type="text/html")

    async def status(self, _: web.Request) -> web.Response:
        return web.json_response(status(self._daemon), headers={"X-Content-Type-Options": "nosniff"})

    async def ask(self, request: web.Request) -> web.Response:
        shown = request.headers.get("Authorization", "").encode(errors="replace")
        if not hmac.compare_digest(shown, f"Bearer {self.token}".encode()):
            raise web.HTTPUnauthorized
        try:
            return web.json_response(await answer(self._daemon, Question.model_validate_json(await request.read())))
        except (ValidationError, BadInputError) as error:
            raise web.HTTPBadRequest(text=str(error)) from None


@contextlib.asynccontextmanager
async def serving(daemon: Daemon) -> AsyncIterator[None]:
    routes, app, address = _Routes(daemon), web.Application(), daemon.survey.fleet.listen
    app.add_routes([web.get(f"/{each.__name__}", each) for each in (routes.metrics, routes.healthz, routes.readyz)])
    app.add_routes([web.get("/", routes.page), web.get("/status.json", routes.status), web.post("/ask", routes.ask)])
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=1)
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, *address).start()
        except OSError as error:
            raise OperationError(f"cannot listen on {address} ({error.strerror}); change `listen`") from None
        daemon.state.leave_token(routes.token)
        yield
    finally:
        await runner.cleanup()
