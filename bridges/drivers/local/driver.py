"""The driver for a broker on this host."""

import contextlib
import os
import pwd
import signal
import subprocess
import tempfile
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path

import psutil

from bridges.address import Address
from bridges.connection import Mode
from bridges.drivers import AccessTo, DriverError
from bridges.drivers.host import FILE_NAME, Host
from bridges.drivers.host.driver import HostDriver
from bridges.drivers.local import apparmor
from bridges.drivers.local.output import FileOutput, JournalOutput
from bridges.drivers.local.processes import (
    MosquittoSearch,
    catches,
    config_path,
    listening_ports,
    may_read,
    mosquitto_at,
    user_name,
    working_directory,
)
from bridges.drivers.local.relays import LocalRelays
from bridges.drivers.lock import HostLock
from bridges.files import read_directory, read_file, write_atomically
from bridges.mosquitto import binary
from bridges.mosquitto.check import SyntaxTrial
from bridges.mosquitto.handwritten.broker_config import BrokerConfig
from bridges.mosquitto.version import V2_1

_RESTART_SECONDS = 60


@dataclass(frozen=True)
class LocalPaths:
    relay_dir: Path
    include_dir: Path | None = None
    pid_file: Path | None = None
    stdout: Path | None = None
    mosquitto: Path | None = None
    restart_command: tuple[str, ...] = ()
    config: Path | None = None  # in place of `pid_file`: the broker is the Mosquitto that was started with this file


class LocalDriver(HostDriver):
    _relays: LocalRelays

    def __init__(
        self, broker: str, address: Address, access_to: AccessTo, paths: LocalPaths, mode: Mode | None = None
    ) -> None:
        relays = LocalRelays(paths.relay_dir, broker, address, paths.mosquitto)
        super().__init__(broker, address, access_to, LocalHost(address, paths), relays, paths.include_dir, mode)

    async def revive_relays(self) -> list[str]:
        """Starts each relay again that has ended without being stopped, as at a reboot. Returns their names."""
        return await self._do(self._relays.revive)


class LocalHost(Host):
    expected_errors = (psutil.Error, subprocess.SubprocessError)

    def __init__(self, address: Address, paths: LocalPaths) -> None:
        self._paths, self._host_lock = paths, HostLock(address, paths.include_dir)
        self.not_running = f"{paths.pid_file} names no running Mosquitto; set the same pid_file in its config"
        self._search = MosquittoSearch(self._includes_our_directory)
        if paths.config:
            self.not_running = f"no Mosquitto runs with `-c {paths.config}`"
        self._by_config = MosquittoSearch(lambda process: config_path(process) == (paths.config or Path()).resolve())
        self._output: FileOutput | JournalOutput | None = None

    def lock(self) -> bool:
        self._host_lock.acquire()
        return True

    def unlock(self) -> None:
        self._host_lock.release()

    def explain(self, error: Exception) -> str:
        if isinstance(error, PermissionError) and error.filename:
            return f"{error.filename} is closed to the user {user_name()}; grant access, or run as the broker's user"
        denied = isinstance(error, psutil.AccessDenied)
        return "this user may not signal the broker; run as the broker's user" if denied else str(error)

    def check_writable(self, directory: Path) -> None:
        if not os.access(directory, os.W_OK | os.X_OK):
            raise DriverError(
                f"the user {user_name()} cannot write to {directory}; grant that, or set `mode: relay` in its `apply`"
            )

    def _process(self) -> psutil.Process | None:
        if self._paths.config:
            return self._by_config.find()
        if self._paths.pid_file is None:
            raise DriverError("apply.pid_file is not set")
        return mosquitto_at(self._paths.pid_file)

    def is_running(self) -> bool:
        if self._process():
            return True
        # A broker that is taken for dead is taken to have no bridges, so a wrong pid file must not be the only sign.
        if self._paths.include_dir and self._search.find():
            raise DriverError(self.not_running)
        return False

    def _includes_our_directory(self, process: psutil.Process) -> bool:
        config, directory = _config_of(process), self._paths.include_dir
        return bool(config and directory and config.included_as(directory / FILE_NAME))

    def config(self) -> BrokerConfig | None:
        with contextlib.suppress(psutil.NoSuchProcess):
            if (self._paths.pid_file or self._paths.config) and (process := self._process()):
                return _config_of(process)
        return None

    def open_ports(self) -> Collection[int]:
        return listening_ports(process) if (process := self._process()) else ()

    def read(self, path: Path) -> str:
        return read_file(path)

    def is_missing(self, path: Path) -> bool:
        process = self._process()
        return process is not None and not may_read(process, path)

    def read_directory(self, directory: Path) -> Mapping[Path, str]:
        return read_directory(directory)

    def replace(self, directory: Path, files: Mapping[str, str], ours: Collection[str], *, private: bool) -> None:
        owner = self._brokers_user(directory) if private and os.geteuid() == 0 else None
        for name, text in files.items():
            write_atomically(directory / name, text, 0o600 if private else 0o644, owner=owner)
        for path in [path for pattern in ours for path in directory.glob(pattern) if path.name not in files]:
            path.unlink(missing_ok=True)

    def _brokers_user(self, directory: Path) -> int:
        """The user who must be able to read our files. A broker that starts as root drops root before it reloads."""
        if process := self._process():
            return process.uids().effective
        with contextlib.suppress(KeyError):
            return directory.stat().st_uid or pwd.getpwnam("mosquitto").pw_uid
        return 0

    def check_syntax(self, config: BrokerConfig) -> None:
        if checker := binary.program(V2_1, self._paths.mosquitto):
            with tempfile.TemporaryDirectory(prefix=apparmor.CHECK_PREFIX) as scratch:
                trial = SyntaxTrial(config, Path(scratch))
                trial.write()
                result = subprocess.run(
                    [checker, *trial.arguments], cwd=scratch, capture_output=True, timeout=30, check=False
                )
            if b"Unable to open config file" in result.stdout + result.stderr:
                places = f"{Path(scratch).parent}/{apparmor.CHECK_PREFIX}*"
                raise DriverError(f"{checker} may not read a copy of the config in {places}{apparmor.hint(places)}")
            trial.judge(result.returncode, result.stdout + result.stderr)

    def signal(self, name: str) -> None:
        if not (process := self._process()):
            raise DriverError(self.not_running)
        if not catches(process, number := signal.Signals[f"SIG{name}"]):
            raise DriverError("it is still starting, so it was not signalled")
        process.send_signal(number)

    def restart(self) -> None:
        if not self._paths.restart_command:
            raise DriverError("apply.restart_command is not set")
        # No pipes: a broker that the command starts would inherit them, and outlive their reader.
        subprocess.run(
            self._paths.restart_command,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            timeout=_RESTART_SECONDS,
            start_new_session=True,
            check=True,
        )

    def follow_output(self) -> bool:
        if self._paths.stdout:
            self._output = FileOutput(self._paths.stdout)
        else:
            process = self._process() if self._paths.pid_file or self._paths.config else None
            self._output = JournalOutput.of(process) if process else None
        return self._output is not None

    def new_output(self) -> bytes:
        return self._output.read() if self._output else b""


def _config_of(process: psutil.Process) -> BrokerConfig | None:
    return BrokerConfig.of_command(process.cmdline(), working_directory(process), read_file, read_directory)
