"""The driver for a broker in a Docker container. It touches that container, and the relays that it made for it."""

import contextlib
import secrets
from collections.abc import Collection, Mapping
from pathlib import Path

import docker.errors
from docker.models.containers import Container

from bridges.address import Address
from bridges.connection import Mode
from bridges.drivers import AccessTo, DriverError
from bridges.drivers.docker import container_process
from bridges.drivers.docker.container_process import BrokerProcess
from bridges.drivers.docker.containers import Output, is_readable_by_all, packed, put_files, read_tree, run
from bridges.drivers.docker.relays import DockerRelays
from bridges.drivers.docker.selector import Selector, is_alive
from bridges.drivers.host import FILE_NAME, Host
from bridges.drivers.host.driver import HostDriver
from bridges.mosquitto.check import SyntaxTrial
from bridges.mosquitto.generated.config import broker_file
from bridges.mosquitto.handwritten.broker_config import BrokerConfig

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
# These try it, because BusyBox's `test` takes it that root may do anything.
_CAN_READ = 'test -f "$1" && true <"$1"'
_CAN_WRITE = f'true >"$1/.$$.trial{_DRAFT}" && rm "$1/.$$.trial{_DRAFT}"'


class DockerDriver(HostDriver):
    def __init__(
        self,
        broker: str,
        address: Address,
        access_to: AccessTo,
        selector: Selector,
        include_dir: Path | None,
        mode: Mode | None,
    ) -> None:
        super().__init__(
            broker, address, access_to, DockerHost(broker, selector), DockerRelays(selector), include_dir, mode
        )
        self._selector = selector

    async def check_relays(self) -> None:
        """No login is tried, for this process may not be on the networks that a relay joins."""
        container = await self._do(self._selector.find)
        is_loopback = self.address.host in ("localhost", "::1") or self.address.host.startswith("127.")
        if is_loopback and container.attrs["HostConfig"]["NetworkMode"] != "host":
            raise DriverError(f"a relay's container could not reach it at {self.address}; set addresses.datacenter")


class DockerHost(Host):
    """It is never locked, for Docker has no lock that ends with the process that holds it."""

    expected_errors = (docker.errors.DockerException,)

    def __init__(self, broker: str, selector: Selector) -> None:
        self._broker, self._container = broker, selector.find
        self._output: Output | None = None
        self._found: tuple[tuple[str, str], BrokerProcess] | None = None  # with the container's id and start
        self._writer: str | None = None

    def explain(self, error: Exception) -> str:
        if "Permission denied" in str(error) or "server API version" in str(error):
            return f"Docker cannot be used ({error}); mount its socket, and run as a user of the socket's group"
        return str(getattr(error, "explanation", None) or error)

    def is_running(self) -> bool:
        # A missing container raises, and does not count as stopped: its successor may start with the same bridges.
        return is_alive(self._container())

    def _process(self, container: Container) -> BrokerProcess:
        """It is looked for once after each start, because a command in a container takes a tenth of a second."""
        start = container.id, container.attrs["State"]["StartedAt"]
        if not (self._found and self._found[0] == start):
            if not (process := container_process.find(container)):
                return container_process.expected(container)
            self._found, self._writer = (start, process), None
        return self._found[1]

    def check_signals(self) -> None:
        if self.is_running():
            self.signal("0")

    def check_writable(self, directory: Path) -> None:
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

    def config(self) -> BrokerConfig | None:
        container = self._container()
        directory = Path(container.attrs["Config"]["WorkingDir"] or "/")
        return BrokerConfig.of_command(self._process(container).command, directory, self.read, self.read_directory)

    def read(self, path: Path) -> str:
        return read_tree(self._container(), path).get(path, "")

    def is_missing(self, path: Path) -> bool:
        container = self._container()
        if is_readable_by_all(container, path):
            return False
        if container.status == "running":
            return run(container, self._process(container).user, _CAN_READ, path)[0] != 0
        with contextlib.suppress(FileNotFoundError):
            return path not in read_tree(container, path)
        return True

    def read_directory(self, directory: Path) -> Mapping[Path, str]:
        return read_tree(self._container(), directory)

    def replace(self, directory: Path, files: Mapping[str, str], ours: Collection[str], *, private: bool) -> None:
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
                container, directory, files or {FILE_NAME: broker_file(self._broker, [], {}, probes=True)}, mode, owner
            )

    def check_syntax(self, config: BrokerConfig) -> None:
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

    def signal(self, name: str) -> None:
        container = self._container()
        container_process.signal(container, self._process(container), name)

    def restart(self) -> None:
        self._container().restart()

    def follow_output(self) -> bool:
        if self._output:
            self._output.close()
        self._output = Output(self._container())
        return True

    def new_output(self) -> bytes:
        return self._output.take() if self._output else b""


def _failed(output: bytes) -> DriverError:
    return DriverError(f"a command in the container failed: {output.decode(errors='replace').strip()}")
