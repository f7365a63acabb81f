"""Relay processes on this host. They outlive the daemon, so all that is known of one is in its directory."""

import contextlib
import os
import pwd
import shutil
import subprocess
import time
from pathlib import Path

import psutil

from bridges.address import Address
from bridges.check import check_meaning
from bridges.config import relay_file
from bridges.connection import Connection, Mode
from bridges.files import write_atomically
from bridges.readback import read_connections

_CONFIG, _PID, _LOG = "relay.conf", "relay.pid", "relay.log"
_EXEC_MILLISECONDS = 500


class Relays:
    def __init__(self, directory: Path) -> None:
        self._directory = directory
        self._children: dict[str, subprocess.Popen[bytes]] = {}

    def running(self) -> list[Connection]:
        homes = [config.parent for config in sorted(self._directory.glob(f"*/{_CONFIG}"))]
        texts = [(home / _CONFIG).read_text("utf-8") for home in homes if relay_process(home)]
        return [connection for text in texts for connection in read_connections(text, Mode.RELAY)]

    def start(self, connection: Connection, owner_address: Address, mosquitto: Path) -> None:
        home = self._home(connection)
        if relay_process(home):
            return
        text = relay_file(connection, owner_address, user_name())
        check_meaning(text, [connection])
        home.mkdir(mode=0o700, parents=True, exist_ok=True)
        write_atomically(home / _CONFIG, text)
        # The shell records its pid and then becomes the relay, so no crash of ours leaves one unrecorded.
        command = ["sh", "-c", f'echo $$ >{_PID} && exec "$0" -c "$1"', str(mosquitto), str(home / _CONFIG)]
        with (home / _LOG).open("wb") as log:
            child = subprocess.Popen(
                command, cwd=home, stdin=subprocess.DEVNULL, stdout=log, stderr=log, start_new_session=True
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
