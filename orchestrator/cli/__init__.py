"""The command line."""

import sys
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer.core import TyperGroup

from orchestrator.cli.catalog import COMMANDS, help_of, load_command
from orchestrator.cli.output import start_logging
from orchestrator.errors import BadInputError, OperationError

if TYPE_CHECKING:
    from importlib.metadata import Distribution

_SMALL_INSTALL = "bridgewright-agent"


class _LazyGroup(TyperGroup):
    """Lists every command, and loads only the one that is named. So each starts with no library but its own."""

    def get_command(self, ctx: Any, cmd_name: str) -> Any:
        if listed := super().get_command(ctx, cmd_name):
            listed.help = help_of(cmd_name)
        return listed

    def resolve_command(self, ctx: Any, args: list[str]) -> tuple[str | None, Any, list[str]]:
        name, _, rest = super().resolve_command(ctx, args)
        return name, load_command(name) if name else None, rest


app = typer.Typer(cls=_LazyGroup, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
for name in COMMANDS:
    app.command(name)(lambda: None)  # a place in the list; `resolve_command` gives the real one


def main() -> None:
    start_logging()
    try:
        app(prog_name="bridgewright")
    except (BadInputError, OperationError) as error:
        print(error, file=sys.stderr)
        sys.exit(2 if isinstance(error, BadInputError) else 1)
    except ModuleNotFoundError:
        if _distribution().name != _SMALL_INSTALL:
            raise
        print(
            f"{_SMALL_INSTALL} has only `agent`, `join` and `plugin`. Run this on the daemon's host.", file=sys.stderr
        )
        sys.exit(2)


def _distribution() -> "Distribution":
    from importlib.metadata import distribution, distributions

    return next(iter(distributions(name="bridgewright")), None) or distribution(_SMALL_INSTALL)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(_distribution().name, _distribution().version)
        raise typer.Exit


@app.callback()
def bridgewright(
    _: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Turns a fleet of stock Mosquitto brokers into one logical broker.

    FLEET defaults to $BRIDGEWRIGHT_FLEET, then ./fleet.yaml, then /etc/bridgewright/fleet.yaml.

    Exit codes: 0 fine, 1 the operation or check failed, 2 bad input.
    """
