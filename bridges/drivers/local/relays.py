"""Relay processes on this host. They outlive the daemon and its state, so they are found among the processes."""

import contextlib
import os
import re
import shutil
import signal
import subprocess
import threading
import time
from dataclasses import dataclass, field
from pathlib import Path

import psutil

from bridges.address import Address
from bridges.connection import ID_PREFIX, Connection, Mode, Protocol
from bridges.drivers import DriverError
from bridges.drivers.host import RELAY_FILE_NAME, RELAY_QUEUE_NAME, RELAY_SAVE_SECONDS, RelayFiles, Relays
from bridges.drivers.local.processes import catches, user_name
from bridges.drivers.local.relay_trial import try_relay
from bridges.drivers.lock import aliases
from bridges.files import read_file, remove_durably, write_atomically
from bridges.mosquitto import binary
from bridges.mosquitto.generated.readback import ConfigError, read_connections, read_near_bridge
from bridges.mosquitto.version import V2_0, V2_1

_CONFIG, _PID, _LOG = RELAY_FILE_NAME, "relay.pid", "relay.log"
_SOCKET = "relay.sock"  # which it deletes as it ends in order
_ENABLED = "enabled"  # a file that is there from a relay's start until it is stopped on purpose
_CREATED = "created"  # a file that has the time of its first start
_COMMAND = re.compile(rf"\0-c\0(?:.*\0)?(?P<home>[^\0]*/[^\0/]+-[0-9a-f]{{12}})/{re.escape(_CONFIG)}\0\Z", re.DOTALL)
_EXEC_MILLISECONDS = 500
_FORKED_ONLY, _KERNEL_THREAD = 0x40, 0x200000  # flags in /proc/PID/stat


@dataclass(frozen=True)
class _Relay:
    process: psutil.Process
    home: Path
    config: str | None = field(repr=False)  # None if it cannot be read
    name: str | None  # of its connection
    owner_address: Address | None

    def is_alive(self) -> bool:
        with contextlib.suppress(psutil.NoSuchProcess):
            # Its main thread can be a zombie while one that looked up a name still holds the sockets.
            has_ended = self.process.status() == psutil.STATUS_ZOMBIE and self.process.num_threads() == 1
            return self.process.is_running() and not has_ended
        return False

    def end(self, seconds: float) -> None:
        """It has that long to save its queue, and is then killed."""
        deadline = time.monotonic() + seconds
        try:
            while self.is_alive():
                # Repeated, because Mosquitto 2.0 misses a signal that comes just before its main loop begins.
                self.process.send_signal(signal.SIGTERM if time.monotonic() < deadline else signal.SIGKILL)
                time.sleep(0.005)
        except psutil.NoSuchProcess:
            pass
        except psutil.AccessDenied:
            raise DriverError(
                f"another user runs the relay {self.name}; end it with `kill {self.process.pid}`"
            ) from None


class _ProcessTable:
    """The relays of all brokers on this host. Each process is read once, so a scan costs one listing of /proc."""

    def __init__(self) -> None:
        self._mutex = threading.Lock()
        self._known: dict[tuple[str, int], _Relay | None] = {}  # by pid and inode, which a reused pid does not keep

    def relays(self) -> list[_Relay]:
        with self._mutex, os.scandir("/proc") as entries:
            present = {(entry.name, entry.inode()) for entry in entries if entry.name.isdecimal()}
            for key in self._known.keys() - present:
                del self._known[key]
            found = list(filter(None, self._known.values()))
            for key in present - self._known.keys():
                with contextlib.suppress(OSError, psutil.Error):  # it has ended
                    relay, is_final = _inspect(int(key[0]))
                    if relay:
                        found.append(relay)
                    if is_final:
                        self._known[key] = relay
            return found


