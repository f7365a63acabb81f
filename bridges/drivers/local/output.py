"""Following the standard output of a broker on this host, in a file or in systemd's journal."""

import contextlib
import json
import shutil
import subprocess
from collections.abc import Generator
from pathlib import Path
from typing import Any

import psutil

_PIECE_BYTES = 2**20
_LINE_MAX = 48 * 1024  # journald's default, at which it splits a line
_MOST_SPACES = 64


class FileOutput:
    def __init__(self, path: Path) -> None:
        self._path, self._read_until = path, path.stat().st_size

    def read(self) -> bytes:
        with self._path.open("rb") as output:
            output.seek(self._read_until)
            piece = output.read(_PIECE_BYTES)
        self._read_until += len(piece)
        return piece


class JournalOutput:
    """The journal keeps a line's indentation, which the dump depends on, but drops the spaces at its end."""

    def __init__(self, pid: int, cursor: str) -> None:
        self._pid, self._cursor = pid, cursor

    @classmethod
    def of(cls, broker: psutil.Process) -> "JournalOutput | None":
        """None unless its output is likely to go there. A dump into a pipe that nobody reads would block the broker."""
        if not shutil.which("journalctl") or not (latest := list(_entries("--lines=1"))):
            return None
        is_service = broker.ppid() == 1 and ".service\n" in Path(f"/proc/{broker.pid}/cgroup").read_text()
        if is_service or list(_entries("--lines=1", "--boot", *_output_of(broker.pid))):
            return cls(broker.pid, latest[0]["__CURSOR"])
        return None

    def read(self) -> bytes:
        piece = bytearray()
        with contextlib.closing(_entries(f"--after-cursor={self._cursor}", *_output_of(self._pid))) as entries:
            for entry in entries:
                piece += _line(entry)
                self._cursor = entry["__CURSOR"]
                if len(piece) >= _PIECE_BYTES:
                    break
        return bytes(piece)


def _output_of(pid: int) -> tuple[str, ...]:
    return f"_PID={pid}", "_TRANSPORT=stdout"


def _entries(*selection: str) -> Generator[dict[str, Any]]:
    """There are none if this user may not read the journal."""
    command = ["journalctl", "--system", "--quiet", "--all", "--output=json", "--output-fields=MESSAGE,_LINE_BREAK"]
    with subprocess.Popen([*command, *selection], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        try:
            yield from map(json.loads, process.stdout or ())
        finally:
            process.kill()


def _line(entry: dict[str, Any]) -> bytes:
    message = entry.get("MESSAGE") or ""
    text = message.encode() if isinstance(message, str) else bytes(message)  # a list of numbers, unless it is printable
    if entry.get("_LINE_BREAK") != "line-max":
        return text + b"\n"
    # The line goes on in the next entry. If this part ended in spaces, its length shows how many.
    return text.ljust(_LINE_MAX) if len(text) > _LINE_MAX - _MOST_SPACES else text
