"""The operator's requests to the daemon: `pause`, `resume`, `drain`, `undrain`, `failover` and `forget`."""

from pathlib import Path
from typing import Annotated

import typer

from orchestrator.cli.asking import find_daemon, request
from orchestrator.cli.catalog import examples
from orchestrator.cli.options import FleetFile, FormatOption, fleet_and
from orchestrator.cli.output import Format, print_json, wrapped
from orchestrator.errors import BadInputError, OperationError
from orchestrator.fleet.load import load_fleet
from orchestrator.fleet.model import Fleet
from orchestrator.fleet.whereabouts import TOKEN_FILE
from orchestrator.runtime.store import Store
from orchestrator.words import listing, quoted

_ANSWER_SECONDS = 600
_Broker = Annotated[list[str], typer.Argument(metavar="[FLEET] BROKER", show_default=False)]


@examples("fleet.yaml")
def pause(path: FleetFile) -> None:
    """Have the daemon leave the routes as they are. This outlasts its restarts. It still cuts a loop."""
    _set_paused(path, paused=True)


@examples("fleet.yaml")
def resume(path: FleetFile) -> None:
    """End a pause."""
    _set_paused(path, paused=False)


@examples("fra-1")
def drain(arguments: _Broker, output: FormatOption = Format.TEXT) -> None:
    """Route around a working broker, with no loss. Run it before maintenance; it returns when that is done."""
    _request("drain", arguments, output)


@examples("fra-1")
def undrain(arguments: _Broker, output: FormatOption = Format.TEXT) -> None:
    """Let a drained broker pass on messages again."""
    _request("undrain", arguments, output)


@examples("fra-1")
def failover(arguments: _Broker, output: FormatOption = Format.TEXT) -> None:
    """Stop waiting for a failed broker or its links. Takes the detour now, even where that costs a queue."""
    _request("failover", arguments, output)


@examples("fra-1")
def forget(arguments: _Broker, output: FormatOption = Format.TEXT) -> None:
    """Drop all record of a broker that will not come back. If its bridges did come back, they could loop."""
    _request("forget", arguments, output)


def _set_paused(path: Path, *, paused: bool) -> None:
    daemon = find_daemon(path)
    if daemon.mistakes and not (daemon.state_dir / TOKEN_FILE).exists():
        raise daemon.mistakes  # one of them is in `state_dir`, so the daemon would not see the mark
    Store(daemon.state_dir).mark("paused", on=paused)
    print("Changes are paused; one that is under way will finish." if paused else "Changes are resumed.")


def _request(kind: str, arguments: list[str], output: Format) -> None:
    path, broker = fleet_and(arguments, f"{kind} takes one broker")
    daemon = find_daemon(path)
    if (result := request(daemon, "/order", {"kind": kind, "broker": broker}, _ANSWER_SECONDS)) is None:
        raise OperationError(
            f"No daemon answers at {daemon.listen}. {_without_a_daemon(kind, load_fleet(path), broker)}"
        )
    if output is Format.JSON:
        print_json(result)
    else:
        print(wrapped(result["message"]))


def _without_a_daemon(kind: str, fleet: Fleet, broker: str) -> str:
    if kind == "failover":
        return "Only a running daemon fails over."
    store = Store(fleet.state_dir)
    if broker not in {*fleet.brokers, *store.ledger.brokers, *store.marks.drained}:
        raise BadInputError(f"{quoted(broker)} is no broker of this fleet, which has {listing(fleet.brokers, 8)}")
    store.mark("forgotten" if kind == "forget" else "drained", broker, on=kind != "undrain")
    return "The request is saved, but nothing has changed yet: `bridgewright run` or `apply` carries it out."
