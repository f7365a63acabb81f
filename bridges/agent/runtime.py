"""The agent's side: it dials the daemon, and carries out the requests that pass its checks."""

import asyncio
import contextlib
import logging
import ssl
from collections.abc import Coroutine, Mapping
from contextvars import ContextVar
from functools import partial
from typing import Any

from pydantic import ValidationError

from bridges.access import Access
from bridges.address import Address
from bridges.agent.dialling import DaemonLink, dial_daemon
from bridges.agent.requests import MAX_MESSAGE_BYTES, OPERATIONS, Reply, Request, fault_in, read_request
from bridges.agent.tunnels import Backlog, Tunnels
from bridges.connection import Connection
from bridges.drivers import DriverError
from bridges.drivers.local.driver import LocalDriver, LocalPaths

log = logging.getLogger(__name__)
_REDIAL_SECONDS = 1
_SUPERVISE_SECONDS = 2
_MOST_REQUESTS = 1_000
# The credentials that came with the request in hand. Each request has its own task, so they end with it.
_ACCESS: ContextVar[Mapping[str, Access]] = ContextVar("access")


class Agent:
    def __init__(self, name: str, broker: Address, paths: LocalPaths) -> None:
        self._name, self._broker = name, broker
        self._driver = LocalDriver(name, broker, lambda peer: _ACCESS.get().get(peer), paths)
        self._session: str | None = None
        self._turn = asyncio.Lock()
        self._working: set[asyncio.Task[None]] = set()

    async def run(self, daemon: Address, token: str, context: ssl.SSLContext) -> None:
        """Never returns. While the daemon is away, the broker and its relays run on as they are."""
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._supervise_relays())
            await self._stay_connected(daemon, token, context)

    async def _supervise_relays(self) -> None:
        while True:
            async with self._turn:
                with contextlib.suppress(DriverError):  # the daemon hears of it when it next reads the host
                    await self._revive_relays()
            await asyncio.sleep(_SUPERVISE_SECONDS)

    async def _revive_relays(self) -> None:
        for name in await self._driver.revive_relays():
            log.info("Started the relay %s again.", name)

    async def _stay_connected(self, daemon: Address, token: str, context: ssl.SSLContext) -> None:
        told = None
        while True:
            try:
                async with dial_daemon(daemon, self._name, token, context) as link:
                    log.info("Connected to the daemon at %s as %s.", daemon, self._name)
                    told = None
                    await self._serve(link)
                problem = "the connection ended"
            except ConnectionError as error:
                problem = str(error)
            if problem != told:
                log.warning("The daemon at %s cannot be reached (%s); the bridges stay as they are.", daemon, problem)
                told = problem
            await asyncio.sleep(_REDIAL_SECONDS)

    async def _serve(self, link: DaemonLink) -> None:
        self._session, latest = link.session, 0
        tunnels = Tunnels(link.send, Backlog(), partial(asyncio.open_connection, *self._broker))
        try:
            async for message in link.messages():
                try:
                    if isinstance(message, bytes):
                        tunnels.receive(message)
                    else:
                        request = self._admit(message, latest)
                        latest = request.number
                        self._begin(self._answer(request, link))
                except ValueError as error:
                    cause = f"malformed: {fault_in(error)}" if isinstance(error, ValidationError) else str(error)
                    await link.send(_refusal(cause).model_dump_json())
        finally:
            self._session = None
            tunnels.close()
            self._begin(self._unlock())

    def _begin(self, work: Coroutine[None, None, None]) -> None:
        self._working.add(task := asyncio.create_task(work))
        task.add_done_callback(self._working.discard)

    async def _unlock(self) -> None:
        """Its turn comes after the request in progress, and before any request of the next connection."""
        async with self._turn:
            await self._driver.unlock()

    def _admit(self, text: str, latest: int) -> Request[Any]:
        request = read_request(text)
        if request.session != self._session:
            raise ValueError("from another connection")
        if request.number <= latest:
            raise ValueError("repeated, or older than one that has been carried out")
        if len(self._working) >= _MOST_REQUESTS:
            raise ValueError("one too many at once")
        return request

    async def _answer(self, request: Request[Any], link: DaemonLink) -> None:
        try:
            # One at a time, so that a request from a lost connection cannot take effect after a later one.
            async with self._turn if OPERATIONS[request.operation].takes_turns else contextlib.nullcontext():
                if request.session != self._session:
                    return
                _ACCESS.set(request.access)
                text = (await self._carry_out(request)).model_dump_json()
            if len(text.encode()) > MAX_MESSAGE_BYTES:
                raise DriverError("its agent's answer is too large to send")
        except DriverError as error:
            text = Reply(number=request.number, result=None, error=str(error)).model_dump_json()
        except Exception:
            log.exception("A request failed.")
            text = Reply(number=request.number, result=None, error="the agent failed; see its log").model_dump_json()
        with contextlib.suppress(OSError):
            await link.send(text)

    async def _carry_out(self, request: Request[Any]) -> Reply[Any]:
        operation, connections = request.operation, _connections_in(request)
        if operation == "installed":
            await self._revive_relays()
        # A renamed broker still has connections under its old name. No other name is accepted.
        others = {connection.name for connection in connections if connection.owner != self._name}
        if others and not others <= {connection.name for connection in await self._driver.installed()}:
            if operation == "stop_relay":  # it may just have ended
                return Reply(number=request.number, result=None)
            return _refusal("for another broker")
        result = await getattr(self._driver, operation)(*request.arguments)
        if operation in ("write_bridges", "start_relay", "stop_relay", "restart"):
            log.info("Carried out %s for %d connections.", operation, len(connections))
        if operation == "stop_unknown_relay" and result:
            log.info("Stopped the relay %s.", *request.arguments)
        return Reply(number=request.number, result=result)


def _connections_in(request: Request[Any]) -> list[Connection]:
    lists = (argument if isinstance(argument, list) else [argument] for argument in request.arguments)
    return [value for values in lists for value in values if isinstance(value, Connection)]


def _refusal(cause: str) -> Reply[None]:
    log.error("A request was refused, because it is %s.", cause)
    return Reply(number=0, result=None, error=f"it is {cause}")
