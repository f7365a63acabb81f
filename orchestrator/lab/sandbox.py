"""A temporary directory with brokers in it. Nothing of it outlives the process that made it."""

import asyncio
import contextlib
import random
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Self

import yaml

from bridges.address import Address
from bridges.drivers.local.processes import user_name
from bridges.limits import WIDE_QUEUE, WIDE_WINDOW
from orchestrator.errors import OperationError
from orchestrator.lab import janitor
from orchestrator.observe.setup import ALL_LINES

LOOPBACK = "127.0.0.1"
# Below the ports that Linux gives to outgoing connections, one of which could take a stopped broker's place.
_PORTS = range(20_000, 32_000)
_START_SECONDS = 20
_DELIVERY_LINES = (
    *(f"max_queued_messages {WIDE_QUEUE}", f"max_inflight_messages {WIDE_WINDOW}", "max_packet_size 2000000"),
    *("persistence true", "set_tcp_nodelay true"),
)
STANDARD_LINES = ("log_dest stderr", *ALL_LINES, *_DELIVERY_LINES)


class LabBroker:
    def __init__(self, name: str, program: Path, home: Path, address: Address, lines: Iterable[str]) -> None:
        self.name, self.program, self.home, self.address = name, program, home, address
        self.config, self.include_dir = home / "mosquitto.conf", home / "conf.d"
        self.pid_file, self.stdout, self.log = (home / "mosquitto.pid", home / "out.log", home / "mosquitto.log")
        self.process: subprocess.Popen[bytes] | None = None
        self.include_dir.mkdir(parents=True)
        own = [f"listener {address.port} {address.host}", "allow_anonymous true", f"user {user_name()}"]
        paths = [f"persistence_location {home}/", f"pid_file {self.pid_file}", f"include_dir {self.include_dir}"]
        self.config.write_text("\n".join([*own, *lines, *paths]) + "\n")

    @property
    def entry(self) -> dict[str, Any]:
        """Its place in a fleet file, but for the data center."""
        paths = {
            "include_dir": self.include_dir,
            "pid_file": self.pid_file,
            "stdout": self.stdout,
            "mosquitto": self.program,
        }
        return {"address": str(self.address), "apply": {"driver": "local"} | {k: str(v) for k, v in paths.items()}}

    async def start(self) -> None:
        self.process = process = self._spawn()
        deadline = time.monotonic() + _START_SECONDS
        while process.poll() is None and time.monotonic() < deadline:
            with contextlib.suppress(ConnectionError):
                (await asyncio.open_connection(*self.address))[1].close()
                return
            await asyncio.sleep(0.01)
        raise OperationError(f"{self.program} did not start: {self.log.read_text(errors='replace')[-500:]}")

    async def stop(self, *, kill: bool = False) -> None:
        # Mosquitto misses a SIGTERM that comes after it opens its port and before its main loop begins.
        while (process := self.process) and process.poll() is None:
            process.kill() if kill else process.terminate()
            with contextlib.suppress(subprocess.TimeoutExpired):
                await asyncio.to_thread(process.wait, 0.2)

    def _spawn(self) -> subprocess.Popen[bytes]:
        with self.stdout.open("ab") as stdout, self.log.open("ab") as log:
            # In a session of its own, so that Ctrl-C reaches the lab first and the brokers when it is done.
            process = subprocess.Popen(
                [self.program, "-c", self.config],
                stdin=subprocess.DEVNULL,
                stdout=stdout,
                stderr=log,
                start_new_session=True,
            )
        self.pid_file.write_text(str(process.pid))
        return process


class Sandbox:
    def __init__(self) -> None:
        self.directory = Path(tempfile.mkdtemp(prefix="bridgewright-")).resolve()
        self.fleet_file = self.directory / "fleet.yaml"
        self.brokers: dict[str, LabBroker] = {}
        self._reservations: list[socket.socket] = []
        # The shell's read returns when the owner dies. Only then is a second Python worth its start.
        command = ["sh", "-c", 'read _; exec "$@"', "sh", sys.executable, "-P", janitor.__file__, str(self.directory)]
        self._janitor = subprocess.Popen(command, stdin=subprocess.PIPE, start_new_session=True)
        self.listen = self.free_address()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        janitor.clean(self.directory)
        self._janitor.kill()
        self._janitor.communicate()
        for broker in self.brokers.values():
            if broker.process:
                broker.process.kill()
                broker.process.wait()
        for reservation in self._reservations:
            reservation.close()

    def free_address(self) -> Address:
        """A TCP port that is free. Its UDP twin is held meanwhile, which keeps other sandboxes off it."""
        while True:
            address = Address(LOOPBACK, random.SystemRandom().choice(_PORTS))
            self._reservations.append(socket.socket(type=socket.SOCK_DGRAM))
            with contextlib.suppress(OSError), socket.socket() as trial:
                self._reservations[-1].bind(address)
                trial.bind(address)
                return address

    def add(self, name: str, program: Path, lines: Iterable[str] = STANDARD_LINES) -> LabBroker:
        self.brokers[name] = LabBroker(name, program, self.directory / name, self.free_address(), lines)
        return self.brokers[name]

    def write_fleet(self, brokers: dict[str, Any], **settings: Any) -> Path:
        fleet = {"listen": str(self.listen), **settings, "brokers": brokers}
        self.fleet_file.write_text(yaml.safe_dump(fleet, sort_keys=False, allow_unicode=True), "utf-8")
        return self.fleet_file
