"""Our file in a broker's `include_dir`, with the bridges that run inside that broker."""

import contextlib
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from bridges.connection import Connection, Mode, Protocol
from bridges.drivers import AccessTo, DriverError, needed_access
from bridges.drivers.host import FILE_NAME, Host
from bridges.drivers.host.config_checks import ConfigChecks
from bridges.mosquitto.check import check_meaning
from bridges.mosquitto.generated.config import OUR_MARK, broker_file
from bridges.mosquitto.generated.logins import PEM_FILES, Login, logins_in, pem_names
from bridges.mosquitto.generated.readback import ConfigError, read_connections, read_logins
from bridges.mosquitto.handwritten.broker_config import BrokerConfig


class _Files(NamedTuple):
    """What `include_dir` is to hold."""

    texts: dict[str, str]  # by name; our file comes last, after those that it names
    ours: tuple[str, ...]  # patterns of the files to remove, unless they are in `texts`
    private: bool


@dataclass
class BridgeFile:
    broker: str
    include_dir: Path | None
    mode: Mode  # of the connections in it
    access_to: AccessTo
    host: Host
    checks: ConfigChecks

    @property
    def path(self) -> Path:
        if self.include_dir is None:
            raise DriverError("apply.include_dir is not set")
        return self.include_dir / FILE_NAME

    def directory(self) -> Mapping[Path, str]:
        """The files in `include_dir`."""
        try:
            return self.host.read_directory(self.include_dir) if self.include_dir else {}
        except (FileNotFoundError, NotADirectoryError, PermissionError) as error:
            # Relays need no directory, so one that is missing or closed to us must not stop them.
            if self.mode is not Mode.RESTART and error.filename == str(self.include_dir):
                return {}
            raise

    def text(self) -> str:
        return next((text for path, text in self.directory().items() if path.name == FILE_NAME), "")

    def connections(self, text: str) -> list[Connection]:
        try:
            return read_connections(text, self.mode)
        except ConfigError as error:
            if OUR_MARK not in text:
                raise self._not_our_file() from None
            fix = "delete it and restart the broker, and it is written anew"
            raise DriverError(f"{self.path} is damaged ({error}); {fix}") from None

    def check(self, connections: Collection[Connection]) -> None:
        """Raises if these could not be written, or the broker could not load them."""
        if not connections:
            if self.text():
                self._checked_files((), (), self.checks.read_if_possible())
            return
        path, config = self.path, self.checks.read()
        self.host.check_writable(path.parent)
        self._checked_files(connections, (), config)
        if any(connection.mode is Mode.RELOAD for connection in connections):
            self.host.check_signals()
            self.checks.check_reloadable(config)
        else:
            self.checks.check_restartable()
        if config and not config.included_as(path):
            raise DriverError(f"{config.path} lacks the line `include_dir {path.parent}`")

    def write(self, connections: Collection[Connection], on_demand: Collection[str]) -> None:
        config = self.checks.read() if connections else self.checks.read_if_possible()
        texts, ours, private = self._checked_files(connections, on_demand, config)
        if texts:
            self.host.check_writable(self.path.parent)
        self.host.replace(self.path.parent, texts, ours, private=private)

    def _checked_files(
        self, connections: Collection[Connection], on_demand: Collection[str], config: BrokerConfig | None
    ) -> _Files:
        kept, former_peers = self._kept_logins(connections)
        access = {
            connection.peer: needed_access(self.access_to, connection.peer, connection)
            for connection in sorted(connections, key=lambda connection: connection.peer)
            if connection.peer not in kept
        }
        logins, pems = logins_in(self.path.parent, access)
        logins |= kept
        renewed = self._renewed(connections)
        text = broker_file(self.broker, connections, logins, probes=True, on_demand=on_demand, renewed=renewed)
        self._check_text(text if connections else "", connections, config)
        stale = [name for peer in sorted(former_peers - kept.keys()) for name in pem_names(peer).values()]
        return _Files(
            pems | {FILE_NAME: text} if connections else {},
            (FILE_NAME, *stale) if kept else (FILE_NAME, PEM_FILES),
            any(login.remote_password or login.bridge_cafile for login in logins.values()),
        )

    def _check_text(self, text: str, connections: Collection[Connection], config: BrokerConfig | None) -> None:
        path = self.path
        present, own = dict(config.files) if config else {}, config and config.included_as(path)
        if not own:
            present |= self.directory()
        if OUR_MARK not in present.get(own or path, OUR_MARK):
            raise self._not_our_file()
        # The parser of 2.1 may refuse the config of a 2.0 broker, which is restarted and never reloaded.
        is_2_1 = all(
            connection.mode is Mode.RELOAD or connection.protocol is Protocol.V5_DURABLE for connection in connections
        )
        try:
            check_meaning(text, connections)
            self.checks.check_no_other_file_of_ours(present, config)
            whole = config and config.including(path, text)
            self.checks.check_loads(whole or BrokerConfig(path, text), whole.files if whole else (), syntax=is_2_1)
        except ConfigError as error:
            raise DriverError(
                f"{path} was left as it is, because the broker's config would not load: {error}"
            ) from None

    def _kept_logins(self, connections: Collection[Connection]) -> tuple[dict[str, Login], set[str]]:
        """The logins that stay as they are in our file because no credentials were given, and the peers in that file.

        A login is kept only for connections that have it already, so it cannot be sent to another address.
        """
        withheld = [connection for connection in connections if self.access_to(connection.peer) is None]
        text = self.text() if withheld else ""
        present, logins = self.connections(text), read_logins(text)
        digests = {connection.name: connection.digest for connection in present}
        new = {connection.peer for connection in withheld if digests.get(connection.name) != connection.digest}
        kept = {connection.peer: logins[connection.name] for connection in withheld if connection.peer not in new}
        return kept, {connection.peer for connection in present}

    def _renewed(self, connections: Collection[Connection]) -> set[str]:
        """Those that are in our file with other settings. A fence is not needed before the broker's next start."""

        def settings(connections: Collection[Connection]) -> dict[str, str]:
            return {one.name: (replace(one, fence=()) if one.fence else one).digest for one in connections}

        digests = settings(connections)
        with contextlib.suppress(ConfigError):  # a damaged file is written anew
            present = settings(read_connections(self.text() if connections else "", self.mode))
            return {name for name, before in present.items() if digests.get(name, before) != before}
        return set()

    def _not_our_file(self) -> DriverError:
        return DriverError(f"{self.path} was not written by Bridgewright; give it another name")
