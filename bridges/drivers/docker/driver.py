"""The driver for a broker in a Docker container. It touches that container, and the relays that it made for it."""

import contextlib
import math
import re
import secrets
import socket
import time
from collections.abc import Callable, Collection, Mapping
from datetime import datetime
from functools import cache
from pathlib import Path
from typing import NamedTuple

import docker
import docker.errors
from docker.models.containers import Container

from bridges.address import Address
from bridges.connection import Connection, Mode, Protocol
from bridges.drivers import AccessTo, DriverError
from bridges.drivers.docker import container_process
from bridges.drivers.docker.container_process import IMAGE_UID, IMAGE_USER, BrokerProcess
from bridges.drivers.docker.containers import Output, copy_file, is_readable_by_all, packed, put_files, read_tree, run
from bridges.drivers.host import FILE_NAME, RELAY_FILE_NAME, RELAY_QUEUE_NAME, RELAY_SAVE_SECONDS, HostDriver
from bridges.mosquitto.check import SyntaxTrial
from bridges.mosquitto.generated.config import broker_file
from bridges.mosquitto.handwritten.broker_config import BrokerConfig

RELAY_OF, RELAY_FOR = "bridgewright.relay-of", "bridgewright.connection"
_RELAY_HOME = Path("/tmp")  # in its container
_SCRATCH = Path("/dev/shm")  # which any user can write, even in a read-only container
_DRAFT = ".tmp"

# Arguments: the directory, the patterns of our files, the names to put in place.
_REPLACE = f"""
cd "$1" || exit; ours=$2; shift 2
for name; do mv -f ".$name{_DRAFT}" "$name" || exit; done
for name in $ours; do case " $* " in *" $name "*) ;; *) rm -f "$name" || exit;; esac; done
"""
# Arguments: a new directory, the size of the archive on standard input that is to fill it, the command to run there.
_NO_SCRATCH = 125
_TEST_CONFIG = f"""
scratch=$1 size=$2; shift 2; trap 'cd /; rm -rf "$scratch"' EXIT
mkdir -m 700 "$scratch" && cd "$scratch" && head -c "$size" | tar -xo || exit {_NO_SCRATCH}
"$@" </dev/null
"""
# The argument is the database of a relay, which is process 1. Each save makes a new file.
_SAVE = """
before=$(stat -c %i%y "$1" 2>&1)
for try in $(seq 200); do
    kill -s USR1 1; sleep 0.05; [ "$(stat -c %i%y "$1" 2>&1)" = "$before" ] || exec cat "$1"
done
exit 1
"""
# These try it, because BusyBox's `test` takes it that root may do anything.
_CAN_READ = 'test -f "$1" && true <"$1"'
_CAN_WRITE = f'true >"$1/.$$.trial{_DRAFT}" && rm "$1/.$$.trial{_DRAFT}"'


class Selector(NamedTuple):
    """A container's name, or its Compose service. The project is by default that of the daemon's own container."""

    container: str | None = None
    project: str | None = None
    service: str | None = None

    def __str__(self) -> str:
        return self.container or f"{self.project or _own_project()}/{self.service}"


@cache
def _engine() -> docker.DockerClient:
    return docker.from_env(timeout=20, max_pool_size=64)


@cache
def _own_project() -> str:
    with contextlib.suppress(docker.errors.NotFound, KeyError):
        return str(_engine().containers.get(socket.gethostname()).labels["com.docker.compose.project"])
    raise DriverError("the daemon is in no Compose project; set apply.project")


