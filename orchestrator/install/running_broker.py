"""The Mosquitto that runs on this host."""

import asyncio
import contextlib
import os
import pwd
import re
import socket
import subprocess
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

import psutil

from bridges.address import Address
from bridges.drivers import DriverError
from bridges.drivers.local import apparmor
from bridges.drivers.local.driver import LocalDriver, LocalPaths
from bridges.drivers.local.processes import config_path, is_mosquitto, listening_ports, working_directory
from bridges.files import read_directory, read_file
from bridges.mosquitto import binary
from bridges.mosquitto.check import SyntaxTrial, reload_fault
from bridges.mosquitto.generated.readback import ConfigError
from bridges.mosquitto.handwritten.access_files import access_file_fault
from bridges.mosquitto.handwritten.broker_config import BrokerConfig
from bridges.mosquitto.handwritten.listeners import Listener, listeners_in
from bridges.mosquitto.handwritten.summary import read_handwritten
from bridges.mosquitto.version import V2_0, V2_1, Version
from orchestrator.errors import BadInputError, OperationError
from orchestrator.install.listeners import is_loopback, operators_config, own_host
from orchestrator.install.own_bridges import reload_refusal

_END_OF_TRIAL = "bridgewright_has_read_all"


@dataclass(frozen=True)
class RunningBroker:
    config: BrokerConfig
    user: str
    unit: str
    program: Path
    version: Version
    connected_ports: tuple[int, ...] | None  # the far end of each of its TCP connections; None if we may not look
    open_ports: frozenset[int] = frozenset()  # of the whole host

    @property
    def is_2_1(self) -> bool:
        """Or later."""
        return self.version >= V2_1

    def listeners(self, config: BrokerConfig) -> list[Listener]:
        """Those that it would have with this config, each with the address that it gets on this host."""
        found = listeners_in(config.directives, self.version)
        return [replace(listener, bound_to=_bound_address(listener)) for listener in found]

    def check_that_it_can_join(self) -> None:
        """The operator's config has to be sound before we add to it."""
        self.check_that_it_can_start()
        self._refuse(reload_fault(operators_config(self.config), read_file, self.open_ports, self.version))

    def check_that_it_can_start(self) -> None:
        """With its config as it is on disk, and as its own user.

        A broker that starts as root reads its config before it drops root. But a reload and the agent do not, and
        neither does the broker once it has joined.
        """
        directory = include_dir_for(self.config.path)
        above_ours = next(path for path in directory.parents if path.exists())
        for path in (*self.config.included, above_ours, *self.config.files):
            if not _may_read(self.user, path):
                raise OperationError(
                    f"The broker's user may not read {path}, and it has to at each reload; grant that to {self.user}."
                )
        paths = LocalPaths(relay_dir=Path(), include_dir=directory, config=self.config.path, mosquitto=self.program)
        try:
            asyncio.run(LocalDriver("", Address("localhost", 0), lambda _: None, paths).check_config())
        except DriverError as error:
            raise OperationError(f"The broker: {error}.") from None
        self._refuse(None if self.is_2_1 else self._syntax_fault_on_2_0())
        self._refuse(access_file_fault(self.config, read_file, self.version))

    def check_that_it_may_reload(self, *, agreed: bool) -> None:
        """`agreed` is whether the operator accepts what a reload does to their bridges. On 2.0 it does nothing."""
        bridges = read_handwritten(self.config.files, whole=True).bridges if self.is_2_1 else ()
        if refusal := reload_refusal(bridges, self.connected_ports, agreed=agreed):
            raise OperationError(refusal)
        self._refuse(reload_fault(self.config, read_file, self.open_ports, self.version))

    def _refuse(self, fault: str | None) -> None:
        if fault:
            raise OperationError(f"The broker's config would not load: {fault}.")

    def _syntax_fault_on_2_0(self) -> str | None:
        """2.0 has no `--test-config`. So a copy ends in an unknown option, which has to be its first mistake."""
        with tempfile.TemporaryDirectory(prefix=apparmor.CHECK_PREFIX) as scratch:
            trial = SyntaxTrial(replace(self.config, text=f"{self.config.text}\n{_END_OF_TRIAL}\n"), Path(scratch))
            trial.write()
            result = subprocess.run([self.program, "-c", trial.main], cwd=scratch, capture_output=True, check=False)
        output = result.stdout + result.stderr
        try:
            # An AppArmor profile keeps the copy from it until we have added our rules.
            if _END_OF_TRIAL.encode() not in output and b"Unable to open config file" not in output:
                trial.judge(result.returncode, output)
        except ConfigError as error:
            return str(error).rstrip(".")
        return None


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
        config = BrokerConfig.read(path, working_directory(process), read_file, read_directory)
    except OSError as error:
        raise BadInputError(f"The broker's config names {error.filename}: {error.strerror}.") from None
    version, program = _program(Path(process.cmdline()[0]))
    ports = _connected_ports(process), frozenset(listening_ports(process))
    return RunningBroker(config, process.username(), units[0], program, version, *ports)


def _bound_address(listener: Listener) -> str:
    host = own_host(listener)
    if not host and (interface := listener.options.get("bind_interface")):
        family = socket.AF_INET6 if listener.options.get("socket_domain") == "ipv6" else socket.AF_INET
        addresses = (found.address for found in psutil.net_if_addrs().get(interface, ()) if found.family == family)
        return next(addresses, listener.bound_to)
    if host and listener.port and not is_loopback(host):
        # Debian gives the host's own name a loopback address.
        with contextlib.suppress(OSError, UnicodeError):
            return address if is_loopback(address := socket.gethostbyname(host)) else host
    return listener.bound_to


def _may_read(user: str, path: Path) -> bool:
    """Root can read anything, so the question is asked as that user. A directory has to be entered too."""
    command, account = (
        ["test", "-r", str(path), *(["-a", "-x", str(path)] if path.is_dir() else [])],
        pwd.getpwnam(user),
    )
    if account.pw_uid == os.geteuid():
        return not subprocess.call(command)
    groups = os.getgrouplist(user, account.pw_gid)
    return not subprocess.call(command, user=account.pw_uid, group=account.pw_gid, extra_groups=groups)


def _connected_ports(process: psutil.Process) -> tuple[int, ...] | None:
    try:
        connections = process.net_connections("tcp")
    except psutil.AccessDenied:  # as root is in a container without CAP_SYS_PTRACE
        return None
    return tuple(sock.raddr.port for sock in connections if sock.raddr and sock.status == psutil.CONN_ESTABLISHED)


def _program(started_as: Path) -> tuple[Version, Path]:
    """A broker's command can start with a dynamic loader, or a relative path. Then the newest on PATH stands for it."""
    if version := binary.version_of(started_as):
        return version, started_as
    return max(binary.installed().items(), default=(V2_0, Path("mosquitto")))


def include_dir_for(config: Path) -> Path:
    """Under conf.d, for Ubuntu's AppArmor profile lets Mosquitto read no other directory."""
    return config.parent / "conf.d" / "bridgewright.d"
