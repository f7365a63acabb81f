"""The Mosquitto that runs on this host."""

import asyncio
import contextlib
import re
from dataclasses import dataclass
from pathlib import Path

import psutil

from bridges.address import Address
from bridges.drivers import DriverError
from bridges.drivers.local import LocalDriver, LocalPaths
from bridges.drivers.processes import config_path, is_mosquitto
from bridges.files import read_directory, read_file
from bridges.mosquitto import binary
from bridges.mosquitto.broker_config import BrokerConfig
from bridges.mosquitto.handwritten import BridgeBlock, read_handwritten
from bridges.mosquitto.version import V2_0, V2_1, Version
from orchestrator.errors import BadInputError, OperationError
from orchestrator.install.changes import output_of
from orchestrator.install.own_bridges import reload_refusal


@dataclass(frozen=True)
class RunningBroker:
    config: BrokerConfig
    user: str
    unit: str
    program: Path
    is_2_1: bool  # or later
    connected_ports: tuple[int, ...] | None  # the far end of each of its TCP connections; None if we may not look

    @property
    def bridges_at_risk(self) -> tuple[BridgeBlock, ...]:
        """The operator's own, if a reload touches them. On 2.0 it does not."""
        return read_handwritten(self.config.files, whole=True).bridges if self.is_2_1 else ()

    def check_that_it_may_reload(self) -> None:
        if self.connected_ports is None:
            return
        if refusal := reload_refusal(self.bridges_at_risk, self.connected_ports):
            raise OperationError(refusal)


def find_broker(config: Path) -> RunningBroker:
    for process in psutil.process_iter():
        with contextlib.suppress(psutil.Error):
            if is_mosquitto(process.cmdline()) and config_path(process) == config.resolve():
                return _described(process, config)
    raise BadInputError(f"No Mosquitto runs with `-c {config}`; start it, or name its config with --config.")


def _described(process: psutil.Process, path: Path) -> RunningBroker:
    units = re.findall(r"/([^/\n]+\.service)$", Path(f"/proc/{process.pid}/cgroup").read_text(), re.MULTILINE)
    if not units:
        raise BadInputError(f"The broker (pid {process.pid}) is no systemd service; see docs/deployment.md instead.")
    try:
        config = BrokerConfig.of_command(["-c", str(path)], Path("/"), read_file, read_directory)
    except OSError as error:
        raise BadInputError(f"The broker's config names {error.filename}: {error.strerror}.") from None
    assert config
    version, program = _program(Path(process.cmdline()[0]))
    return RunningBroker(config, process.username(), units[0], program, version >= V2_1, _connected_ports(process))


def _connected_ports(process: psutil.Process) -> tuple[int, ...] | None:
    try:
        connections = process.net_connections("tcp")
    except psutil.AccessDenied:  # as root is in a container without CAP_SYS_PTRACE
        return None
    return tuple(each.raddr.port for each in connections if each.raddr and each.status == psutil.CONN_ESTABLISHED)


def _program(started_as: Path) -> tuple[Version, Path]:
    """A broker's command can start with a dynamic loader, or a relative path. Then the newest on PATH stands for it."""
    if version := binary.version_of(started_as):
        return version, started_as
    return max(binary.installed().items(), default=(V2_0, Path("mosquitto")))


def reload_broker(config: Path, unit: str) -> None:
    _check_config(config)
    find_broker(config).check_that_it_may_reload()  # a bridge may have gone down while the operator was asked
    output_of("systemctl", "kill", "--kill-who=main", "--signal=HUP", unit)


def restart_broker(config: Path, unit: str) -> None:
    _check_config(config)
    output_of("systemctl", "restart", unit)


def revive_broker(unit: str) -> None:
    """For after a restart that failed. systemd may have given up on the unit by then."""
    output_of("systemctl", "reset-failed", unit)
    output_of("systemctl", "start", unit)


def _check_config(config: Path) -> None:
    """Mosquitto 2.1 can crash on reloading a bad config, and no version starts with one."""
    paths = LocalPaths(relay_dir=Path(), include_dir=include_dir_for(config), config=config)
    try:
        asyncio.run(LocalDriver("", Address("localhost", 0), lambda _: None, paths).check_config())
    except DriverError as error:
        raise OperationError(f"The broker: {error}.") from None


def include_dir_for(config: Path) -> Path:
    """Under conf.d, for Ubuntu's AppArmor profile lets Mosquitto read no other directory."""
    return config.parent / "conf.d" / "bridgewright.d"
