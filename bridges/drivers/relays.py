"""Relay processes on this host. They outlive the daemon, so all that is known of one is in its directory."""

import contextlib
import os
import pwd
import shutil
import subprocess
import time
from collections.abc import Callable, Mapping
from pathlib import Path

import psutil

from bridges.connection import Connection
from bridges.drivers.host import RELAY_FILE_NAME
from bridges.files import write_atomically

_CONFIG, _PID, _LOG = RELAY_FILE_NAME, "relay.pid", "relay.log"
_EXEC_MILLISECONDS = 500


class Relays:
    def __init__(self, directory: Path) -> None:
        self._directory = directory
        self._children: dict[str, subprocess.Popen[bytes]] = {}

    def configs(self) -> list[str]:
        return [
            each.read_text("utf-8")
            for each in sorted(self._directory.glob(f"*/{_CONFIG}"))
            if relay_process(each.parent)
        ]

    def start(self, connection: Connection, files: Callable[[Path, str], Mapping[str, str]], mosquitto: Path) -> None:
        home = self._home(connection)
        if relay_process(home):
            return
        contents = files(home, user_name())
        home.mkdir(mode=0o700, parents=True, exist_ok=True)
        for name, text in contents.items():
            # A relay does not outlast a reboot, so neither need its files.
            write_atomically(home / name, text, 0o600, durable=False)
        # The shell records its pid and then becomes the relay, so no crash of ours leaves one unrecorded.
        command = ["sh", "-c", f'echo $$ >{_PID} && exec "$0" -c "$1"', str(mosquitto), str(home / _CONFIG)]
        with (home / _LOG).open("wb") as log:
            child = subprocess.Popen(
                command,
                cwd=home,
                env={"PATH": os.environ.get("PATH", os.defpath)},
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        self._children[connection.name] = child
        while child.poll() is None and not relay_process(home):
            time.sleep(0.002)
        if child.poll() is not None:
            raise OSError(f"the relay exited at once; see {home / _LOG}")

    def stop(self, connection: Connection) -> None:
        home = self._home(connection)
        if process := relay_process(home):
            with contextlib.suppress(psutil.NoSuchProcess):
                process.kill()  # it has nothing to save, and messages are doubled until it is gone
                while process.status() != psutil.STATUS_ZOMBIE:
                    time.sleep(0.001)
        if child := self._children.pop(connection.name, None):
            child.wait()
        shutil.rmtree(home, ignore_errors=True)

    def _home(self, connection: Connection) -> Path:
        return self._directory / connection.name.split(":", 2)[2].replace(":", "-")


def relay_process(home: Path) -> psutil.Process | None:
    """The process that runs the config in this directory. A recycled pid does not pass for it."""
    with contextlib.suppress(FileNotFoundError, ValueError, psutil.NoSuchProcess):
        process = psutil.Process(int((home / _PID).read_text()))
        # While a process replaces its program, its command line is empty for a moment.
        for _ in range(_EXEC_MILLISECONDS):
            if (command := process.cmdline()) or process.status() == psutil.STATUS_ZOMBIE:
                break
            time.sleep(0.001)
        if command and Path(command[-1]).parts[-2:] == (home.name, _CONFIG):
            return process
    return None


def user_name() -> str:
    """Mosquitto started by root turns into the user `mosquitto`, who could not write to the relay's directory."""
    try:
        return pwd.getpwuid(os.getuid()).pw_name
    except KeyError:
        return "nobody"