def _inspect(pid: int) -> tuple[_Relay | None, bool]:
    """The relay that the process is, if any, and whether a later look would find the same."""
    proc = Path(f"/proc/{pid}")
    for _ in range(_EXEC_MILLISECONDS):
        state, _parent, _group, session, _, _, flags, *_ = (proc / "stat").read_bytes().rpartition(b")")[2].split()
        if int(flags) & _KERNEL_THREAD or state == b"Z":
            return None, True
        if int(flags) & _FORKED_ONLY:
            return None, False
        if command := os.fsdecode((proc / "cmdline").read_bytes()):
            break
        time.sleep(0.001)  # while a process replaces its program, its command line is empty
    # A relay leads its own session, unlike an editor that has its config open.
    if int(session) != pid or not (found := _COMMAND.search(command)):
        return None, True
    with contextlib.suppress(PermissionError):
        if (proc / "ns/net").readlink() != Path("/proc/self/ns/net").readlink():
            return None, True  # in another network namespace, the same address is another broker
    config = None
    # A relay of generation 0 or 1 may have no standard input.
    for source in (proc / "fd/0", proc / "cwd" / _CONFIG):
        with contextlib.suppress(OSError):
            if config is None and source.is_file():
                config = read_file(source)
    name, address = read_near_bridge(config or "") or (None, None)
    return _Relay(psutil.Process(pid), Path(found["home"]), config, name, address), name is not None


_PROCESSES = _ProcessTable()


