"""The driver for a broker that has an agent beside it."""

import contextlib
from collections.abc import Collection, Iterable
from dataclasses import replace
from typing import Any, Protocol, TypeVar, cast

from bridges.access import Access
from bridges.address import Address
from bridges.connection import Connection, Mode
from bridges.connection import Protocol as BridgeProtocol
from bridges.drivers import AccessTo, DriverError, Review, file_mode
from bridges.mosquitto.handwritten.summary import Handwritten
from bridges.mosquitto.relay_record import RelayRecord

_T = TypeVar("_T")


class Agents(Protocol):
    """What the driver needs of the gateway."""

    async def request(self, name: str, operation: str, arguments: tuple[Any, ...], access: dict[str, Access]) -> Any:
        """What that method of the agent's own driver returns or raises. DriverError too if there is no agent."""


class AgentDriver:
    def __init__(self, broker: str, gateway: Agents, access_to: AccessTo, mode: Mode | None) -> None:
        self._broker, self._gateway, self._access_to = broker, gateway, access_to
        self._file_mode = file_mode(mode)

    async def lock(self) -> bool:
        return await self._call("lock")

    async def unlock(self) -> None:
        with contextlib.suppress(DriverError):  # an agent that has lost us unlocks by itself
            await self._call("unlock")

    async def running(self) -> bool | None:
        with contextlib.suppress(DriverError):
            return await self._call("running")
        return None

    async def installed(self) -> list[Connection]:
        found: list[Connection] = await self._call("installed")
        return [
            connection if connection.mode is Mode.RELAY else replace(connection, mode=self._file_mode)
            for connection in found
        ]

    async def review(self) -> Review:
        return await self._call("review")

    async def handwritten(self) -> Handwritten:
        return await self._call("handwritten")

    async def check(self, connections: Collection[Connection]) -> None:
        await self._call("check", list(connections), dialled=[connection.peer for connection in connections])

    async def write_bridges(self, connections: Collection[Connection], on_demand: Collection[str] = ()) -> None:
        peers = [connection.peer for connection in connections]
        await self._call("write_bridges", list(connections), list(on_demand), dialled=peers)

    async def reload(self) -> None:
        await self._call("reload")

    async def restart(self) -> None:
        await self._call("restart")

    async def check_relays(self) -> None:
        await self._call("check_relays", dialled=[self._broker])

    async def try_relay(self, protocol: BridgeProtocol) -> None:
        await self._call("try_relay", protocol)

    async def start_relay(self, connection: Connection) -> None:
        await self._call("start_relay", connection, dialled=connection.ends)

    async def stop_relay(self, connection: Connection, keep_queue: bool = False) -> None:
        await self._call("stop_relay", connection, keep_queue)

    async def stop_unknown_relay(self, name: str) -> bool:
        return await self._call("stop_unknown_relay", name)

    async def relay_record(self, name: str) -> RelayRecord:
        return await self._call("relay_record", name)

    async def follow_output(self) -> bool:
        return await self._call("follow_output")

    async def print_subscriptions(self) -> None:
        await self._call("print_subscriptions")

    async def new_output(self) -> bytes:
        return await self._call("new_output")

    async def round_trip(self, address: Address) -> float:
        return await self._call("round_trip", address)

    async def try_login(self, broker: str, address: Address) -> None:
        await self._call("try_login", broker, address, dialled=[broker])

    async def _call(self, operation: str, *arguments: object, dialled: Iterable[str] = ()) -> _T:
        """An agent gets the credentials of only those brokers that it dials, and only if `access_to` allows it."""
        access = {name: allowed for name in dialled if (allowed := self._access_to(name)) is not None}
        return cast(_T, await self._gateway.request(self._broker, operation, arguments, access))
