"""`bridgewright plugin`. Like the agent, it loads nothing of the planner."""

from pathlib import Path

from bridges.files import write_atomically
from bridges.mosquitto import binary
from bridges.mosquitto.syntax import UnencodableError
from bridges.mosquitto.version import V2_1
from bridges.plugin.build import CONFIG_NAME, LIBRARY_NAME, BuildError, check_that_it_loads, compile_plugin, config_text
from orchestrator.errors import BadInputError, OperationError


def write_plugin(out: Path, daemon_user: str | None, target: str | None) -> None:
    versions = {} if target else binary.installed()
    if versions and max(versions) < V2_1:
        raise BadInputError(
            f"The plugin needs Mosquitto 2.1, and {max(versions)} would not start with it. Upgrade first."
        )
    try:
        config, library = config_text(out.absolute(), daemon_user), compile_plugin(target)
        out.mkdir(parents=True, exist_ok=True)
        if versions:
            check_that_it_loads(versions[max(versions)], library, out)
        # The library comes first, for a broker does not start if its config names one that is missing.
        write_atomically(out / LIBRARY_NAME, library.decode(errors="surrogateescape"))
        write_atomically(out / CONFIG_NAME, config)
    except UnencodableError:
        raise BadInputError("--out and --daemon-user must each be one line, with no space at either end.") from None
    except BuildError as error:
        raise OperationError(f"The plugin was not built: {error}") from None
    except OSError as error:
        raise OperationError(f"{out} cannot be written: {error.strerror}") from None
    print(f"Wrote {out / LIBRARY_NAME} and {CONFIG_NAME}. The broker loads it at its next start; `drain` it first.")
