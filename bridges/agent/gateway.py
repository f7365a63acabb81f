"""The daemon's side: where agents dial in."""

import asyncio
import contextlib
import hmac
import logging
import math
import socket
import ssl
import threading
import time
from collections import defaultdict
from collections.abc import AsyncIterator, Awaitable, Callable
from functools import partial
from typing import Any

from aiohttp import WSMsgType, web
from pydantic import ValidationError

from bridges.access import Access, use_certificate
from bridges.address import Address
from bridges.agent.joining import JOIN_PATH
from bridges.agent.requests import (
    HEARTBEAT_HEADER,
    HEARTBEAT_SECONDS,
    MAX_MESSAGE_BYTES,
    PATH,
    PROTOCOL,
    SESSION_HEADER,
    Reply,
    Request,
    fault_in,
    read_result,
)
from bridges.agent.tunnels import Backlog, Tunnels, cut_off
from bridges.drivers import DriverError
from bridges.mqtt.causes import NEWER_AGENT, OLDER_AGENT, remedy_for

log = logging.getLogger(__name__)
_ANSWER_SECONDS = 90  # a restart may take a minute
_AWAITED_SECONDS = 3  # an agent dials every second
_REFUSAL_LOG_SECONDS = 10
_MISMATCH_SECONDS = 10  # after which an agent that has not dialled again is taken to be gone


class _ConnectedAgent:
    def __init__(self, websocket: web.WebSocketResponse, handshake: web.Request, backlog: Backlog) -> None:
        self._transport = handshake.transport
        self.websocket, self.tunnels = websocket, Tunnels(websocket.send_bytes, backlog)
        self.session = handshake.headers[SESSION_HEADER]
        self.waiting: dict[int, tuple[str, asyncio.Future[Any]]] = {}  # by number, each request's operation
        self.requests = 0
        self.heard = asyncio.Event()
        self._doubting: asyncio.Task[None] | None = None

    def open_tunnel(self, far: socket.socket) -> None:
        """If our last one has timed out, the line may be silent. Requests would then wait out a long heartbeat."""
        self.tunnels.open(partial(asyncio.open_unix_connection, sock=far))
        if not self._doubting or self._doubting.done():
            self.heard.clear()
            self._doubting = asyncio.create_task(self._drop_if_silent())

    async def _drop_if_silent(self) -> None:
        try:
            async with asyncio.timeout(2 * HEARTBEAT_SECONDS):
                await self.websocket.ping()
                await self.heard.wait()
        except OSError:
            self.drop()

    def on_reply(self, text: str) -> None:
        reply = Reply[Any].model_validate_json(text)
        if reply.number == 0:
            raise ValueError(f"it refused a request: {reply.error!r}")
        operation, waiter = self.waiting.get(reply.number, ("", None))
        if not waiter or waiter.done():
            return
        if reply.error is None:
            waiter.set_result(read_result(operation, text))
        else:
            waiter.set_result(DriverError("".join(char if char.isprintable() else "?" for char in reply.error[:1000])))

    def drop(self) -> None:
        if self._transport:
            cut_off(self._transport)

    def end(self, cause: str) -> None:
        self.tunnels.close()
        self.heard.set()
        for _, waiter in self.waiting.values():
            if not waiter.done():
                waiter.set_result(DriverError(cause))


