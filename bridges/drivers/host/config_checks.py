"""Checks of a broker's whole config. A reload reads all of it, so an operator's mistake ends the broker too."""

import contextlib
import hashlib
import re
from collections import deque
from collections.abc import Collection, Mapping
from pathlib import Path

from bridges.connection import ID_PREFIX
from bridges.drivers import DriverError
from bridges.drivers.host import FILE_NAME, Host
from bridges.mosquitto.check import reload_fault
from bridges.mosquitto.generated.readback import ConfigError
from bridges.mosquitto.handwritten.broker_config import BrokerConfig


class ConfigChecks:
    def __init__(self, host: Host, include_dir: Path | None) -> None:
        self._host, self._our_path = host, include_dir and include_dir / FILE_NAME
        self._parsed: deque[bytes] = deque(maxlen=8)  # digests of the latest configs whose syntax was right

    def read(self) -> BrokerConfig | None:
        try:
            return self._host.config()
        except OSError as error:
            cause = f"{error.filename}: {error.strerror}" if error.filename else self._host.explain(error)
            raise DriverError(f"the broker's config cannot be read: {cause}") from None

    def read_if_possible(self) -> BrokerConfig | None:
        with contextlib.suppress(DriverError):
            return self.read()
        return None

    def check_on_disk(self, config: BrokerConfig) -> None:
        """Raises DriverError if the running broker could not load it."""
        try:
            self.check_no_other_file_of_ours(config.files, config)
            self.check_loads(config, config.files, syntax=True)
        except ConfigError as error:
            raise DriverError(f"it was not reloaded, because its config would not load: {error}") from None

    def check_reloadable(self, config: BrokerConfig | None) -> None:
        """Raises DriverError if the broker does not run, or a reload would go wrong although the syntax is right."""
        if not self._host.is_running():
            raise DriverError(self._host.not_running)
        if not config:
            raise DriverError("its config cannot be checked before a reload; start Mosquitto with `-c FILE`")
        if fault := reload_fault(config, self._host.read, self._host.open_ports()):
            raise DriverError(f"it is not reloaded, because its config would not load: {fault}")

    def check_restartable(self) -> None:
        """Raises DriverError only if the broker is known not to run, for a restart needs no pid file."""
        try:
            is_running = self._host.is_running()
        except DriverError:
            return
        if not is_running:
            raise DriverError(self._host.not_running)

    def check_no_other_file_of_ours(self, files: Mapping[Path, str], config: BrokerConfig | None) -> None:
        own = self._our_path, self._our_path and config and config.included_as(self._our_path)
        for other, content in files.items():
            if other not in own and re.search(f"^connection {ID_PREFIX}", content, re.MULTILINE):
                origin = "an earlier include_dir" if other.name == FILE_NAME else "`plan --out`"
                raise ConfigError(f"{other} holds bridges from {origin}, which would loop with these; remove it")

    def check_loads(self, whole: BrokerConfig, on_disk: Collection[Path], *, syntax: bool) -> None:
        # `--test-config` opens no access file, and is given copies of the config files.
        config_files = [("config file", path) for path in on_disk if path.name != FILE_NAME]
        for what, path in [*whole.access_files(), *config_files]:
            if self._host.is_missing(path):
                raise ConfigError(f"its {what} {path} is missing, or the broker's user may not read it")
        # Messages are doubled between a write and its reload, so the reload does not parse the same text again.
        digest = hashlib.sha256(ascii(sorted(file for file in whole.files.items() if file[1])).encode()).digest()
        if syntax and digest not in self._parsed:
            self._host.check_syntax(whole)
            self._parsed.append(digest)
