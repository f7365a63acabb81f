"""Starting a relay that carries nothing, to find out whether real ones could run on this host."""

import contextlib
import math
import re
import subprocess
import tempfile
import threading
import time
from collections.abc import Iterator
from pathlib import Path

from bridges.drivers import DriverError
from bridges.drivers.host import RELAY_FILE_NAME, RELAY_QUEUE_NAME
from bridges.drivers.local import apparmor
from bridges.drivers.local.processes import user_name
from bridges.mosquitto.generated.config import RELAY_ACL, RELAY_ACL_NAME, idle_relay_file

_SECONDS = 20
_RUNNING = re.compile(rb"mosquitto version \S+ running")
_ONE_AT_A_TIME = threading.Lock()  # the brokers of one daemon share the parents of their relays' directories
_PASSED_AT: dict[tuple[Path, Path], float] = {}  # by program and parent
_VALID_SECONDS = 5  # in which a trial stands for the other brokers of a host, of which there may be hundreds


def try_relay(mosquitto: Path, directory: Path) -> None:
    """Raises with Mosquitto's own words if it does not start there, or cannot save its queue."""
    with _ONE_AT_A_TIME:
        if (
            directory.exists()
            or time.monotonic() > _PASSED_AT.get((mosquitto, directory.parent), -math.inf) + _VALID_SECONDS
        ):
            _try(mosquitto, directory)
            _PASSED_AT[mosquitto, directory.parent] = time.monotonic()


def _try(mosquitto: Path, directory: Path) -> None:
    with _scratch_in(directory) as home:
        (home / RELAY_ACL_NAME).write_text(RELAY_ACL)
        (config := home / RELAY_FILE_NAME).write_text(idle_relay_file(user_name()))
        with (log := home / "relay.log").open("wb") as output:
            relay = subprocess.Popen([mosquitto, "-c", config], cwd=home, stdout=output, stderr=output)
        try:
            deadline = time.monotonic() + _SECONDS
            while relay.poll() is None and not _RUNNING.search(log.read_bytes()) and time.monotonic() < deadline:
                time.sleep(0.005)
            # Mosquitto 2.0 misses a signal that comes just before its main loop begins.
            while relay.poll() is None and time.monotonic() < deadline:
                relay.terminate()
                with contextlib.suppress(subprocess.TimeoutExpired):
                    relay.wait(0.2)
        finally:
            relay.kill()
            relay.wait()
        if not (home / RELAY_QUEUE_NAME).exists():
            raise DriverError(_explanation(log.read_text(errors="replace"), directory))


def _explanation(log: str, directory: Path) -> str:
    cause = next((line[line.index("Error") :] for line in log.splitlines() if "Error" in line), "it saved no queue")
    return f"a relay cannot run in {directory} ({cause.rstrip('.')}){apparmor.hint(str(directory))}"


@contextlib.contextmanager
def _scratch_in(directory: Path) -> Iterator[Path]:
    """Leaves no directory behind, for one that root's `doctor` had made would be closed to the daemon's user."""
    made = [path for path in (directory, *directory.parents) if not path.exists()]
    directory.mkdir(parents=True, exist_ok=True)
    try:
        with tempfile.TemporaryDirectory(prefix="trial.", dir=directory) as home:
            yield Path(home)
    finally:
        with contextlib.suppress(OSError):  # a real relay has come meanwhile
            for path in made:
                path.rmdir()
