"""`bridgewright init`, `import` and `schema`, which help to write a fleet file."""

import json
import os
import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from bridges.address import Address
from bridges.connection import BROKER_NAME
from bridges.mosquitto.handwritten.broker_config import INCLUDE_DIR
from bridges.mosquitto.handwritten.summary import Handwritten, read_handwritten
from orchestrator.adopting.template import Draft, fleet_text, usable_name
from orchestrator.cli.catalog import examples
from orchestrator.cli.options import FormatOption
from orchestrator.cli.output import Format, print_json, wrapped
from orchestrator.errors import BadInputError, refusing, writing
from orchestrator.fleet.schema import fleet_schema
from orchestrator.fleet.text import read_text
from orchestrator.fleet.values import MQTT_PORT
from orchestrator.words import count, quoted

if TYPE_CHECKING:
    from orchestrator.adopting.importing import Imported

_NewFile = Annotated[Path, typer.Option("--out", metavar="FILE", help="The fleet file to write. It must not exist.")]


@examples(">fleet.schema.json")
def schema() -> None:
    """Print the JSON Schema of the fleet file."""
    print(json.dumps(fleet_schema(), indent=2))


@examples("fra-1=10.0.1.5@fra iad-1=10.0.2.5:8883@iad")
def init(
    brokers: Annotated[list[str], typer.Argument(metavar="[NAME=]HOST[:PORT][@DATACENTER]...", show_default=False)],
    out: _NewFile = Path("fleet.yaml"),
) -> None:
    """Write a commented fleet file for these brokers."""
    drafts: dict[str, Draft] = {}
    for text in brokers:
        name, rest = _split_name(text)
        place, _, datacenter = rest.partition("@")
        with refusing(quoted(text)):
            address = Address.parse(place, MQTT_PORT)
        name = name or usable_name(address.host if address.port == MQTT_PORT else f"{address.host}-{address.port}")
        if name in drafts or address in (draft.address for draft in drafts.values()):
            raise BadInputError(f"{quoted(text)} repeats a name or an address; give each broker once")
        if not datacenter.isprintable():
            raise BadInputError(f"{quoted(text)} will not do; give the data center a name, on one line")
        drafts[name] = Draft(name, address, datacenter.strip() or name)
    _write(out, fleet_text(list(drafts.values()), ["#"]))
    print(f"Wrote {out}, with {count(len(drafts), 'broker')}. Next: bridgewright doctor {out}")


@examples("fra-1=fra/mosquitto.conf iad-1=iad/mosquitto.conf --broker fra-1=10.0.1.5:1883")
def import_(
    paths: Annotated[
        list[str], typer.Argument(metavar="[NAME=]CONFIG...", help="A mosquitto.conf a broker.", show_default=False)
    ],
    brokers: Annotated[
        list[str] | None, typer.Option("--broker", metavar="NAME=HOST:PORT", help="Where bridges dial a broker.")
    ] = None,
    out: _NewFile = Path("fleet.yaml"),
    output: FormatOption = Format.TEXT,
) -> None:
    """Write a fleet file from Mosquitto configs. Reports their loops, and what cannot be carried over."""
    from orchestrator.adopting.importing import interpret  # it loads the planner, which the other two do not need

    configs: dict[str, Handwritten] = {}
    unread: list[str] = []
    for text in paths:
        name, rest = (None, text) if Path(text).exists() else _split_name(text)
        path = Path(rest, "mosquitto.conf") if Path(rest).is_dir() else Path(rest)
        name = name or usable_name(path.absolute().parent.name if path.stem == "mosquitto" else path.stem)
        if name in configs:
            raise BadInputError(f"{quoted(text)} would also be called {name}; name it, as in other={rest}")
        configs[name] = read_handwritten(_files_of(path, unread), whole=True)
    addresses = {}
    for text in brokers or ():
        name, rest = _split_name(text)
        with refusing(f"--broker: {quoted(text)}"):
            if name is None:
                raise ValueError("write NAME=HOST:PORT")
            addresses[name] = Address.parse(rest, MQTT_PORT)
    imported = interpret(configs, addresses)
    imported.left_out.extend(unread)
    _write(out, fleet_text(imported.brokers, imported.share, imported.left_out, imported.never_link))
    _report(imported, out, output)


def _report(imported: "Imported", out: Path, output: Format) -> None:
    if output is Format.JSON:
        bridges = [
            {"name": bridge.bridge.name, "owner": bridge.owner, "peers": bridge.peers, "place": bridge.bridge.place}
            | {"features": bridge.bridge.features, "topics": [line._asdict() for line in bridge.bridge.topics]}
            for bridge in imported.bridges
        ]
        print_json({"fleet": str(out), "bridges": bridges, "left_out": imported.left_out, "loops": imported.loops})
        return
    sizes = (
        count(len(imported.brokers), "broker"),
        count(len(imported.share), "shared filter"),
        count(len(imported.bridges), "bridge"),
    )
    print("Wrote {}: {} and {}, from {}.".format(out, *sizes))
    if imported.never_link is not None:
        print("To keep one-way bridges one-way, its routes follow only the old links and topics; its comments say how.")
    for title, lines in (
        ("Loops in the bridges as they stand", imported.loops),
        ("Not carried over", imported.left_out),
    ):
        if lines:
            print(f"\n{title}:", *(wrapped(f"- {line}") for line in lines), sep="\n")
    print(f"\nNext: bridgewright plan {out} --offline")


def _files_of(path: Path, unread: list[str]) -> dict[Path, str]:
    """A config that was copied from its host names directories that now lie beside it, if anywhere."""
    files = {path: read_text(path)}
    for written in INCLUDE_DIR.findall(files[path]):
        candidates = path.parent / Path(written).name, path.parent / written
        if directory := next((candidate for candidate in candidates if os.path.isdir(candidate)), None):  # noqa: PTH112 (never raises)
            files |= {file: read_text(file) for file in sorted(directory.glob("*.conf"))}
        else:
            unread.append(f"{path} includes {quoted(written)}, which is not here; copy it beside the file.")
    return files


def _split_name(text: str) -> tuple[str | None, str]:
    found = re.fullmatch(f"({BROKER_NAME})=(.+)", text, re.DOTALL)
    return (found[1], found[2]) if found else (None, text)


def _write(out: Path, text: str) -> None:
    if os.path.lexists(out):
        raise BadInputError(f"{out} exists; move it, or name another file with --out")
    with writing(out), out.open("x", encoding="utf-8") as file:
        file.write(text)
