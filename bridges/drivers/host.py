"""What the drivers that work on a broker's files and processes have in common."""

import asyncio
import contextlib
import hashlib
import re
import threading
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Collection, Mapping
from functools import lru_cache
from pathlib import Path
from typing import ClassVar, NamedTuple, TypeVar

from bridges.access import Access, Endpoint
from bridges.address import Address
from bridges.connection import ID_PREFIX, NAME, RELAY_NEAR_SUFFIX, Connection, Mode, Protocol
from bridges.drivers import AccessTo, DriverError, Review
from bridges.mosquitto.check import check_meaning, reload_fault
from bridges.mosquitto.generated.config import OUR_MARK, RELAY_ACL, RELAY_ACL_NAME, broker_file, relay_file
from bridges.mosquitto.generated.logins import PEM_FILES, Login, logins_in, pem_names
from bridges.mosquitto.generated.readback import (
    ConfigError,
    read_connections,
    read_logins,
    read_near_bridge,
    read_renewed,
)
from bridges.mosquitto.handwritten.broker_config import BrokerConfig
from bridges.mosquitto.handwritten.summary import Handwritten, read_handwritten
from bridges.mosquitto.relay_record import RelayRecord, read_record
from bridges.mosquitto.syntax import UnencodableError
from bridges.mqtt.protocol import MqttError
from bridges.mqtt.reaching import round_trip, try_login

FILE_NAME = "bridgewright.conf"
RELAY_FILE_NAME, RELAY_QUEUE_NAME = "relay.conf", "mosquitto.db"
RELAY_SOCKET_NAME = "relay.sock"  # which it deletes as it ends in order
RELAY_SAVE_SECONDS = 20  # for a relay to save its queue and end; after that, its last autosave must do
OUTPUT_PIECE_BYTES = 2**20
_T = TypeVar("_T")


class _Files(NamedTuple):
    """What `include_dir` is to hold."""

    texts: dict[str, str]  # by name; our file comes last, after those that it names
    ours: tuple[str, ...]  # patterns of the files to remove, unless they are in `texts`
    private: bool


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