class Gateway:
    def __init__(self) -> None:
        self.tokens: dict[str, str] = {}  # by broker
        self._heartbeats: dict[str, int] = {}  # likewise
        self.listening = False
        self.on_join: Callable[[web.Request], Awaitable[web.Response]] | None = None
        self._context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        self._present: dict[str, _ConnectedAgent] = {}
        self._arrived: dict[str, threading.Event] = defaultdict(threading.Event)
        self._refusal_logged: dict[str, float] = {}
        self._mismatches: dict[str, tuple[str, float]] = {}  # by broker: why its agent was last refused, and when
        self._backlog = Backlog()  # one for all agents
        self._loop = asyncio.get_running_loop()

    def use_certificate(self, cert: str, key: str) -> None:
        use_certificate(self._context, cert, key)

    def set_token(self, name: str, token: str | None) -> None:
        """Disconnects the broker's agent if it logged in with another token."""
        if self.tokens.pop(name, None) != token and (agent := self._present.get(name)):
            agent.drop()
        if token:
            self.tokens[name] = token

    def set_keepalive(self, name: str, seconds: int) -> None:
        """Of the MQTT connection in the agent's tunnel. Its pings cross anyway, so a long one is not undercut."""
        heartbeat = seconds + 2 * HEARTBEAT_SECONDS if seconds > HEARTBEAT_SECONDS else HEARTBEAT_SECONDS
        if self._heartbeats.get(name, HEARTBEAT_SECONDS) != heartbeat and (agent := self._present.get(name)):
            agent.drop()  # it is told only as it dials
        self._heartbeats[name] = heartbeat

    @contextlib.asynccontextmanager
    async def serving(self, address: Address) -> AsyncIterator[None]:
        app = web.Application()
        # The agents of the first releases name no protocol.
        app.add_routes(
            [web.get(PATH, self._serve), web.get("/agent/{name}", self._serve), web.post(JOIN_PATH, self._join)]
        )
        runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.1)
        await runner.setup()
        try:
            await web.TCPSite(runner, *address, ssl_context=self._context).start()
            self.listening = True
            yield
        finally:
            self.listening = False
            for name in list(self._arrived):
                self._arrived[name].set()
            for agent in list(self._present.values()):
                agent.drop()
            await runner.cleanup()

    async def request(self, name: str, operation: str, arguments: tuple[Any, ...], access: dict[str, Access]) -> Any:
        agent = self._agent(name, DriverError)
        agent.requests += 1
        number, waiter = agent.requests, self._loop.create_future()
        request = Request[Any].model_construct(
            session=agent.session, number=number, operation=operation, arguments=arguments, access=access
        )
        agent.waiting[number] = operation, waiter
        try:
            async with asyncio.timeout(_ANSWER_SECONDS):
                await agent.websocket.send_str(request.model_dump_json())
                result = await waiter
        except OSError:
            agent.drop()
            raise DriverError("its agent does not answer") from None
        finally:
            del agent.waiting[number]
        if isinstance(result, DriverError):
            raise result
        return result

    def dial(self, name: str) -> socket.socket:
        """A socket that leads to the agent's broker. It blocks, so do not call it in the event loop's thread."""
        if self.listening:
            self._arrived[name].wait(_AWAITED_SECONDS)
        agent = self._agent(name, ConnectionError)
        near, far = socket.socketpair()
        self._loop.call_soon_threadsafe(agent.open_tunnel, far)
        return near

    def why_not_dialled(self, name: str) -> str | None:
        """For a socket of `dial` that has ended: what kept the agent from connecting to its broker, if anything."""
        refusal = self._present[name].tunnels.refusal if name in self._present else None
        return refusal and f"its agent cannot connect to it: {refusal}"

    def _agent(self, name: str, error: type[Exception]) -> _ConnectedAgent:
        if agent := self._present.get(name):
            return agent
        mismatch, seen_at = self._mismatches.get(name, ("", -math.inf))
        raise error(mismatch if time.monotonic() < seen_at + _MISMATCH_SECONDS else "its agent is not connected")

    def _refusal(self, name: str, handshake: web.Request) -> str | None:
        shown = handshake.headers.get("Authorization", "").removeprefix("Bearer ").encode(errors="replace")
        holders = [expected for expected, token in self.tokens.items() if hmac.compare_digest(shown, token.encode())]
        if name not in self.tokens:
            return "no broker of that name has `driver: agent`"
        if name not in holders:
            return f"its token is that of {holders[0]}" if holders else "its token is wrong"
        return None if SESSION_HEADER in handshake.headers else "it names no session"

    async def _join(self, request: web.Request) -> web.Response:
        if not self.on_join:
            raise web.HTTPConflict(text="The daemon lets hosts join only under `bridgewright run`; try again then.")
        return await self.on_join(request)

    def _admit(self, name: str, handshake: web.Request) -> None:
        """Raises the answer that refuses the agent, unless it is the broker's own and speaks our protocol."""
        if refusal := self._refusal(name, handshake):
            if time.monotonic() > self._refusal_logged.get(refusal, -_REFUSAL_LOG_SECONDS) + _REFUSAL_LOG_SECONDS:
                self._refusal_logged[refusal] = time.monotonic()
                log.warning("An agent at %s was refused as %r: %s.", handshake.remote, name[:80], refusal)
            raise web.HTTPUnauthorized
        before, _ = self._mismatches.pop(name, ("", 0))
        if (spoken := handshake.match_info.get("protocol", "")) != str(PROTOCOL):
            is_newer = spoken.isdecimal() and int(spoken[:9]) > PROTOCOL
            mismatch = NEWER_AGENT if is_newer else OLDER_AGENT
            self._mismatches[name] = mismatch, time.monotonic()
            if mismatch != before:
                log.warning("%s: %s. %s", name, mismatch, remedy_for(mismatch))
            # To a newer agent, we answer as the daemons from before the version was in the path do.
            raise web.HTTPNotFound if is_newer else web.HTTPUpgradeRequired

    async def _serve(self, handshake: web.Request) -> web.StreamResponse:
        self._admit(name := handshake.match_info["name"], handshake)
        heartbeat = self._heartbeats.get(name, HEARTBEAT_SECONDS)
        websocket = web.WebSocketResponse(
            heartbeat=heartbeat, autoping=False, max_msg_size=MAX_MESSAGE_BYTES, compress=False
        )
        websocket.headers[HEARTBEAT_HEADER] = str(heartbeat)
        await websocket.prepare(handshake)
        if earlier := self._present.get(name):
            earlier.drop()
        agent = self._present[name] = _ConnectedAgent(websocket, handshake, self._backlog)
        self._arrived[name].set()
        cause = "its agent's connection was lost"
        try:
            async for message in websocket:
                agent.heard.set()
                if message.type is WSMsgType.PING:
                    with contextlib.suppress(OSError):
                        await websocket.pong(message.data)
                elif message.type is WSMsgType.BINARY:
                    agent.tunnels.receive(message.data)
                elif message.type is WSMsgType.TEXT:
                    agent.on_reply(message.data)
        except ValueError as error:
            cause = f"its agent was dropped: {fault_in(error) if isinstance(error, ValidationError) else error}"
            log.error("%s: %s.", name, cause)
        finally:
            agent.end(cause)
            if self._present.get(name) is agent:
                del self._present[name]
                self._arrived[name].clear()
        return websocket
