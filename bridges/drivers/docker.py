"""The driver for a broker in a Docker container. It touches that container, and the relays that it made for it."""

import contextlib
import re
import secrets
import socket
import time
from collections.abc import Callable, Collection, Mapping
from functools import cache
from pathlib import Path
from typing import NamedTuple

import docker
import docker.errors
from docker.models.containers import Container

from bridges.address import Address
from bridges.connection import Connection, Mode, Protocol
from bridges.drivers import AccessTo, DriverError
from bridges.drivers.containers import is_readable_by_all, put_files, read_tree, run
from bridges.drivers.host import FILE_NAME, RELAY_FILE_NAME, HostDriver
from bridges.mosquitto.broker_config import BrokerConfig
from bridges.mosquitto.check import SyntaxTrial
from bridges.mosquitto.config import broker_file

RELAY_OF, RELAY_FOR = "bridgewright.relay-of", "bridgewright.connection"
_IMAGE_USER, _IMAGE_UID = "mosquitto", 1883  # in the official image
_SCRATCH = Path("/tmp")  # in the container
_DRAFT = ".tmp"

# Arguments: the directory, the patterns of our files, the names to put in place.
_REPLACE = f"""
cd "$1" || exit; ours=$2; shift 2
for name; do mv -f ".$name{_DRAFT}" "$name" || exit; done
for name in $ours; do case " $* " in *" $name "*) ;; *) rm -f "$name" || exit;; esac; done
"""
_TEST_CONFIG = 'scratch=$1; shift; cd "$scratch" && "$@"; status=$?; cd /; rm -rf "$scratch"; exit $status'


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
        self._output: tuple[float, int] = 0, 0  # since when it is followed, and how much has been given out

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
        running = [each for each in found if _is_alive(each)]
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

    def _config(self) -> BrokerConfig | None:
        container = self._container()
        directory = Path(container.attrs["Config"]["WorkingDir"] or "/")
        return BrokerConfig.of_command(_command(container), directory, self._read, self._read_directory)

    def _read(self, path: Path) -> str:
        return read_tree(self._container(), path).get(path, "")

    def _is_missing(self, path: Path) -> bool:
        container = self._container()
        if is_readable_by_all(container, path):
            return False
        if container.status == "running":
            return run(container, 'test -f "$1" && test -r "$1"', path, user=_broker_uid(container))[0] != 0
        with contextlib.suppress(FileNotFoundError):
            return path not in read_tree(container, path)
        return True

    def _read_directory(self, directory: Path) -> Mapping[Path, str]:
        return read_tree(self._container(), directory)

    def _replace(self, directory: Path, files: Mapping[str, str], ours: Collection[str], *, private: bool) -> None:
        container, mode = self._container(), 0o600 if private else 0o644
        owner = _broker_uid(container) if private else 0
        if container.status == "running":
            put_files(container, directory, {f".{name}{_DRAFT}": text for name, text in files.items()}, mode, owner)
            self._must(run(container, _REPLACE, directory, " ".join(ours), *files))
        else:
            # No command runs in a stopped container, so the files are overwritten in place. No broker is reading them.
            put_files(
                container, directory, files or {FILE_NAME: broker_file(self.broker, [], {}, probes=True)}, mode, owner
            )

    def _check_syntax(self, config: BrokerConfig) -> None:
        container = self._container()
        if container.status == "running":
            trial = SyntaxTrial(config, scratch := _SCRATCH / f"bridgewright-{secrets.token_hex(6)}")
            files = {str(path.relative_to(_SCRATCH)): text for path, text in trial.files.items()}
            put_files(container, _SCRATCH, files, 0o600, 0)
            status, output = run(container, _TEST_CONFIG, scratch, "mosquitto", *trial.arguments)
            if b"Unknown option '--test-config'" not in output:  # Mosquitto 2.0 has no such option
                trial.judge(status, output)

    def _signal(self, name: str) -> None:
        # `docker kill` would mark the container as stopped by hand, and so switch off its restart policy.
        self._must(run(self._container(), 'kill -s "$1" 1', name))

    def _restart(self) -> None:
        self._container().restart()

    def _follow_output(self) -> bool:
        self._output = time.time() - 1, 0
        return True

    def _new_output(self) -> bytes:
        since, given = self._output
        output: bytes = self._container().logs(stdout=True, stderr=False, since=since)
        self._output = since, len(output)
        return output[given:].replace(b"\r\n", b"\n")  # a container with a terminal writes CRLF

    def _relays(self, name: str | None = None) -> list[Container]:
        labels = [f"{RELAY_OF}={self._selector}", *([f"{RELAY_FOR}={name}"] if name else [])]
        return list(_engine().containers.list(all=True, filters={"label": labels}, ignore_removed=True))

    def _relay_configs(self) -> list[str]:
        relays = filter(_is_alive, self._relays())
        return [text for relay in relays for text in read_tree(relay, _SCRATCH / RELAY_FILE_NAME).values()]

    def _check_relay(self, protocol: Protocol) -> None:
        self._container()

    def _start_relay(self, connection: Connection, files: Callable[[Path, str], Mapping[str, str]]) -> None:
        """A relay joins the broker's networks rather than its namespace, which a restart of the broker would end."""
        if any(map(_is_alive, self._relays(connection.name))):
            return
        self._stop_relay(connection)
        broker = self._container()
        first, *others = list(broker.attrs["NetworkSettings"]["Networks"]) or [
            broker.attrs["HostConfig"]["NetworkMode"]
        ]
        relay = _engine().containers.create(
            broker.attrs["Image"],
            ["-c", str(_SCRATCH / RELAY_FILE_NAME)],
            entrypoint=["mosquitto"],
            name=re.sub(r"[^\w.-]", "-", connection.name, flags=re.ASCII),
            labels={RELAY_OF: str(self._selector), RELAY_FOR: connection.name},
            user=str(_IMAGE_UID),
            working_dir=str(_SCRATCH),
            network_mode=first,
            extra_hosts=broker.attrs["HostConfig"]["ExtraHosts"],
            restart_policy={"Name": "unless-stopped"},
            healthcheck={"test": ["NONE"]},
            cap_drop=["ALL"],
        )
        for network in others:
            _engine().api.connect_container_to_network(relay.id, network)
        put_files(relay, _SCRATCH, files(_SCRATCH, _IMAGE_USER), 0o600, _IMAGE_UID)
        relay.start()

    def _stop_relay(self, connection: Connection) -> None:
        self._stop_unknown_relay(connection.name)

    def _stop_unknown_relay(self, name: str) -> bool:
        relays = self._relays(name)
        for relay in relays:
            relay.remove(force=True, v=True)
        return any(map(_is_alive, relays))

    @staticmethod
    def _must(result: tuple[int, bytes]) -> None:
        if result[0] != 0:
            raise DriverError(f"a command in the container failed: {result[1].decode(errors='replace').strip()}")


def _command(container: Container) -> list[str]:
    """Mosquitto's arguments. If a shell starts it, the shell's own `-c` names no config."""
    words: list[str] = [container.attrs["Path"], *container.attrs["Args"]]
    for program, flag, script in zip(words, words[1:], words[2:], strict=False):
        if Path(program).name in ("sh", "ash", "bash") and flag == "-c":
            return re.split(r"""[\s;&'"]+""", "".join(script.rsplit("mosquitto ", 1)[1:]))
    return words


def _is_alive(container: Container) -> bool:
    return container.status in ("running", "paused", "restarting")


def _broker_uid(container: Container) -> int:
    """The owner of Mosquitto's process, which has given up root by the time it reloads."""
    if container.status == "running":
        script = 'for p in /proc/[0-9]*; do grep -qsx mosquitto "$p/comm" && grep ^Uid: "$p/status"; done; true'
        if found := re.search(rb"Uid:\s+(\d+)", run(container, script)[1]):
            return int(found[1])
    user = container.attrs["Config"]["User"].partition(":")[0]
    return int(user) if user.isdecimal() else _IMAGE_UID
