"""Mosquitto processes on this host, found through pid files."""

import contextlib
import os
import pwd
import re
import subprocess
import time
from collections.abc import Callable
from itertools import islice, takewhile
from pathlib import Path

import psutil

from bridges.files import read_file
from bridges.mosquitto.handwritten.broker_config import config_named_by

_EXEC_SECONDS = 10  # a younger process may be a wrapper that is about to become Mosquitto
_LISTENING = "0A"  # the state of a socket, as /proc has it


def mosquitto_at(pid_file: Path) -> psutil.Process | None:
    """The Mosquitto that a pid file names. A stale file may name any process, and our signals would kill it.

    Raises OSError or psutil.AccessDenied if it cannot be told.
    """
    with contextlib.suppress(FileNotFoundError, ValueError, OverflowError, psutil.NoSuchProcess):
        process = psutil.Process(int(pid_file.read_text()))
        if is_mosquitto(process.cmdline()):
            return process
    return None


class MosquittoSearch:
    """Looks for a Mosquitto among all processes. It is repeated while a broker is down, so each is examined once."""

    def __init__(self, is_wanted: Callable[[psutil.Process], bool]) -> None:
        self._is_wanted = is_wanted
        self._others: set[int] = set()
        self._found: psutil.Process | None = None

    def find(self) -> psutil.Process | None:
        with contextlib.suppress(psutil.Error, OSError):
            if (found := self._found) and found.is_running() and self._matches(found):
                return found
        present = set(psutil.pids())
        self._others &= present
        for pid in present - self._others:
            with contextlib.suppress(psutil.Error, OSError):
                process = psutil.Process(pid)
                if self._matches(process):
                    self._found = process
                    return process
                if time.time() > process.create_time() + _EXEC_SECONDS:
                    self._others.add(pid)
        return None

    def _matches(self, process: psutil.Process) -> bool:
        return is_mosquitto(process.cmdline()) and self._is_wanted(process)


def config_path(process: psutil.Process) -> Path | None:
    """The config file on its command line. None for a process in a container, whose paths are not ours."""
    named = config_named_by(process.cmdline())
    # In a container it has a second process id, which anybody may read, unlike its namespaces.
    return (working_directory(process) / named).resolve() if named and len(_status(process, "NSpid")) < 2 else None


def _status(process: psutil.Process, key: str) -> list[str]:
    """The words of that line in /proc/PID/status."""
    found = re.search(f"^{key}:(.*)", read_file(Path(f"/proc/{process.pid}/status")), re.MULTILINE)
    return found[1].split() if found else []


def is_mosquitto(command: list[str]) -> bool:
    names = [Path(argument).name for argument in command]
    # An unpacked release runs through its own dynamic loader.
    programs = names[1:4] if names and names[0].startswith("ld-") else names[:1]
    return any(re.fullmatch(r"mosquitto(-[\d.]+)?", name) for name in programs)


def catches(process: psutil.Process, number: int) -> bool:
    """Whether it has a handler for the signal. Until a starting Mosquitto has, the signal would kill it."""
    return all(int(mask, 16) >> (number - 1) & 1 for mask in _status(process, "SigCgt"))


def may_read(process: psutil.Process, path: Path) -> bool:
    """Whether the path is a file that the process can open. True if that cannot be told."""
    user = process.uids().effective
    if user == os.geteuid():
        return os.access(path, os.R_OK) and path.is_file()
    if os.geteuid() == 0:
        # Root can read anything, so the question is asked as the broker's user and with its groups.
        with contextlib.suppress(PermissionError):
            return not subprocess.call(
                ["/bin/sh", "-c", 'test -f "$0" && test -r "$0"', path],
                user=user,
                group=process.gids().effective,
                extra_groups=list(map(int, _status(process, "Groups"))),
                env={},
                timeout=10,
            )
    with contextlib.suppress(PermissionError):
        return path.is_file()
    return True


def listening_ports(process: psutil.Process) -> set[int]:
    """Of its whole network namespace, which anybody may read, unlike its own sockets. Empty if that cannot be told."""
    ports: set[int] = set()
    for table in ("tcp", "tcp6"):
        with contextlib.suppress(OSError), Path(f"/proc/{process.pid}/net/{table}").open() as lines:
            # Listeners come first, after the heading. A busy host has tens of thousands of other sockets.
            rows = takewhile(lambda row: row[3] == _LISTENING, map(str.split, islice(lines, 1, None)))
            ports.update(int(row[1].rpartition(":")[2], 16) for row in rows)
    return ports


def working_directory(process: psutil.Process) -> Path:
    with contextlib.suppress(psutil.AccessDenied):  # as for a broker that has dropped root
        return Path(process.cwd())
    return Path("/")


def user_name() -> str:
    """Mosquitto started by root turns into the user `mosquitto`, who could not write to the relay's directory."""
    try:
        return pwd.getpwuid(os.getuid()).pw_name
    except KeyError:
        return "nobody"
