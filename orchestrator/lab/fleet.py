"""The lab's twelve brokers, and its daemon."""

import contextlib
import itertools
import logging
from collections.abc import AsyncIterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from bridges.address import Address
from bridges.mosquitto import binary
from bridges.mosquitto.version import V2_0, V2_1
from bridges.plugin import build
from orchestrator.commands.run import running
from orchestrator.errors import BadInputError, OperationError
from orchestrator.fleet.load import load_fleet
from orchestrator.lab.clients import Clients
from orchestrator.lab.sandbox import Sandbox
from orchestrator.runtime.daemon import Daemon
from orchestrator.waiting import all_of
from orchestrator.words import listing, quoted

log = logging.getLogger(__name__)

# Typical round trips between the four cities, in milliseconds. They weigh the links; nothing is delayed.
LATENCY = {"fra": {"iad": 92, "gru": 205, "sin": 160}, "iad": {"gru": 115, "sin": 215}, "gru": {"sin": 325}}
DATACENTERS = ("fra", "gru", "iad", "sin")
BROKERS_A_DATACENTER = 3
LINGER_SECONDS = 5


@dataclass
class Lab:
    sandbox: Sandbox
    daemon: Daemon
    clients: Clients

    @property
    def addresses(self) -> dict[str, Address]:
        return {name: broker.address for name, broker in self.sandbox.brokers.items()}

    @property
    def is_routed(self) -> bool:
        return bool(self.daemon.plans.wanted and self.daemon.plans.wanted.routed)

    @property
    def versions(self) -> list[str]:
        return sorted({str(binary.version_of(broker.program)) for broker in self.sandbox.brokers.values()})


def find_programs(choices: Sequence[str]) -> list[Path]:
    """Each choice is a version that is on PATH, or a path. With none, the newest."""
    installed = binary.installed()
    if not choices and not installed:
        raise OperationError("The lab needs Mosquitto 2.0 or later. Install it, or name it with --mosquitto PATH.")
    by_version = {str(version): program for version, program in installed.items()}
    programs = [by_version.get(choice) or Path(choice).absolute() for choice in choices]
    for choice, program in zip(choices, programs, strict=True):
        if not (version := binary.version_of(program)) or version < V2_0:
            raise BadInputError(
                f"--mosquitto: {quoted(choice)} is neither the path of a Mosquitto 2.0 or later nor a version on "
                f"PATH, which has {listing(sorted(by_version)) or 'none'}"
            )
    return programs or [installed[max(installed)]]


def install_plugin(sandbox: Sandbox) -> str | None:
    """For brokers that have not started. Returns why none has it, as a clause that follows "because"."""
    programs = {broker.program for broker in sandbox.brokers.values()}
    if any((binary.version_of(program) or V2_0) < V2_1 for program in programs):
        return "that needs Mosquitto 2.1 on every broker"
    try:
        library = build.compile_plugin(flags=["-O0"])  # optimising would double the wait, and the traffic is light
        for program in programs:
            build.check_that_it_loads(program, library, sandbox.directory)
    except build.BuildError as error:
        return str(error).partition("\n")[0].rstrip(":.")
    (sandbox.directory / build.LIBRARY_NAME).write_bytes(library)
    for broker in sandbox.brokers.values():
        (broker.include_dir / build.CONFIG_NAME).write_text(build.config_text(sandbox.directory, None))
    return None


@contextlib.asynccontextmanager
async def open_lab(programs: Sequence[Path], *, plugin: bool, **settings: object) -> AsyncIterator[Lab]:
    """The brokers take the programs in turn."""
    with Sandbox() as sandbox:
        turns = itertools.cycle(programs)
        entries = {
            f"{center}-{number}": {"datacenter": center} | sandbox.add(f"{center}-{number}", next(turns)).entry
            for center in DATACENTERS
            for number in range(1, BROKERS_A_DATACENTER + 1)
        }
        if plugin and (cause := install_plugin(sandbox)):
            log.warning("The lab runs without the plugin, because %s.", cause)
        await all_of(broker.start() for broker in sandbox.brokers.values())
        fleet = load_fleet(
            sandbox.write_fleet(entries, latency=LATENCY, linger=LINGER_SECONDS, **settings), to_apply=True
        )
        async with running(fleet) as daemon, Clients() as clients:
            yield Lab(sandbox, daemon, clients)
