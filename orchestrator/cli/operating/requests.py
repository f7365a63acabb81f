"""`bridgewright drain`, `undrain`, `failover` and `forget`."""

from pathlib import Path

from orchestrator.cli.asking import find_daemon, request
from orchestrator.cli.output import Format, print_json, wrapped
from orchestrator.errors import BadInputError, OperationError
from orchestrator.fleet.load import load_fleet
from orchestrator.fleet.model import Fleet
from orchestrator.runtime.store import Store
from orchestrator.words import listing, quoted

_ANSWER_SECONDS = 600


def give_order(kind: str, path: Path, broker: str, output: Format) -> None:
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
    return "The order is saved, but nothing has changed yet: `bridgewright run` or `bridgewright apply` carries it out."
