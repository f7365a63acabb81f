"""The agent's side: it dials the daemon, and carries out the requests that pass its checks."""

import asyncio
import contextlib
import logging
import ssl
from collections.abc import Coroutine, Mapping
from contextvars import ContextVar
from functools import partial

from pydantic import ValidationError

from bridges.access import Access
from bridges.address import Address
from bridges.agent.dialling import DaemonLink, dial_daemon
from bridges.agent.requests import MAX_MESSAGE_BYTES, RELAY_RECORD, Reply, Request, fault_in
from bridges.agent.tunnels import Backlog, Tunnels
from bridges.drivers import DriverError
from bridges.drivers.local.driver import LocalDriver, LocalPaths

log = logging.getLogger(__name__)
_REDIAL_SECONDS = 1
_SUPERVISE_SECONDS = 2
_MOST_REQUESTS = 1_000
# These requests change nothing, and need not wait for their turn.
_CONCURRENT = ("running", "round_trip", "try_login", "check_relays", "try_relay", "relay_record")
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
                    await link.send(_refusal(cause).model_dump_json(exclude_unset=True))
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

    def _admit(self, text: str, latest: int) -> Request:
        request = Request.model_validate_json(text)
        if request.session != self._session:
            raise ValueError("from another connection")
        if request.number <= latest:
            raise ValueError("repeated, or older than one that has been carried out")
        if len(self._working) >= _MOST_REQUESTS:
            raise ValueError("one too many at once")
        return request

    async def _answer(self, request: Request, link: DaemonLink) -> None:
        try:
            # One at a time, so that a request from a lost connection cannot take effect after a later one.
            async with contextlib.nullcontext() if request.operation in _CONCURRENT else self._turn:
                if request.session != self._session:
                    return
                _ACCESS.set(request.access)
                reply = await self._carry_out(request)
        except DriverError as error:
            reply = Reply(number=request.number, error=str(error))
        except Exception:
            log.exception("A request failed.")
            reply = Reply(number=request.number, error="the agent failed; see its log")
        with contextlib.suppress(OSError):
            await link.send(reply.model_dump_json(exclude_unset=True))  # an older daemon refuses the newer fields

    async def _carry_out(self, request: Request) -> Reply:
        if request.operation == "installed":
            await self._revive_relays()
        # A renamed broker still has connections under its old name. No other name is accepted.
        others = {connection.name for connection in request.connections if connection.owner != self._name}
        if others and not others <= {connection.name for connection in await self._driver.installed()}:
            if request.operation in ("stop_relay", "shelve_relay"):  # it may just have ended
                return Reply(number=request.number)
            return _refusal("for another broker")
        if request.operation == "round_trip" and request.peer and request.access:
            await self._driver.try_login(*request.peer)  # a daemon of release 0.1 tries a login in this way
        arguments = {
            "check": (request.connections,),
            "write_bridges": (request.connections, request.on_demand),
            "start_relay": request.connections,
            "stop_relay": request.connections,
            "shelve_relay": (*request.connections, True),
            "stop_unknown_relay": (request.relay,),
            "relay_record": (request.relay,),
            "round_trip": request.peer[1:] if request.peer else (),
            "try_relay": (request.protocol,),
            "try_login": request.peer or (),
        }.get(request.operation, ())
        method = "stop_relay" if request.operation == "shelve_relay" else request.operation
        result = await getattr(self._driver, method)(*arguments)
        if method in ("write_bridges", "start_relay", "stop_relay", "restart"):
            log.info("Carried out %s for %d connections.", request.operation, len(request.connections))
        if request.operation == "stop_unknown_relay" and result:
            log.info("Stopped the relay %s.", request.relay)
        if request.operation == "installed":
            result = tuple(result)
        if (
            request.operation == "relay_record"
            and len(result := RELAY_RECORD.dump_json(result)) > MAX_MESSAGE_BYTES / 2
        ):
            raise DriverError("its relay has too many retained values to list")
        reply = Reply(number=request.number)
        return reply.model_copy(update={_RESULTS[request.operation]: result} if request.operation in _RESULTS else {})


def _refusal(cause: str) -> Reply:
    """The daemon ends the connection when it gets this reply."""
    log.error("A request was refused, because it is %s.", cause)
    return Reply(number=0, error=f"it is {cause}")


_RESULTS = {
    "lock": "flag",
    "stop_unknown_relay": "flag",
    "running": "flag",
    "follow_output": "flag",
    "installed": "connections",
    "handwritten": "handwritten",
    "review": "review",
    "new_output": "output",
    "relay_record": "output",
    "round_trip": "milliseconds",
}
