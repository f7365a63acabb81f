"""The arguments and options that several commands share."""

import os
from pathlib import Path
from typing import Annotated, Any

import typer

from orchestrator.cli.output import Format
from orchestrator.errors import BadInputError
from orchestrator.words import quoted

_USUAL_PLACES = Path("fleet.yaml"), Path("/etc/bridgewright/fleet.yaml")


def _usual_fleet_file() -> Path:
    if path := os.environ.get("BRIDGEWRIGHT_FLEET"):
        return Path(path)
    return next((file for file in _USUAL_PLACES if os.path.exists(file)), _USUAL_PLACES[0])  # noqa: PTH110 (never raises)


FleetFile = Annotated[
    Path,
    typer.Argument(
        metavar="FLEET",
        help="The fleet file; see `bridgewright --help`.",
        default_factory=_usual_fleet_file,
        show_default=False,
    ),
]
FormatOption = Annotated[Format, typer.Option("--format", help="How to print the result.")]
Offline = Annotated[bool, typer.Option("--offline", help="Contact no broker; go by `subscribes` alone.")]
Yes = Annotated[bool, typer.Option("--yes", help="Do not ask.")]
Undo = Annotated[bool, typer.Option("--undo", help="Take it all back.")]


def fleet_and(arguments: list[str], too_many: str) -> tuple[Path, str]:
    """For a command that takes one argument after the optional fleet file."""
    *fleet, last = arguments
    if fleet[1:]:
        raise BadInputError(too_many)
    return Path(fleet[0]) if fleet else _usual_fleet_file(), last


def algorithm_option(lead: str) -> Any:
    """`lead` starts its help."""
    from orchestrator.solver import ALGORITHMS

    def known(name: str | None) -> str | None:
        if name not in (None, *ALGORITHMS):
            raise BadInputError(f"--algorithm: {quoted(str(name))} is unknown; choose from {', '.join(ALGORITHMS)}")
        return name

    return typer.Option(metavar="NAME", help=f"{lead} {', '.join(ALGORITHMS)}.", callback=known)
