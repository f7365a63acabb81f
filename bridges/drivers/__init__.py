"""Drivers: how a broker's host is reached. Orders are values, never config text, paths or commands."""

from collections.abc import Awaitable, Callable, Collection
from typing import Protocol, TypeVar

from bridges.connection import Connection
from bridges.handwritten import Handwritten

T = TypeVar("T")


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

    async def dump(self, parse: Callable[[bytes], T | None], settle: Callable[[], Awaitable[None]]) -> T | None:
        """Has the broker print its subscriptions until `parse` accepts the output. None if it cannot be read.

        `settle` returns once the broker has acted on a signal.
        """
