"""What the drivers that work on a broker's files and processes have in common."""

import asyncio
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import ClassVar, TypeVar

from bridges.access import Endpoint
from bridges.address import Address
from bridges.connection import ID_PREFIX, Connection, Mode, Protocol
from bridges.drivers import AccessTo, DriverError
from bridges.mosquitto.broker_config import BrokerConfig
from bridges.mosquitto.check import check_meaning
from bridges.mosquitto.config import OUR_MARK, broker_file, relay_file
from bridges.mosquitto.handwritten import Handwritten, read_handwritten
from bridges.mosquitto.logins import PEM_FILES, logins_in
from bridges.mosquitto.readback import ConfigError, read_connections
from bridges.mosquitto.syntax import UnspellableError
from bridges.mqtt.protocol import MqttError
from bridges.mqtt.reaching import round_trip

FILE_NAME = "bridgewright.conf"
RELAY_FILE_NAME = "relay.conf"
OUTPUT_PIECE_BYTES = 2**20
_T = TypeVar("_T")


class HostDriver(ABC):
    """`address` is the broker's as a relay beside it dials it. The abstract methods block, and run in threads."""

    expected_errors: ClassVar[tuple[type[Exception], ...]] = ()

    def __init__(
        self, broker: str, address: Address, access_to: AccessTo, include_dir: Path | None, mode: Mode | None
    ) -> None:
        self.broker, self.address, self.access_to, self.include_dir = broker, address, access_to, include_dir
        self._file_mode = Mode.RESTART if mode is Mode.RESTART else Mode.RELOAD
        self._passed: tuple[object, frozenset[Connection]] = None, frozenset()

    async def running(self) -> bool | None:
        try:
            return await self._do(self._is_running)
        except DriverError:
            return None

    async def installed(self) -> list[Connection]:
        def read() -> list[Connection]:
            own = [text for path, text in self._our_directory().items() if path.name == FILE_NAME]
            texts = [(text, self._file_mode) for text in own] + [(text, Mode.RELAY) for text in self._relay_configs()]
            return [connection for text, mode in texts for connection in read_connections(text, mode)]

        return await self._do(read)

    async def handwritten(self) -> Handwritten:
        def read() -> Handwritten:
            config = self._config()
            return read_handwritten(config.files if config else self._our_directory(), self._read, whole=bool(config))

        return await self._do(read)

    async def check(self, connections: Collection[Connection]) -> None:
        def check() -> None:
            in_file = [connection for connection in connections if connection.mode is not Mode.RELAY]
            for connection in set(connections).difference(in_file):
                self._check_relay(connection)
            if in_file or any(path.name == FILE_NAME for path in self._our_directory()):
                path, config = self._own_path(), self._config()
                self._checked_files(in_file, (), config)
                if in_file and config and not config.including(path, ""):
                    raise DriverError(f"{config.path} lacks the line `include_dir {path.parent}`")

        await self._do(check)

    async def write_bridges(self, connections: Collection[Connection], on_demand: Collection[str] = ()) -> None:
        def write() -> None:
            files = self._checked_files(connections, on_demand, self._config())
            private = len(files) > 1 or any(self.access_to(each.peer).password for each in connections)
            self._replace(
                self._own_path().parent, files if connections else {}, (FILE_NAME, PEM_FILES), private=private
            )

        await self._do(write)

    async def reload(self) -> None:
        await self._do(lambda: self._signal("HUP"))

    async def print_subscriptions(self) -> None:
        await self._do(lambda: self._signal("USR2"))

    async def restart(self) -> None:
        await self._do(self._restart)

    async def start_relay(self, connection: Connection) -> None:
        def files(home: Path, user: str) -> dict[str, str]:
            logins, pems = logins_in(home, {end: self.access_to(end) for end in connection.ends})
            text = relay_file(connection, self.address, user, logins)
            check_meaning(text, [connection])
            return pems | {RELAY_FILE_NAME: text}

        await self._do(lambda: self._start_relay(connection, files))

    async def stop_relay(self, connection: Connection) -> None:
        await self._do(lambda: self._stop_relay(connection))

    async def follow_output(self) -> bool:
        return await self._do(self._follow_output)

    async def new_output(self) -> bytes:
        return await self._do(self._new_output)

    async def round_trip(self, broker: str, address: Address) -> float:
        try:
            return await round_trip(Endpoint(address, self.access_to(broker)))
        except MqttError as error:
            raise DriverError(str(error)) from None

    async def _do(self, action: Callable[[], _T]) -> _T:
        expected: tuple[type[Exception], ...] = (
            OSError,
            UnicodeError,
            ConfigError,
            UnspellableError,
            *self.expected_errors,
        )
        try:
            return await asyncio.to_thread(action)
        except expected as error:
            raise DriverError(self._explain(error)) from error

    def _explain(self, error: Exception) -> str:
        return str(error)

    def _own_path(self) -> Path:
        if self.include_dir is None:
            raise DriverError("apply.include_dir is not set")
        return self.include_dir / FILE_NAME

    def _our_directory(self) -> Mapping[Path, str]:
        return self._read_directory(self.include_dir) if self.include_dir else {}

    def _checked_files(
        self, connections: Collection[Connection], on_demand: Collection[str], config: BrokerConfig | None
    ) -> dict[str, str]:
        """Our file comes last, after those that it names."""
        path = self._own_path()
        logins, pems = logins_in(path.parent, {each.peer: self.access_to(each.peer) for each in connections})
        text = broker_file(self.broker, connections, logins, probes=True, on_demand=on_demand)
        whole = config and config.including(path, "") and config
        present = whole.files if whole else self._our_directory()
        if any(other.name == FILE_NAME and OUR_MARK not in content for other, content in present.items()):
            raise DriverError(f"{path} was not written by Bridgewright; give it another name")
        try:
            check_meaning(text, connections)
            others = {other: content for other, content in present.items() if other.name != FILE_NAME}
            self._check_beside(
                others, (config and config.including(path, text)) or BrokerConfig(path, text), connections
            )
        except ConfigError as error:
            raise DriverError(f"{path} was left as it is, for the broker's config would not load: {error}") from None
        return pems | {FILE_NAME: text}

    def _check_beside(
        self, others: Mapping[Path, str], whole: BrokerConfig, connections: Collection[Connection]
    ) -> None:
        """A reload reads all of the broker's config, so a mistake in the operator's part crashes it as well."""
        for other, content in others.items():
            if re.search(f"^connection {ID_PREFIX}", content, re.MULTILINE):
                raise ConfigError(f"{other} holds bridges from `plan --out`, which would loop with these; remove it")
        # One rollout writes up to three files, and the time between two of them is the time of its duplicates.
        if self._passed[0] == others and self._passed[1].issuperset(connections):
            return
        # `--test-config` lets a missing file pass, and a reload then ends the broker.
        for key, path in whole.access_files():
            if self._is_missing(path):
                raise ConfigError(f"its {key} {path} is missing")
        if all(each.protocol is Protocol.V5_DURABLE for each in connections):
            self._check_syntax(whole)
        self._passed = others, frozenset(connections)

    @abstractmethod
    def _is_running(self) -> bool: ...

    @abstractmethod
    def _config(self) -> BrokerConfig | None:
        """The broker's whole config, if it can be found."""

    @abstractmethod
    def _read(self, path: Path) -> str: ...

    @abstractmethod
    def _is_missing(self, path: Path) -> bool: ...

    @abstractmethod
    def _read_directory(self, directory: Path) -> Mapping[Path, str]:
        """The files in it that a broker would include."""

    @abstractmethod
    def _replace(self, directory: Path, files: Mapping[str, str], ours: Collection[str], *, private: bool) -> None:
        """Puts each file in place atomically, in order, then removes the others that match a pattern in `ours`."""

    @abstractmethod
    def _check_syntax(self, config: BrokerConfig) -> None:
        """Has Mosquitto 2.1 parse it, if there is one at hand."""

    @abstractmethod
    def _signal(self, name: str) -> None: ...

    @abstractmethod
    def _restart(self) -> None: ...

    @abstractmethod
    def _follow_output(self) -> bool: ...

    @abstractmethod
    def _new_output(self) -> bytes: ...

    @abstractmethod
    def _relay_configs(self) -> list[str]: ...

    @abstractmethod
    def _check_relay(self, connection: Connection) -> None: ...

    @abstractmethod
    def _start_relay(self, connection: Connection, files: Callable[[Path, str], Mapping[str, str]]) -> None:
        """`files` gives what the relay's directory must hold, given its path and the user who runs the relay."""

    @abstractmethod
    def _stop_relay(self, connection: Connection) -> None: ...
