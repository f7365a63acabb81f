"""The driver for a broker that has an agent beside it."""

import contextlib
from collections.abc import Collection, Iterable
from dataclasses import replace
from typing import Any, Protocol

from bridges.address import Address
from bridges.agent.requests import RELAY_RECORD, Operation, Reply
from bridges.connection import NO_LIMITS, Connection, Mode
from bridges.connection import Protocol as BridgeProtocol
from bridges.drivers import AccessTo, DriverError, Review
from bridges.mosquitto.handwritten.summary import Handwritten
from bridges.mosquitto.relay_record import RelayRecord

# An old agent's round trip names a broker, and logs in with whatever credentials the agent remembers for that name.
_NO_BROKER = "_"


class Agents(Protocol):
    """What the driver needs of the gateway."""

    async def request(self, name: str, operation: Operation, **details: Any) -> Reply:
        """Raises DriverError if the agent is not connected, or reports an error."""

    def protocol_of(self, name: str) -> int:
        """The protocol that the agent speaks; ours, while it is not connected."""


class AgentDriver:
    def __init__(self, broker: str, gateway: Agents, access_to: AccessTo, mode: Mode | None) -> None:
        self._broker, self._gateway, self._access_to = broker, gateway, access_to
        self._file_mode = Mode.RESTART if mode is Mode.RESTART else Mode.RELOAD

    async def lock(self) -> bool:
        return not self.is_outdated and bool((await self._request("lock")).flag)

    async def unlock(self) -> None:
        if not self.is_outdated:
            with contextlib.suppress(DriverError):  # an agent that has lost us unlocks by itself
                await self._request("unlock")

    async def running(self) -> bool | None:
        try:
            return (await self._request("running")).flag
        except DriverError:
            return None

    async def installed(self) -> list[Connection]:
        found = (await self._request("installed")).connections
        return [
            connection if connection.mode is Mode.RELAY else replace(connection, mode=self._file_mode)
            for connection in found
        ]

    async def review(self) -> Review:
        return (await self._request("review")).review if self.keeps_queues else Review()

    async def handwritten(self) -> Handwritten:
        return (await self._request("handwritten")).handwritten

    async def check(self, connections: Collection[Connection]) -> None:
        await self._request("check", [connection.peer for connection in connections], connections=tuple(connections))

    async def write_bridges(self, connections: Collection[Connection], on_demand: Collection[str] = ()) -> None:
        peers = [connection.peer for connection in connections]
        await self._request("write_bridges", peers, connections=tuple(connections), on_demand=tuple(on_demand))

    async def reload(self) -> None:
        await self._request("reload")

    async def restart(self) -> None:
        await self._request("restart")

    async def check_relays(self) -> None:
        if self.is_outdated:
            raise DriverError("its agent is of release 0.1; upgrade it")
        await self._request("check_relays", [self._broker])

    async def try_relay(self, protocol: BridgeProtocol) -> None:
        if not self.is_outdated:
            await self._request("try_relay", protocol=protocol)

    async def start_relay(self, connection: Connection) -> None:
        await self._request("start_relay", connection.ends, connections=(connection,))

    async def stop_relay(self, connection: Connection, keep_queue: bool = False) -> None:
        await self._request("shelve_relay" if keep_queue else "stop_relay", connections=(connection,))

    async def stop_unknown_relay(self, name: str) -> bool:
        return not self.is_outdated and bool((await self._request("stop_unknown_relay", relay=name)).flag)

    async def relay_record(self, name: str) -> RelayRecord:
        if not self.keeps_queues:
            raise DriverError("its agent is too old to read a relay's retained values; upgrade it")
        try:
            return RELAY_RECORD.validate_json((await self._request("relay_record", relay=name)).output)
        except ValueError:
            raise DriverError("its agent gave a malformed list of a relay's retained values") from None

    async def follow_output(self) -> bool:
        return bool((await self._request("follow_output")).flag)

    async def print_subscriptions(self) -> None:
        await self._request("print_subscriptions")

    async def new_output(self) -> bytes:
        return (await self._request("new_output")).output

    async def round_trip(self, address: Address) -> float:
        return (await self._request("round_trip", peer=(_NO_BROKER, address))).milliseconds

    async def try_login(self, broker: str, address: Address) -> None:
        await self._request("round_trip" if self.is_outdated else "try_login", [broker], peer=(broker, address))

    @property
    def is_outdated(self) -> bool:
        return self._gateway.protocol_of(self._broker) < 2

    @property
    def keeps_queues(self) -> bool:
        return self._gateway.protocol_of(self._broker) >= 3

    async def _request(self, operation: Operation, dialled: Iterable[str] = (), **details: Any) -> Reply:
        """An agent gets the credentials of only those brokers that it dials, and only if `access_to` allows it."""
        if self.is_outdated and any(described.owner != self._broker for described in details.get("connections", ())):
            raise DriverError("its agent cannot change a connection from before the broker was renamed; upgrade it")
        is_new = any(sent.suffix or sent.limits != NO_LIMITS for sent in details.get("connections", ()))
        if not self.keeps_queues and (is_new or operation == "shelve_relay"):
            raise DriverError("its agent is too old to keep a connection's queue; upgrade it")
        access = {name: each for name in dialled if (each := self._access_to(name)) is not None}
        return await self._gateway.request(self._broker, operation, access=access, **details)