class LocalRelays(Relays):
    """The relays of one broker, whichever directory they were started from."""

    def __init__(self, directory: Path, broker: str, address: Address, mosquitto: Path | None) -> None:
        self._directory, self._broker, self._address = directory.absolute(), broker, address
        self._mosquitto = mosquitto
        self._children: dict[str, subprocess.Popen[bytes]] = {}
        self._killed: set[str] = set()  # those that were found at their start to have ended without saving

    def configs(self, name: str | None = None) -> list[str]:
        configs = set()
        for relay in self._named(name) if name else _PROCESSES.relays():
            if relay.config is not None and self._is_ours(relay) and relay.is_alive():
                try:
                    if not read_connections(relay.config, Mode.RELAY):
                        raise ConfigError("it holds no connection")
                except ConfigError as error:
                    fix = f"end that relay with `kill {relay.process.pid}`"
                    raise DriverError(f"{relay.home / _CONFIG} is damaged ({error}); {fix}") from None
                configs.add(relay.config)
        return sorted(configs)

    def take_killed(self) -> list[str]:
        return [self._killed.pop() for _ in range(len(self._killed))]

    def check(self, protocol: Protocol) -> None:
        self._program(protocol)
        nearest = next(path for path in (self._directory, *self._directory.parents) if path.exists())
        if not os.access(nearest, os.W_OK | os.X_OK):
            raise DriverError(f"relays need a directory, and this user cannot write to {nearest}")

    def try_one(self, protocol: Protocol) -> None:
        self.check(protocol)
        try_relay(self._program(protocol), self._directory)

    def _program(self, protocol: Protocol) -> Path:
        least = V2_1 if protocol is Protocol.V5_DURABLE else V2_0
        if program := binary.program(least, self._mosquitto):
            return program
        raise DriverError(
            f"a relay needs the mosquitto program, {least} or later; put it on PATH, or set apply.mosquitto"
        )

    def start(self, connection: Connection, files: RelayFiles) -> None:
        mosquitto = self._program(connection.protocol)
        if self._named(connection.name):
            return
        home = self._directory / _home_name(connection.name)
        contents = files(home, user_name())
        home.mkdir(mode=0o700, parents=True, exist_ok=True)
        with contextlib.suppress(FileExistsError):
            (home / _CREATED).touch(0o600, exist_ok=False)
        for name, text in {**contents, _ENABLED: ""}.items():
            write_atomically(home / name, text, 0o600)
        self._launch(connection.name, home, mosquitto)

    def revive(self) -> list[str]:
        """One that cannot be started is disabled. The daemon is told that it is gone, so it must not come back."""
        running, revived = {relay.home for relay in _PROCESSES.relays() if relay.is_alive()}, []
        for home in sorted({path.parent for path in self._directory.glob(f"*/{_ENABLED}")} - running):
            try:
                (connection,) = read_connections(read_file(home / _CONFIG), Mode.RELAY)
                self._launch(connection.name, home, self._program(connection.protocol))
                revived.append(connection.name)
            except (OSError, ValueError, DriverError):
                remove_durably(home / _ENABLED)
        return revived

    def _launch(self, name: str, home: Path, mosquitto: Path) -> None:
        # The shell records its pid and then becomes the relay, so no crash of ours leaves one unrecorded.
        command = ["sh", "-c", f'echo $$ >{_PID} && exec "$0" -c "$1"', str(mosquitto), str(home / _CONFIG)]
        (home / _PID).unlink(missing_ok=True)
        with contextlib.suppress(FileNotFoundError):
            (home / _SOCKET).unlink()
            self._killed.add(name)
        # As its standard input, the config can still be read after the directory has been deleted.
        with (home / _LOG).open("wb") as log, (home / _CONFIG).open("rb") as config:
            child = subprocess.Popen(
                command,
                cwd=home,
                env={"PATH": os.environ.get("PATH", os.defpath)},
                stdin=config,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        self._children[name] = child
        while child.poll() is None and not (home / _PID).exists():
            time.sleep(0.002)
        if child.poll() is not None:
            raise OSError(f"the relay exited at once; see {home / _LOG}")

    def stop(self, name: str) -> bool:
        was_running = bool(self._named(name))
        for home in self._end(name, 0):  # its queue is not wanted, and messages are doubled until it is gone
            shutil.rmtree(home, ignore_errors=True)
        return was_running

    def shelve(self, name: str) -> None:
        """Ends the relay, and leaves its queue where the next start looks for it."""
        own = self._directory / _home_name(name)
        for home in self._end(name, RELAY_SAVE_SECONDS):
            if (home / RELAY_QUEUE_NAME).exists() and not (own.exists() and own.samefile(home)):
                own.mkdir(mode=0o700, parents=True, exist_ok=True)
                shutil.move(home / RELAY_QUEUE_NAME, own / RELAY_QUEUE_NAME)
                shutil.rmtree(home, ignore_errors=True)

    def database(self, name: str) -> tuple[bytes, float]:
        with contextlib.suppress(psutil.Error):
            for relay in (relay for relay in self._named(name) if catches(relay.process, signal.SIGUSR1)):
                path, deadline = relay.home / RELAY_QUEUE_NAME, time.monotonic() + RELAY_SAVE_SECONDS
                before = _edition(path)
                while relay.is_alive() and time.monotonic() < deadline:
                    relay.process.send_signal(signal.SIGUSR1)  # repeated, because one during a save is lost
                    time.sleep(0.02)
                    if _edition(path) != before:
                        # An earlier release left no such file.
                        oldest = relay.home / (_CREATED if (relay.home / _CREATED).exists() else _CONFIG)
                        return path.read_bytes(), time.time() - oldest.stat().st_mtime
        raise DriverError(f"the relay {name} did not save its database")

    def _end(self, name: str, seconds: float) -> set[Path]:
        """Ends the relay for good, and returns its directories."""
        relays, own = self._named(name), self._directory / _home_name(name)
        homes = {relay.home for relay in relays} | ({own} if own.parent == self._directory else set())
        # Under an agent whose broker was renamed, a relay with the other name may have the same directory.
        homes -= {other.home for other in _PROCESSES.relays() if other not in relays and other.is_alive()}
        for relay in relays:
            relay.end(seconds)
        if child := self._children.pop(name, None):
            child.kill()
            child.wait()
        for home in homes:
            remove_durably(home / _ENABLED)  # before we say that it is gone, or a reboot could bring it back
        return homes

    def _named(self, name: str) -> list[_Relay]:
        home_name = _home_name(name)
        alike = [relay for relay in _PROCESSES.relays() if relay.home.name == home_name and relay.is_alive()]
        return [relay for relay in alike if self._runs(relay, name)]

    def _runs(self, relay: _Relay, name: str) -> bool:
        if relay.name:
            return relay.name == name and self._is_ours(relay)
        # Its config cannot be read, as if another user runs it. So only its path names its owner.
        return relay.home.parent == self._directory or relay.home.parent.name == name.split(":")[1]

    def _is_ours(self, relay: _Relay) -> bool:
        """One in our own directory and under our own name stays ours when the broker's address changes."""
        if relay.owner_address and self._is_our_address(relay.owner_address):
            return True
        has_our_name = relay.name is None or relay.name.startswith(f"{ID_PREFIX}{self._broker}:")
        return has_our_name and relay.home.parent == self._directory

    def _is_our_address(self, address: Address) -> bool:
        if address.port != self._address.port:
            return False
        return address == self._address or not aliases(address).isdisjoint(aliases(self._address))


def _edition(path: Path) -> int | None:
    return path.stat().st_mtime_ns if path.exists() else None


def _home_name(name: str) -> str:
    return name.split(":", 2)[2].replace(":", "-")
