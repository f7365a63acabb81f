"""Mosquitto processes on this host, found through pid files."""

import contextlib
import os
import re
import subprocess
from pathlib import Path

import psutil


def mosquitto_at(pid_file: Path) -> psutil.Process | None:
    """The Mosquitto that a pid file names. A stale file may name any process, and our signals would kill it.

    Raises OSError or psutil.AccessDenied if it cannot be told.
    """
    with contextlib.suppress(FileNotFoundError, ValueError, OverflowError, psutil.NoSuchProcess):
        process = psutil.Process(int(pid_file.read_text()))
        if _is_mosquitto(process.cmdline()):
            return process
    return None


def _is_mosquitto(command: list[str]) -> bool:
    names = [Path(argument).name for argument in command]
    # An unpacked release runs through its own dynamic loader.
    programs = names[1:4] if names and names[0].startswith("ld-") else names[:1]
    return any(re.fullmatch(r"mosquitto(-[\d.]+)?", name) for name in programs)


def may_read(process: psutil.Process, path: Path) -> bool:
    """Whether the path is a file that the process can open. True if that cannot be told."""
    user = process.uids().effective
    if user == os.geteuid():
        return os.access(path, os.R_OK) and path.is_file()
    if os.geteuid() == 0:
        # Root can read anything, so the question is asked as the broker's user and with its groups.
        groups = re.findall(rb"^Groups:(.*)", Path(f"/proc/{process.pid}/status").read_bytes(), re.MULTILINE)[0]
        with contextlib.suppress(PermissionError):
            return not subprocess.call(
                ["/bin/sh", "-c", 'test -f "$0" && test -r "$0"', path],
                user=user,
                group=process.gids().effective,
                extra_groups=list(map(int, groups.split())),
                env={},
                timeout=10,
            )
    with contextlib.suppress(PermissionError):
        return path.is_file()
    return True


def working_directory(process: psutil.Process) -> Path:
    with contextlib.suppress(psutil.AccessDenied):  # as for a broker that has dropped root
        return Path(process.cwd())
    return Path("/")
