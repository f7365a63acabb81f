"""Drivers: how a broker's host is reached. Orders are values, never config text, paths or commands."""

from collections.abc import Callable, Collection
from typing import Protocol

from bridges.access import Access
from bridges.address import Address
from bridges.connection import Connection
from bridges.mosquitto.handwritten import Handwritten

AccessTo = Callable[[str], Access]  # by a broker's name


class DriverError(Exception):
    """The host could not be changed. The message says why, and how to fix it."""


class Driver(Protocol):
    async def running(self) -> bool | None:
        """Whether the broker's process exists; None if that cannot be told."""

    async def installed(self) -> list[Connection]:
        """The connections in our file on the host, and those of its running relays."""

    async def handwritten(self) -> Handwritten:
        """What the operator's part of the broker's config says, as it is on disk now."""

    async def check(self, connections: Collection[Connection]) -> None:
        """Raises if the host could not run these connections, as far as that can be told beforehand."""

    async def write_bridges(self, connections: Collection[Connection], on_demand: Collection[str] = ()) -> None:
        """Checks the broker's file and replaces it atomically, or removes it if empty. The broker is not told."""

    async def reload(self) -> None: ...

    async def restart(self) -> None: ...

    async def start_relay(self, connection: Connection) -> None:
        """Does nothing if the relay runs already."""

    async def stop_relay(self, connection: Connection) -> None:
        """Returns once the relay's process has ended."""

    async def follow_output(self) -> bool:
        """Has `new_output` start from here. False if the broker's standard output cannot be read."""

    async def print_subscriptions(self) -> None: ...

    async def new_output(self) -> bytes:
        """The next piece, which is empty when there is no more for now."""

    async def round_trip(self, broker: str, address: Address) -> float:
        """In milliseconds, from the host to another broker. Raises with the cause if it cannot connect."""
