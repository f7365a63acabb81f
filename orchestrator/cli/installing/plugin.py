"""`bridgewright plugin`. Like the agent, it loads nothing of the planner."""

from pathlib import Path
from typing import Annotated

import typer

from bridges.files import read_directory, read_file, write_atomically
from bridges.mosquitto import binary
from bridges.mosquitto.handwritten.broker_config import BrokerConfig
from bridges.mosquitto.syntax import UnencodableError
from bridges.mosquitto.version import V2_1
from bridges.plugin.build import LIBRARY_NAME, BuildError, check_that_it_loads, compile_plugin, config_text
from orchestrator.cli.catalog import examples
from orchestrator.errors import BadInputError, OperationError
from orchestrator.install.plugin_config import config_name, daemons_account, is_ours


@examples("--out /etc/mosquitto/conf.d")
def plugin(
    out: Annotated[Path, typer.Option(metavar="DIR", help="A directory that the broker includes.")],
    daemon_user: Annotated[
        str | None, typer.Option(metavar="NAME", help="The one account that may set its routes; '' if it has none.")
    ] = None,
    target: Annotated[
        str | None, typer.Option(metavar="TRIPLE", help="For another machine, as in aarch64-linux-musl.")
    ] = None,
    main: Annotated[
        Path | None,
        typer.Option("--config", metavar="FILE", help="The broker's, if it is no mosquitto.conf above DIR."),
    ] = None,
) -> None:
    """Build the optional plugin for Mosquitto 2.1, and write a config file that loads it."""
    versions = {} if target else binary.installed()
    if versions and max(versions) < V2_1:
        raise BadInputError(
            f"The plugin needs Mosquitto 2.1, and {max(versions)} would not start with it. Upgrade first."
        )
    directory = out.absolute()
    config = _config_around(directory, main)
    name, account = config_name(config, directory), daemons_account(config) if daemon_user is None else daemon_user
    try:
        text, library = config_text(directory, account or None), compile_plugin(target)
        out.mkdir(parents=True, exist_ok=True)
        if versions:
            check_that_it_loads(versions[max(versions)], library, out)
        # The library comes first, for a broker does not start if its config names one that is missing.
        write_atomically(out / LIBRARY_NAME, library.decode(errors="surrogateescape"))
        for earlier in [path for path in out.iterdir() if is_ours(path, out)]:
            earlier.replace(out / name)
        write_atomically(out / name, text)
    except UnencodableError:
        raise BadInputError("--out and --daemon-user must each be one line, with no space at either end.") from None
    except BuildError as error:
        raise OperationError(f"The plugin was not built: {error}") from None
    except OSError as error:
        raise OperationError(f"{out} cannot be written: {error.strerror}") from None
    print(f"Wrote {out / LIBRARY_NAME} and {name}. The broker loads it at its next start; `drain` it first.")
    if account and daemon_user is None:
        print(f"It takes routes only from the account {account}. If the daemon has another, give --daemon-user.")


def _config_around(directory: Path, main: Path | None) -> BrokerConfig:
    """The config that includes the directory. Without one, as for another machine, the directory is all we know."""

    def read_if_there(included: Path) -> dict[Path, str]:
        return read_directory(included) if included.exists() else {}

    usual = [parent / "mosquitto.conf" for parent in directory.parents]
    try:
        for path in [main.absolute()] if main else filter(Path.exists, usual):
            config = BrokerConfig.read(path, path.parent, read_file, read_if_there)
            if config.included_as(directory / LIBRARY_NAME):
                return config
        if main:
            raise BadInputError(f"{main} lacks the line `include_dir {directory}`, so the plugin would not be loaded.")
        return BrokerConfig.read(Path(), directory, lambda _: "include_dir .", read_if_there)
    except OSError as error:
        raise BadInputError(f"The broker's config cannot be read: {error.filename}: {error.strerror}.") from None
