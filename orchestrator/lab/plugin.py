"""Giving the lab's brokers the plugin, where this machine allows it."""

from collections.abc import Sequence

from bridges.mosquitto import binary
from bridges.mosquitto.version import V2_0, V2_1
from bridges.plugin.build import CONFIG_NAME, LIBRARY_NAME, BuildError, compile_plugin, config_text
from orchestrator.errors import OperationError
from orchestrator.lab.sandbox import LabBroker


async def install_plugin(brokers: Sequence[LabBroker]) -> str | None:
    """For brokers that have not started. Returns why none has it, as a clause that follows "because"."""
    if any((binary.version_of(program) or V2_0) < V2_1 for program in {broker.program for broker in brokers}):
        return "that needs Mosquitto 2.1 on every broker"
    first = brokers[0]
    try:
        # Optimising would double the wait, and the lab's traffic is light.
        (first.home / LIBRARY_NAME).write_bytes(compile_plugin(flags=["-O0"]))
    except BuildError as error:
        return str(error).partition("\n")[0].rstrip(":")
    config = config_text(first.home, None)
    (first.include_dir / CONFIG_NAME).write_text(config)
    try:
        await first.start()
    except OperationError:
        # The directory may be mounted noexec, or the broker may have another C library than the compiler.
        (first.include_dir / CONFIG_NAME).unlink()
        return f"{first.program} does not start with what this machine's compiler has built"
    finally:
        await first.stop(kill=True)
    for broker in brokers[1:]:
        (broker.include_dir / CONFIG_NAME).write_text(config)
    return None
