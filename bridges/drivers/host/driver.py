"""A driver made of a `Host` and its `Relays`. It runs their calls in threads, and each change under the lock."""

import asyncio
import contextlib
import re
import threading
from collections.abc import Callable, Collection
from functools import lru_cache, partial
from pathlib import Path
from typing import TypeVar

from bridges.access import Access, Endpoint
from bridges.address import Address
from bridges.connection import NAME, RELAY_NEAR_SUFFIX, Connection, Mode, Protocol
from bridges.drivers import AccessTo, DriverError, Review, file_mode, needed_access
from bridges.drivers.host import RELAY_FILE_NAME, Host, Relays
from bridges.drivers.host.bridge_file import BridgeFile
from bridges.drivers.host.config_checks import ConfigChecks
from bridges.mosquitto.check import check_meaning
from bridges.mosquitto.generated.config import RELAY_ACL, RELAY_ACL_NAME, relay_file
from bridges.mosquitto.generated.logins import Login, logins_in
from bridges.mosquitto.generated.readback import (
    ConfigError,
    read_connections,
    read_logins,
    read_near_bridge,
    read_renewed,
)
from bridges.mosquitto.handwritten.summary import Handwritten, read_handwritten
from bridges.mosquitto.relay_record import RelayRecord, read_record
from bridges.mosquitto.syntax import UnencodableError
from bridges.mqtt.protocol import MqttError
from bridges.mqtt.reaching import round_trip, try_login

_EXPECTED_ERRORS = OSError, UnicodeError, ConfigError, UnencodableError
_T = TypeVar("_T")


