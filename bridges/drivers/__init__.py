"""Drivers: how a broker's host is reached. Requests are values, never config text, paths or commands."""

from collections.abc import Callable, Collection
from typing import NamedTuple, Protocol

from bridges.access import Access
from bridges.address import Address
from bridges.connection import Connection, Mode
from bridges.connection import Protocol as BridgeProtocol
from bridges.mosquitto.handwritten.summary import Handwritten
from bridges.mosquitto.relay_record import RelayRecord

AccessTo = Callable[[str], Access | None]  # by a broker's name; None if this host may not have its credentials


class DriverError(Exception):
    """The host could not be changed. The message says why, and how to fix it."""


def needed_access(access_to: AccessTo, broker: str, connection: Connection) -> Access:
    """With which the connection logs in to one of its ends."""
    access = access_to(broker)
    if access is None and connection.credentials:
        raise DriverError(f"this host was not given the credentials for {broker}")
    return access or Access()


def file_mode(mode: Mode | None) -> Mode:
    """Of the connections in the file of a broker that has this `apply.mode`. The file itself does not say."""
    return Mode.RESTART if mode is Mode.RESTART else Mode.RELOAD


class Review(NamedTuple):
    """What a host knows of its connections beyond their content. They go by their names."""

    outdated: frozenset[str] = frozenset()  # do not run with the config that the host would write for them now
    killed: frozenset[str] = frozenset()  # relays that had ended without saving, and were started since the last review


class Driver(Protocol):
    """Each call that changes the host takes the lock first, and raises if somebody else holds it."""

    async def lock(self) -> bool:
        """Makes the host obey us alone, until `unlock` or the end of this process. It may be called again.

        Raises if another daemon or agent has the host. Returns False if this kind of host cannot be locked.
        """

    async def unlock(self) -> None:
        """Waits for the changes in progress. It never raises."""

    async def running(self) -> bool | None:
        """Whether the broker's process exists; None if that cannot be told."""

    async def installed(self) -> list[Connection]:
        """The connections in our file on the host, and those of the broker's running relays, under any owner name."""

    async def review(self) -> Review: ...

    async def handwritten(self) -> Handwritten:
        """What the operator's part of the broker's config says, as it is on disk now. Raises if it is unreadable."""

    async def check(self, connections: Collection[Connection]) -> None:
        """Raises if the host could not run these connections, as far as that can be told beforehand."""

    async def write_bridges(self, connections: Collection[Connection], on_demand: Collection[str] = ()) -> None:
        """Checks the broker's file and replaces it atomically, or removes it if empty. The broker is not told."""

    async def reload(self) -> None:
        """Checks the broker's whole config as it is on disk now, and signals the broker only if that passes."""

    async def restart(self) -> None: ...

    async def check_relays(self) -> None:
        """Raises with the cause if a relay of Mosquitto 2.1 could not run on the host, or not log in to its broker."""

    async def try_relay(self, protocol: BridgeProtocol) -> None:
        """Raises with the cause if a relay that speaks this protocol does not start on the host."""

    async def start_relay(self, connection: Connection) -> None:
        """The relay takes up any queue under its name. One that runs already is restarted if its config differs."""

    async def stop_relay(self, connection: Connection, keep_queue: bool = False) -> None:
        """Returns once the relay's process has ended for good. Its queue is deleted, or saved for a later start."""

    async def stop_unknown_relay(self, name: str) -> bool:
        """Ends the relay of that connection, even if its config is gone. Returns whether one was running."""

    async def relay_record(self, name: str) -> RelayRecord:
        """The retained values that have passed the running relay of that connection, up to now."""

    async def follow_output(self) -> bool:
        """Has `new_output` start from here. False if the broker's standard output cannot be read."""

    async def print_subscriptions(self) -> None: ...

    async def new_output(self) -> bytes:
        """The next piece, which is empty when there is no more for now."""

    async def round_trip(self, address: Address) -> float:
        """In milliseconds, from the host and without credentials. Raises with the cause if it cannot connect."""

    async def try_login(self, broker: str, address: Address) -> None:
        """Logs in to another broker from the host, as a bridge would. Raises with the cause if that fails."""
