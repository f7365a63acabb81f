"""The driver for a broker that has an agent beside it."""

import contextlib
from collections.abc import Callable, Collection, Coroutine, Iterable
from dataclasses import replace
from functools import partial
from typing import Any, Protocol, cast

from bridges.access import Access
from bridges.address import Address
from bridges.agent.requests import OPERATIONS
from bridges.connection import Connection, Mode
from bridges.drivers import AccessTo, DriverError, file_mode


class Agents(Protocol):
    """What the driver needs of the gateway."""

    async def request(self, name: str, operation: str, arguments: tuple[Any, ...], access: dict[str, Access]) -> Any:
        """What that method of the agent's own driver returns or raises. DriverError too if there is no agent."""


class AgentDriver:
    """A `Driver` whose calls the agent's own carries out. Those written here add something on this side."""

    def __init__(self, broker: str, gateway: Agents, access_to: AccessTo, mode: Mode | None) -> None:
        self._broker, self._gateway, self._access_to = broker, gateway, access_to
        self._file_mode = file_mode(mode)

    def __getattr__(self, operation: str) -> Callable[..., Coroutine[None, None, Any]]:
        if operation not in OPERATIONS:
            raise AttributeError(operation)
        return partial(self._call, operation)

    async def unlock(self) -> None:
        with contextlib.suppress(DriverError):  # an agent that has lost us unlocks by itself
            await self._call("unlock")

    async def running(self) -> bool | None:
        with contextlib.suppress(DriverError):
            return cast(bool | None, await self._call("running"))
        return None

    async def installed(self) -> list[Connection]:
        return [
            connection if connection.mode is Mode.RELAY else replace(connection, mode=self._file_mode)
            for connection in await self._call("installed")
        ]

    async def check(self, connections: Collection[Connection]) -> None:
        await self._call("check", list(connections), dialled=[connection.peer for connection in connections])

    async def write_bridges(self, connections: Collection[Connection], on_demand: Collection[str] = ()) -> None:
        peers = [connection.peer for connection in connections]
        await self._call("write_bridges", list(connections), list(on_demand), dialled=peers)

    async def check_relays(self) -> None:
        await self._call("check_relays", dialled=[self._broker])

    async def start_relay(self, connection: Connection) -> None:
        await self._call("start_relay", connection, dialled=connection.ends)

    async def stop_relay(self, connection: Connection, keep_queue: bool = False) -> None:
        await self._call("stop_relay", connection, keep_queue)

    async def try_login(self, broker: str, address: Address) -> None:
        await self._call("try_login", broker, address, dialled=[broker])

    async def _call(self, operation: str, *arguments: object, dialled: Iterable[str] = ()) -> Any:
        """An agent gets the credentials of only those brokers that it dials, and only if `access_to` allows it."""
        access = {name: allowed for name in dialled if (allowed := self._access_to(name)) is not None}
        return await self._gateway.request(self._broker, operation, arguments, access)