class HostDriver(ABC):
    """`address` is the broker's as a relay beside it dials it. The abstract methods block, and run in threads."""

    expected_errors: ClassVar[tuple[type[Exception], ...]] = ()
    _not_running = "the broker is not running"

    def __init__(
        self, broker: str, address: Address, access_to: AccessTo, include_dir: Path | None, mode: Mode | None
    ) -> None:
        self.broker, self.address, self.access_to, self.include_dir = broker, address, access_to, include_dir
        self._file_mode = Mode.RESTART if mode is Mode.RESTART else Mode.RELOAD
        self._may_be_relayed = mode is not Mode.RESTART
        self._parsed: deque[bytes] = deque(maxlen=8)  # digests of the latest configs whose syntax was right
        self._guard, self._changes = threading.Condition(), 0  # the number of changes in progress

    async def lock(self) -> bool:
        def lock() -> bool:
            with self._guard:
                return self._lock()

        return await self._do(lock)

    async def unlock(self) -> None:
        def unlock() -> None:
            with self._guard:
                # A change whose caller was cancelled goes on in its thread.
                self._guard.wait_for(lambda: not self._changes)
                self._unlock()

        with contextlib.suppress(DriverError):
            await self._do(unlock)

    async def running(self) -> bool | None:
        try:
            return await self._do(self._is_running)
        except DriverError:
            return None

    async def installed(self) -> list[Connection]:
        def read() -> list[Connection]:
            in_file = self._read_back(self._own_text())
            return in_file + [
                connection for text in self._relay_configs() for connection in read_connections(text, Mode.RELAY)
            ]

        return await self._do(read)

    async def review(self) -> Review:
        def review() -> Review:
            relays = (_if_outdated(text, self.address) for text in self._relay_configs())
            return Review(frozenset(read_renewed(self._own_text())).union(*relays), frozenset(self._take_killed()))

        return await self._do(review)

    async def handwritten(self) -> Handwritten:
        def read() -> Handwritten:
            config = self._read_config()
            return read_handwritten(config or self._our_directory(), self._read, whole=bool(config))

        return await self._do(read)

    async def check(self, connections: Collection[Connection]) -> None:
        def check() -> None:
            in_file = [connection for connection in connections if connection.mode is not Mode.RELAY]
            for connection in set(connections).difference(in_file):
                self._check_relay(connection.protocol)
            if in_file:
                path, config = self._own_path(), self._read_config()
                self._check_writable(path.parent)
                self._checked_files(in_file, (), config)
                self._check_process(config, reloads=any(other.mode is Mode.RELOAD for other in in_file))
                if config and not config.included_as(path):
                    raise DriverError(f"{config.path} lacks the line `include_dir {path.parent}`")
            elif self._own_text():
                self._checked_files((), (), self._config_if_readable())

        await self._do(check)

    async def write_bridges(self, connections: Collection[Connection], on_demand: Collection[str] = ()) -> None:
        def write() -> None:
            config = self._read_config() if connections else self._config_if_readable()
            texts, ours, private = self._checked_files(connections, on_demand, config)
            if texts:
                self._check_writable(self._own_path().parent)
            self._replace(self._own_path().parent, texts, ours, private=private)

        await self._change(write)

    async def reload(self) -> None:
        def reload() -> None:
            if config := self._read_config():
                self._check_whole(config)
                self._check_reload(config)
                self._signal("HUP")
            else:
                self._check_process(None, reloads=True)

        await self._change(reload)

    async def check_config(self) -> None:
        """Raises if the running broker could not load its config as it is on disk now."""
        if config := await self._do(self._read_config):
            await self._do(lambda: self._check_whole(config))

    async def print_subscriptions(self) -> None:
        await self._do(lambda: self._signal("USR2"))

    async def restart(self) -> None:
        await self._change(self._restart)

    async def check_relays(self) -> None:
        await self.try_relay(Protocol.V5_DURABLE)
        try:
            await self.try_login(self.broker, self.address)
        except DriverError as error:
            raise DriverError(f"a relay could not log in at {self.address}: {error}") from None

    async def try_relay(self, protocol: Protocol) -> None:
        await self._do(lambda: self._check_relay(protocol))
        await self._do(lambda: self._try_relay(protocol))

    async def start_relay(self, connection: Connection) -> None:
        def files(home: Path, user: str) -> dict[str, str]:
            logins, pems = logins_in(home, {end: self._access(end, [connection]) for end in connection.ends})
            text = relay_file(connection, self.address, user, logins)
            check_meaning(text, [connection])
            return pems | {RELAY_ACL_NAME: RELAY_ACL, RELAY_FILE_NAME: text}

        def start() -> None:
            for text in self._relay_configs(connection.name):
                if (
                    _if_outdated(text, self.address)
                    or read_connections(text, Mode.RELAY)[0].digest != connection.digest
                ):
                    # It runs on if its successor could not start.
                    self._check_relay(connection.protocol)
                    files(Path("/"), "nobody")
                    self._shelve_relay(connection)
            self._start_relay(connection, files)

        await self._change(start)

    async def stop_relay(self, connection: Connection, keep_queue: bool = False) -> None:
        await self._change(lambda: (self._shelve_relay if keep_queue else self._stop_relay)(connection))

    async def stop_unknown_relay(self, name: str) -> bool:
        return await self._change(lambda: bool(NAME.fullmatch(name)) and self._stop_unknown_relay(name))

    async def relay_record(self, name: str) -> RelayRecord:
        try:
            return await self._do(lambda: read_record(*self._relay_database(name)))
        except ValueError as error:
            raise DriverError(f"the database of a relay cannot be read: {error}") from None

    async def follow_output(self) -> bool:
        return await self._do(self._follow_output)

    async def new_output(self) -> bytes:
        return await self._do(self._new_output)

    async def round_trip(self, address: Address) -> float:
        try:
            return await round_trip(address)
        except MqttError as error:
            raise DriverError(str(error)) from None

    async def try_login(self, broker: str, address: Address) -> None:
        try:
            await try_login(Endpoint(address, self.access_to(broker) or Access()))
        except MqttError as error:
            raise DriverError(str(error)) from None

    async def _change(self, action: Callable[[], _T]) -> _T:
        def locked() -> _T:
            with self._guard:
                self._lock()
                self._changes += 1
            try:
                return action()
            finally:
                with self._guard:
                    self._changes -= 1
                    self._guard.notify_all()

        return await self._do(locked)

    async def _do(self, action: Callable[[], _T]) -> _T:
        expected: tuple[type[Exception], ...] = (
            OSError,
            UnicodeError,
            ConfigError,
            UnencodableError,
            *self.expected_errors,
        )
        try:
            return await asyncio.to_thread(action)
        except expected as error:
            raise DriverError(self._explain(error)) from error

    def _check_whole(self, config: BrokerConfig) -> None:
        try:
            self._check_no_other_file_of_ours(config.files, config)
            self._check_loads(config, config.files, syntax=True)
        except ConfigError as error:
            raise DriverError(f"it was not reloaded, because its config would not load: {error}") from None

    def _check_reload(self, config: BrokerConfig) -> None:
        if fault := reload_fault(config, self._read, self._open_ports()):
            raise DriverError(f"it is not reloaded, because its config would not load: {fault}")

    def _open_ports(self) -> Collection[int]:
        """The TCP ports that are open where the broker runs; none if the driver cannot tell."""
        return ()

    def _explain(self, error: Exception) -> str:
        return str(error)

    def _check_writable(self, directory: Path) -> None:  # noqa: B027 (only some drivers can tell)
        """Raises if it is known that our file could not be written there."""

    def _try_relay(self, protocol: Protocol) -> None:  # noqa: B027 (only some drivers can tell)
        """Starts and stops a relay that carries nothing."""

    def _relay_database(self, name: str) -> tuple[bytes, float]:
        """Has the running relay save its database. Returns that, and the seconds since its first start."""
        raise DriverError("its relays' databases cannot be read")

    def _own_path(self) -> Path:
        if self.include_dir is None:
            raise DriverError("apply.include_dir is not set")
        return self.include_dir / FILE_NAME

    def _our_directory(self) -> Mapping[Path, str]:
        try:
            return self._read_directory(self.include_dir) if self.include_dir else {}
        except (FileNotFoundError, NotADirectoryError, PermissionError) as error:
            # Relays need no directory, so one that is missing or closed to us must not stop them.
            if self._may_be_relayed and error.filename == str(self.include_dir):
                return {}
            raise

    def _own_text(self) -> str:
        return next((text for path, text in self._our_directory().items() if path.name == FILE_NAME), "")

    def _read_back(self, text: str) -> list[Connection]:
        try:
            return read_connections(text, self._file_mode)
        except ConfigError as error:
            if OUR_MARK not in text:
                raise self._not_our_file() from None
            fix = "delete it and restart the broker, and it is written anew"
            raise DriverError(f"{self._own_path()} is damaged ({error}); {fix}") from None

    def _not_our_file(self) -> DriverError:
        return DriverError(f"{self._own_path()} was not written by Bridgewright; give it another name")

    def _read_config(self) -> BrokerConfig | None:
        try:
            return self._config()
        except OSError as error:
            cause = f"{error.filename}: {error.strerror}" if error.filename else self._explain(error)
            raise DriverError(f"the broker's config cannot be read: {cause}") from None

    def _config_if_readable(self) -> BrokerConfig | None:
        with contextlib.suppress(DriverError):
            return self._read_config()
        return None

    def _access(self, broker: str, connections: Collection[Connection]) -> Access:
        access = self.access_to(broker)
        if access is None and any(connection.credentials for connection in connections):
            raise DriverError(f"this host was not given the credentials for {broker}")
        return access or Access()

    def _kept_logins(self, connections: Collection[Connection]) -> tuple[dict[str, Login], set[str]]:
        """The logins that stay as they are in our file because no credentials were given, and the peers in that file.

        A login is kept only for connections that have it already, so it cannot be sent to another address.
        """
        withheld = [connection for connection in connections if self.access_to(connection.peer) is None]
        text = self._own_text() if withheld else ""
        present, logins = self._read_back(text), read_logins(text)
        peers, digests = (
            {connection.peer for connection in present},
            {connection.name: connection.digest for connection in present},
        )
        new = {connection.peer for connection in withheld if digests.get(connection.name) != connection.digest}
        return {
            connection.peer: logins[connection.name] for connection in withheld if connection.peer not in new
        }, peers

    def _renewed(self, connections: Collection[Connection]) -> set[str]:
        """Those that are in our file with other settings."""
        digests = {connection.name: connection.digest for connection in connections}
        with contextlib.suppress(ConfigError):  # a damaged file is written anew
            present = read_connections(self._own_text() if connections else "", self._file_mode)
            return {before.name for before in present if digests.get(before.name, before.digest) != before.digest}
        return set()

    def _checked_files(
        self, connections: Collection[Connection], on_demand: Collection[str], config: BrokerConfig | None
    ) -> _Files:
        path = self._own_path()
        kept, former_peers = self._kept_logins(connections)
        peers = sorted({connection.peer for connection in connections} - kept.keys())
        access = {
            peer: self._access(peer, [connection for connection in connections if connection.peer == peer])
            for peer in peers
        }
        logins, pems = logins_in(path.parent, access)
        logins |= kept
        renewed = self._renewed(connections)
        text = broker_file(self.broker, connections, logins, probes=True, on_demand=on_demand, renewed=renewed)
        text = text if connections else ""
        present, own = dict(config.files) if config else {}, config and config.included_as(path)
        if not own:
            present |= self._our_directory()
        if OUR_MARK not in present.get(own or path, OUR_MARK):
            raise self._not_our_file()
        try:
            check_meaning(text, connections)
            self._check_no_other_file_of_ours(present, config)
            # The parser of 2.1 may refuse the config of a 2.0 broker, which is restarted and never reloaded.
            is_2_1 = all(
                connection.mode is Mode.RELOAD or connection.protocol is Protocol.V5_DURABLE
                for connection in connections
            )
            whole = config and config.including(path, text)
            self._check_loads(whole or BrokerConfig(path, text), whole.files if whole else (), syntax=is_2_1)
        except ConfigError as error:
            raise DriverError(
                f"{path} was left as it is, because the broker's config would not load: {error}"
            ) from None
        stale = [name for peer in sorted(former_peers - kept.keys()) for name in pem_names(peer).values()]
        return _Files(
            pems | {FILE_NAME: text} if connections else {},
            (FILE_NAME, *stale) if kept else (FILE_NAME, PEM_FILES),
            any(login.remote_password or login.bridge_cafile for login in logins.values()),
        )

    def _check_process(self, config: BrokerConfig | None, *, reloads: bool) -> None:
        """A broker that is only ever restarted needs no pid file, and no config that we can check."""
        try:
            running = self._is_running()
        except DriverError:
            if reloads:
                raise
            return
        if not running:
            raise DriverError(self._not_running)
        if reloads and not config:
            raise DriverError("its config cannot be checked before a reload; start Mosquitto with `-c FILE`")
        if reloads and config:
            self._check_reload(config)

    def _check_no_other_file_of_ours(self, files: Mapping[Path, str], config: BrokerConfig | None) -> None:
        path = self.include_dir and self.include_dir / FILE_NAME
        own = path, path and config and config.included_as(path)
        for other, content in files.items():
            if other not in own and re.search(f"^connection {ID_PREFIX}", content, re.MULTILINE):
                origin = "an earlier include_dir" if other.name == FILE_NAME else "`plan --out`"
                raise ConfigError(f"{other} holds bridges from {origin}, which would loop with these; remove it")

    def _check_loads(self, whole: BrokerConfig, on_disk: Collection[Path], *, syntax: bool) -> None:
        """A reload reads all of the broker's config, so a mistake in the operator's part ends the broker as well."""
        # `--test-config` opens no access file, and is given copies of the config files.
        config_files = [("config file", path) for path in on_disk if path.name != FILE_NAME]
        for what, path in [*whole.access_files(), *config_files]:
            if self._is_missing(path):
                raise ConfigError(f"its {what} {path} is missing, or the broker's user may not read it")
        # Messages are doubled between a write and its reload, so the reload does not parse the same text again.
        digest = hashlib.sha256(ascii(sorted(file for file in whole.files.items() if file[1])).encode()).digest()
        if syntax and digest not in self._parsed:
            self._check_syntax(whole)
            self._parsed.append(digest)

    @abstractmethod
    def _lock(self) -> bool:
        """As `Driver.lock`."""

    @abstractmethod
    def _unlock(self) -> None: ...

    @abstractmethod
    def _is_running(self) -> bool: ...

    @abstractmethod
    def _config(self) -> BrokerConfig | None:
        """The broker's whole config; None if no process names one. Raises OSError if a part cannot be read."""

    @abstractmethod
    def _read(self, path: Path) -> str: ...

    @abstractmethod
    def _is_missing(self, path: Path) -> bool:
        """Whether the broker would fail to open the file."""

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
    def _relay_configs(self, name: str | None = None) -> list[str]:
        """Of the relays that run: all, or that of one connection."""

    @abstractmethod
    def _take_killed(self) -> Collection[str]:
        """As `Review.killed`."""

    @abstractmethod
    def _check_relay(self, protocol: Protocol) -> None: ...

    @abstractmethod
    def _start_relay(self, connection: Connection, files: Callable[[Path, str], Mapping[str, str]]) -> None:
        """`files` gives what the relay's directory must hold, given its path and the user who runs the relay."""

    @abstractmethod
    def _stop_relay(self, connection: Connection) -> None: ...

    @abstractmethod
    def _shelve_relay(self, connection: Connection) -> None:
        """Has it save its queue and end, and stay so until it is started again."""

    @abstractmethod
    def _stop_unknown_relay(self, name: str) -> bool: ...
