"""The driver for a broker that has an agent beside it."""

from collections.abc import Collection, Iterable
from dataclasses import replace
from typing import Any

from bridges.address import Address
from bridges.agent.gateway import Gateway
from bridges.agent.orders import Operation, Reply
from bridges.connection import Connection, Mode
from bridges.drivers import AccessTo, DriverError
from bridges.mosquitto.handwritten import Handwritten


class AgentDriver:
    def __init__(self, broker: str, gateway: Gateway, access_to: AccessTo, mode: Mode | None) -> None:
        self._broker, self._gateway, self._access_to = broker, gateway, access_to
        self._file_mode = Mode.RESTART if mode is Mode.RESTART else Mode.RELOAD

    async def running(self) -> bool | None:
        try:
            return (await self._order("running")).flag
        except DriverError:
            return None

    async def installed(self) -> list[Connection]:
        # An agent is believed about its own broker alone.
        own = [each for each in (await self._order("installed")).connections if each.owner == self._broker]
        return [each if each.mode is Mode.RELAY else replace(each, mode=self._file_mode) for each in own]

    async def handwritten(self) -> Handwritten:
        return (await self._order("handwritten")).handwritten

    async def check(self, connections: Collection[Connection]) -> None:
        await self._order("check", [each.peer for each in connections], connections=tuple(connections))

    async def write_bridges(self, connections: Collection[Connection], on_demand: Collection[str] = ()) -> None:
        peers = [each.peer for each in connections]
        await self._order("write_bridges", peers, connections=tuple(connections), on_demand=tuple(on_demand))

    async def reload(self) -> None:
        await self._order("reload")

    async def restart(self) -> None:
        await self._order("restart")

    async def start_relay(self, connection: Connection) -> None:
        await self._order("start_relay", connection.ends, connections=(connection,))

    async def stop_relay(self, connection: Connection) -> None:
        await self._order("stop_relay", connections=(connection,))

    async def follow_output(self) -> bool:
        return bool((await self._order("follow_output")).flag)

    async def print_subscriptions(self) -> None:
        await self._order("print_subscriptions")

    async def new_output(self) -> bytes:
        return (await self._order("new_output")).output

    async def round_trip(self, broker: str, address: Address) -> float:
        return (await self._order("round_trip", [broker], peer=(broker, address))).milliseconds

    async def _order(self, operation: Operation, dialled: Iterable[str] = (), **details: Any) -> Reply:
        """An agent learns the credentials of only those brokers that it dials."""
        access = {name: self._access_to(name) for name in dialled}
        return await self._gateway.order(self._broker, operation, access=access, **details)