class DockerDriver(HostDriver):
    expected_errors = (docker.errors.DockerException,)

    def __init__(
        self,
        broker: str,
        address: Address,
        access_to: AccessTo,
        selector: Selector,
        include_dir: Path | None,
        mode: Mode | None,
    ) -> None:
        super().__init__(broker, address, access_to, include_dir, mode)
        self._selector = selector
        self._output: Output | None = None
        self._found: tuple[tuple[str, str], BrokerProcess] | None = None  # with the container's id and start
        self._writer: str | None = None
        self._killed: set[str] = set()
        self._restarts: dict[str, int] = {}  # how often Docker has started each relay's container again

    async def check_relays(self) -> None:
        """No login is tried, for this process may not be on the networks that a relay joins."""
        container = await self._do(self._container)
        is_loopback = self.address.host in ("localhost", "::1") or self.address.host.startswith("127.")
        if is_loopback and container.attrs["HostConfig"]["NetworkMode"] != "host":
            raise DriverError(f"a relay's container could not reach it at {self.address}; set addresses.datacenter")

    def _explain(self, error: Exception) -> str:
        if "Permission denied" in str(error) or "server API version" in str(error):
            return f"Docker cannot be used ({error}); mount its socket, and run as a user of the socket's group"
        return str(getattr(error, "explanation", None) or error)

    def _lock(self) -> bool:
        return False  # Docker has no lock that ends with the process that holds it

    def _unlock(self) -> None:
        pass

    def _find(self) -> Container | None:
        """The container is looked up each time, because it may have been recreated."""
        name, project, service = self._selector
        project = project or name or _own_project()
        labels = [f"com.docker.compose.{pair}" for pair in (f"project={project}", f"service={service}", "oneoff=False")]
        filters = {"name": f"^/?{re.escape(name)}$"} if name else {"label": labels}
        found = _engine().containers.list(all=True, filters=filters, ignore_removed=True)
        running = [container for container in found if _is_alive(container)]
        if len(running) > 1:
            raise DriverError(
                f"{self._selector} has {len(running)} containers; give each its own entry, by `container`"
            )
        return next(iter(running or found), None)

    def _container(self) -> Container:
        if container := self._find():
            return container
        raise DriverError(f"there is no container {self._selector}")

    def _is_running(self) -> bool:
        # A missing container raises, and does not count as stopped: its successor may start with the same bridges.
        return _is_alive(self._container())

    def _process(self, container: Container) -> BrokerProcess:
        """It is looked for once after each start, because a command in a container takes a tenth of a second."""
        start = container.id, container.attrs["State"]["StartedAt"]
        if not (self._found and self._found[0] == start):
            if not (process := container_process.find(container)):
                return container_process.expected(container)
            self._found, self._writer = (start, process), None
        return self._found[1]

    def _check_process(self, config: BrokerConfig | None, *, reloads: bool) -> None:
        if reloads and self._is_running():
            self._signal("0")
        super()._check_process(config, reloads=reloads)

    def _check_writable(self, directory: Path) -> None:
        container = self._container()
        if container.status == "running":
            self._user_who_writes(container, directory)

    def _user_who_writes(self, container: Container, directory: Path) -> str:
        """Root, if it can. With `cap_drop: [ALL]` it cannot write to the directory of another user."""
        process = self._process(container)
        if self._writer:
            return self._writer
        mounts = [mount["Destination"] for mount in container.attrs["Mounts"] if mount["Type"] == "tmpfs"]
        if any(map(directory.is_relative_to, [*mounts, *(container.attrs["HostConfig"].get("Tmpfs") or ())])):
            raise DriverError(f"{directory} is on a tmpfs, where Docker cannot copy files; make it a volume")
        for user in ("0", process.user):
            status, output = run(container, user, _CAN_WRITE, directory)
            if status == 0:
                self._writer = user
                return user
        raise DriverError(
            f"{directory} cannot be written in {container.name} ({output.decode(errors='replace').strip()}); "
            f"make it a volume that is not read-only and belongs to user {process.uid}, or set `mode: relay` in its "
            "`apply`"
        )

    def _config(self) -> BrokerConfig | None:
        container = self._container()
        directory = Path(container.attrs["Config"]["WorkingDir"] or "/")
        return BrokerConfig.of_command(self._process(container).command, directory, self._read, self._read_directory)

    def _read(self, path: Path) -> str:
        return read_tree(self._container(), path).get(path, "")

    def _is_missing(self, path: Path) -> bool:
        container = self._container()
        if is_readable_by_all(container, path):
            return False
        if container.status == "running":
            return run(container, self._process(container).user, _CAN_READ, path)[0] != 0
        with contextlib.suppress(FileNotFoundError):
            return path not in read_tree(container, path)
        return True

    def _read_directory(self, directory: Path) -> Mapping[Path, str]:
        return read_tree(self._container(), directory)

    def _replace(self, directory: Path, files: Mapping[str, str], ours: Collection[str], *, private: bool) -> None:
        container, mode = self._container(), 0o600 if private else 0o644
        owner = self._process(container).uid if private else 0
        if container.status == "running":
            user = self._user_who_writes(container, directory)
            put_files(container, directory, {f".{name}{_DRAFT}": text for name, text in files.items()}, mode, owner)
            status, output = run(container, user, _REPLACE, directory, " ".join(ours), *files)
            if status != 0:
                self._writer = None
                raise _failed(output)
        else:
            # No command runs in a stopped container, so the files are overwritten in place. No broker is reading them.
            put_files(
                container, directory, files or {FILE_NAME: broker_file(self.broker, [], {}, probes=True)}, mode, owner
            )

    def _check_syntax(self, config: BrokerConfig) -> None:
        container = self._container()
        if container.status == "running":
            trial = SyntaxTrial(config, scratch := _SCRATCH / f"bridgewright-{secrets.token_hex(6)}")
            process = self._process(container)
            files = packed({str(path.relative_to(scratch)): text for path, text in trial.files.items()}, 0o600, 0)
            command = process.command[0], *trial.arguments
            status, output = run(container, process.user, _TEST_CONFIG, scratch, len(files), *command, stdin=files)
            if status == _NO_SCRATCH:
                raise DriverError(f"{_failed(output)}; to check a config it needs tar, and room in {_SCRATCH}")
            if b"Unknown option '--test-config'" not in output:  # Mosquitto 2.0 has no such option
                trial.judge(status, output)

    def _signal(self, name: str) -> None:
        container = self._container()
        container_process.signal(container, self._process(container), name)

    def _restart(self) -> None:
        self._container().restart()

    def _follow_output(self) -> bool:
        if self._output:
            self._output.close()
        self._output = Output(self._container())
        return True

    def _new_output(self) -> bytes:
        return self._output.take() if self._output else b""

    def _relays(self, name: str | None = None) -> list[Container]:
        labels = [f"{RELAY_OF}={self._selector}", *([f"{RELAY_FOR}={name}"] if name else [])]
        return list(_engine().containers.list(all=True, filters={"label": labels}, ignore_removed=True))

    def _relay_configs(self, name: str | None = None) -> list[str]:
        relays = filter(_is_alive, self._relays(name))
        return [text for relay in relays for text in read_tree(relay, _RELAY_HOME / RELAY_FILE_NAME).values()]

    def _take_killed(self) -> Collection[str]:
        """Docker starts one again by itself, and then keeps no record of how it ended. It is taken to have crashed."""
        relays, before = self._relays(), self._restarts
        self._restarts = {relay.id: relay.attrs["RestartCount"] for relay in relays}
        again = {
            relay.labels[RELAY_FOR] for relay in relays if self._restarts[relay.id] > before.get(relay.id, math.inf)
        }
        killed, self._killed = self._killed | again, set()
        return killed

    def _check_relay(self, protocol: Protocol) -> None:
        self._container()

    def _start_relay(self, connection: Connection, files: Callable[[Path, str], Mapping[str, str]]) -> None:
        """A relay joins the broker's networks rather than its namespace, which a restart of the broker would end."""
        earlier = sorted(self._relays(connection.name), key=lambda relay: relay.attrs["Created"])
        if any(map(_is_alive, earlier)):
            return
        broker = self._container()
        first, *others = list(broker.attrs["NetworkSettings"]["Networks"]) or [
            broker.attrs["HostConfig"]["NetworkMode"]
        ]
        relay = _engine().containers.create(
            broker.attrs["Image"],
            ["-c", str(_RELAY_HOME / RELAY_FILE_NAME)],
            entrypoint=["mosquitto"],
            labels={RELAY_OF: str(self._selector), RELAY_FOR: connection.name},
            user=str(IMAGE_UID),
            working_dir=str(_RELAY_HOME),
            network_mode=first,
            extra_hosts=broker.attrs["HostConfig"]["ExtraHosts"],
            restart_policy={"Name": "unless-stopped"},
            healthcheck={"test": ["NONE"]},
            cap_drop=["ALL"],
        )
        for network in others:
            _engine().api.connect_container_to_network(relay.id, network)
        put_files(relay, _RELAY_HOME, files(_RELAY_HOME, IMAGE_USER), 0o600, IMAGE_UID)
        # The oldest holds the queue until its successor has a whole copy, so it is removed last.
        if earlier:
            copy_file(earlier[0], relay, _RELAY_HOME / RELAY_QUEUE_NAME)
            if earlier[0].attrs["State"]["ExitCode"]:
                self._killed.add(connection.name)
        for predecessor in reversed(earlier):
            predecessor.remove(force=True, v=True)
        relay.rename(re.sub(r"[^\w.-]", "-", connection.name, flags=re.ASCII))
        relay.start()

    def _shelve_relay(self, connection: Connection) -> None:
        for relay in self._relays(connection.name):
            relay.stop(timeout=RELAY_SAVE_SECONDS)

    def _stop_relay(self, connection: Connection) -> None:
        self._stop_unknown_relay(connection.name)

    def _relay_database(self, name: str) -> tuple[bytes, float]:
        for relay in filter(_is_alive, self._relays(name)):
            status, output = run(relay, str(IMAGE_UID), _SAVE, _RELAY_HOME / RELAY_QUEUE_NAME)
            if status == 0:
                return output, time.time() - datetime.fromisoformat(relay.attrs["Created"]).timestamp()
        raise DriverError(f"the relay {name} did not save its database")

    def _stop_unknown_relay(self, name: str) -> bool:
        relays = self._relays(name)
        for relay in relays:
            relay.remove(force=True, v=True)
        return any(map(_is_alive, relays))


def _failed(output: bytes) -> DriverError:
    return DriverError(f"a command in the container failed: {output.decode(errors='replace').strip()}")


def _is_alive(container: Container) -> bool:
    return container.status in ("running", "paused", "restarting")
