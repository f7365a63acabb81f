"""The arguments and options that several commands share."""

import os
from pathlib import Path
from typing import Annotated

import typer

from orchestrator.cli.output import Format
from orchestrator.errors import BadInputError

ALGORITHMS = "dcmaw, grmaw, pdmaw, pdrdmaw, trmaw, gm or exact"
_USUAL_PLACES = Path("fleet.yaml"), Path("/etc/bridgewright/fleet.yaml")

FleetFile = Annotated[
    Path | None, typer.Argument(metavar="FLEET", help="The fleet file; see `bridgewright --help`.", show_default=False)
]
OneBroker = Annotated[list[str], typer.Argument(metavar="[FLEET] BROKER", show_default=False)]
FormatOption = Annotated[Format, typer.Option("--format", help="How to print the result.")]
Offline = Annotated[bool, typer.Option("--offline", help="Contact no broker; go by `subscribes` alone.")]
Yes = Annotated[bool, typer.Option("--yes", help="Do not ask.")]
Undo = Annotated[bool, typer.Option("--undo", help="Take it all back.")]
NewFleetFile = Annotated[
    Path, typer.Option("--out", metavar="FILE", help="The fleet file to write. It must not exist.")
]


def fleet_file(given: Path | None) -> Path:
    if path := given or os.environ.get("BRIDGEWRIGHT_FLEET"):
        return Path(path)
    return next((file for file in _USUAL_PLACES if os.path.exists(file)), _USUAL_PLACES[0])  # noqa: PTH110 (never raises)


def fleet_and(arguments: list[str], too_many: str) -> tuple[Path, str]:
    """For a command that takes one argument after the optional fleet file."""
    *fleet, last = arguments
    if fleet[1:]:
        raise BadInputError(too_many)
    return fleet_file(Path(fleet[0]) if fleet else None), last