class HostDriver:
    """`address` is the broker's as a relay beside it dials it."""

    def __init__(
        self,
        broker: str,
        address: Address,
        access_to: AccessTo,
        host: Host,
        relays: Relays,
        include_dir: Path | None,
        mode: Mode | None,
    ) -> None:
        self.broker, self.address, self._access_to = broker, address, access_to
        self._host, self._relays, self._checks = host, relays, ConfigChecks(host, include_dir)
        self._file = BridgeFile(broker, include_dir, file_mode(mode), access_to, host, self._checks)
        self._guard, self._changes = threading.Condition(), 0  # the number of changes in progress

    async def lock(self) -> bool:
        def lock() -> bool:
            with self._guard:
                return self._host.lock()

        return await self._do(lock)

    async def unlock(self) -> None:
        def unlock() -> None:
            with self._guard:
                # A change whose caller was cancelled goes on in its thread.
                self._guard.wait_for(lambda: not self._changes)
                self._host.unlock()

        with contextlib.suppress(DriverError):
            await self._do(unlock)

    async def running(self) -> bool | None:
        with contextlib.suppress(DriverError):
            return await self._do(self._host.is_running)
        return None

    async def installed(self) -> list[Connection]:
        def read() -> list[Connection]:
            in_file = self._file.connections(self._file.text())
            return in_file + [found for text in self._relays.configs() for found in read_connections(text, Mode.RELAY)]

        return await self._do(read)

    async def review(self) -> Review:
        def review() -> Review:
            relays = (_if_outdated(text, self.address) for text in self._relays.configs())
            outdated = frozenset(read_renewed(self._file.text())).union(*relays)
            return Review(outdated, frozenset(self._relays.take_killed()))

        return await self._do(review)

    async def handwritten(self) -> Handwritten:
        def read() -> Handwritten:
            config = self._checks.read()
            return read_handwritten(config or self._file.directory(), self._host.read, whole=bool(config))

        return await self._do(read)

    async def check(self, connections: Collection[Connection]) -> None:
        def check() -> None:
            for protocol in {connection.protocol for connection in connections if connection.mode is Mode.RELAY}:
                self._relays.check(protocol)
            self._file.check([connection for connection in connections if connection.mode is not Mode.RELAY])

        await self._do(check)

    async def write_bridges(self, connections: Collection[Connection], on_demand: Collection[str] = ()) -> None:
        await self._change(partial(self._file.write, connections, on_demand))

    async def reload(self) -> None:
        def reload() -> None:
            if config := self._checks.read():
                self._checks.check_on_disk(config)
            self._checks.check_reloadable(config)
            self._host.signal("HUP")

        await self._change(reload)

    async def check_config(self) -> None:
        """Raises if the running broker could not load its config as it is on disk now."""
        if config := await self._do(self._checks.read):
            await self._do(partial(self._checks.check_on_disk, config))

    async def restart(self) -> None:
        await self._change(self._host.restart)

    async def check_relays(self) -> None:
        await self.try_relay(Protocol.V5_DURABLE)
        try:
            await self.try_login(self.broker, self.address)
        except DriverError as error:
            raise DriverError(f"a relay could not log in at {self.address}: {error}") from None

    async def try_relay(self, protocol: Protocol) -> None:
        await self._do(partial(self._relays.try_one, protocol))

    async def start_relay(self, connection: Connection) -> None:
        def files(home: Path, user: str) -> dict[str, str]:
            access = {end: needed_access(self._access_to, end, connection) for end in connection.ends}
            logins, pems = logins_in(home, access)
            text = relay_file(connection, self.address, user, logins)
            check_meaning(text, [connection])
            return pems | {RELAY_ACL_NAME: RELAY_ACL, RELAY_FILE_NAME: text}

        def start() -> None:
            for text in self._relays.configs(connection.name):
                has_other_content = read_connections(text, Mode.RELAY)[0].digest != connection.digest
                if has_other_content or _if_outdated(text, self.address):
                    # It runs on if its successor could not start.
                    self._relays.check(connection.protocol)
                    files(Path("/"), "nobody")
                    self._relays.shelve(connection.name)
            self._relays.start(connection, files)

        await self._change(start)

    async def stop_relay(self, connection: Connection, keep_queue: bool = False) -> None:
        await self._change(partial(self._relays.shelve if keep_queue else self._relays.stop, connection.name))

    async def stop_unknown_relay(self, name: str) -> bool:
        return await self._change(lambda: bool(NAME.fullmatch(name)) and self._relays.stop(name))

    async def relay_record(self, name: str) -> RelayRecord:
        try:
            return await self._do(lambda: read_record(*self._relays.database(name)))
        except ValueError as error:
            raise DriverError(f"the database of a relay cannot be read: {error}") from None

    async def follow_output(self) -> bool:
        return await self._do(self._host.follow_output)

    async def print_subscriptions(self) -> None:
        await self._do(partial(self._host.signal, "USR2"))

    async def new_output(self) -> bytes:
        return await self._do(self._host.new_output)

    async def round_trip(self, address: Address) -> float:
        try:
            return await round_trip(address)
        except MqttError as error:
            raise DriverError(str(error)) from None

    async def try_login(self, broker: str, address: Address) -> None:
        try:
            await try_login(Endpoint(address, self._access_to(broker) or Access()))
        except MqttError as error:
            raise DriverError(str(error)) from None

    async def _change(self, action: Callable[[], _T]) -> _T:
        def locked() -> _T:
            with self._guard:
                self._host.lock()
                self._changes += 1
            try:
                return action()
            finally:
                with self._guard:
                    self._changes -= 1
                    self._guard.notify_all()

        return await self._do(locked)

    async def _do(self, action: Callable[[], _T]) -> _T:
        expected: tuple[type[Exception], ...] = _EXPECTED_ERRORS + self._host.expected_errors
        try:
            return await asyncio.to_thread(action)
        except expected as error:
            raise DriverError(self._host.explain(error)) from error


@lru_cache(maxsize=1_024)  # at each reading of a host
def _if_outdated(config: str, owner_address: Address) -> tuple[str, ...]:
    """The name of a relay's connection if we would write its config otherwise now, and else nothing."""
    (connection,), logins = read_connections(config, Mode.RELAY), read_logins(config)
    if not connection.queues_on_disk or connection.protocol is Protocol.V5_VOLATILE:
        # A restart costs it messages, so only the loss of its broker is worth that.
        return () if read_near_bridge(config) == (connection.name, owner_address) else (connection.name,)
    by_end = {connection.peer: connection.name, connection.owner: connection.name + RELAY_NEAR_SUFFIX}
    today = relay_file(connection, owner_address, "nobody", {end: logins.get(n, Login()) for end, n in by_end.items()})
    old, new = (re.findall(r"^(?!#|user ).+", text, re.MULTILINE) for text in (config, today))
    return () if old == new else (connection.name,)
