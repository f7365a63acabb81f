"""`bridgewright status`."""

import contextlib
import sys
import time
from collections.abc import Iterator
from typing import Annotated, Any

import typer

from orchestrator.cli.asking import find_daemon, request
from orchestrator.cli.catalog import examples
from orchestrator.cli.options import FleetFile, FormatOption
from orchestrator.cli.output import Format, print_json, shortened, wrapped
from orchestrator.errors import OperationError
from orchestrator.words import count, figure, listing

_WATCH_SECONDS = 1
_MOST_SHOWN = 20
# `plan` cannot explain these.
_SEEN_BY_THE_DAEMON = "shared-client-id", "plugin-unsaved", "clock-skew"


@examples("--watch")
def status(
    path: FleetFile,
    watch: Annotated[bool, typer.Option("--watch", help="Keep it up to date.")] = False,
    output: FormatOption = Format.TEXT,
) -> None:
    """Show the running daemon's brokers, links and rollout. Exits with 1 if anything needs attention."""
    daemon = find_daemon(path)
    absent = (
        f"No daemon answers at {daemon.listen}. The brokers keep their routes; `bridgewright plan` looks without one."
    )
    if not watch:
        if (status := request(daemon, "/status.json")) is None:
            raise OperationError(absent)
        print_json(status) if output is Format.JSON else print(status_text(status))
        sys.exit(bool(status["attention"]) or status["state"] == "degraded")
    shown = None
    with contextlib.suppress(KeyboardInterrupt):
        while True:
            status = request(daemon, "/status.json")
            text = status_text(status) if status else absent
            if text != shown and output is Format.JSON:
                print_json(status)
            elif text != shown:
                print("\x1b[H\x1b[2J" if sys.stdout.isatty() else "\n" if shown else "", text, sep="", flush=True)
            shown = text
            time.sleep(_WATCH_SECONDS)


def status_text(status: dict[str, Any]) -> str:
    return "\n\n".join(_sections(status))


def _sections(status: dict[str, Any]) -> Iterator[str]:
    if status["attention"]:
        yield "\n".join(
            [
                "Needs attention:",
                *(wrapped(f"- {item['message']} {item['remedy']}") for item in status["attention"][:_MOST_SHOWN]),
            ]
        )
    if losses := status["losses"]:
        lines = (wrapped(f"- {loss['message']} {_noticed(loss)} {loss['remedy']}") for loss in losses[:_MOST_SHOWN])
        rest = [f"- {len(losses) - _MOST_SHOWN} more; --format json lists them all"] if losses[_MOST_SHOWN:] else []
        yield "\n".join(["Lost, or perhaps lost:", *lines, *rest])
    sizes = (
        count(len(status["brokers"]), "broker"),
        count(status["figures"]["links"], "link"),
        count(status["channel_count"], "channel"),
    )
    seen = [warning for warning in status["warnings"] if warning["code"] in _SEEN_BY_THE_DAEMON]
    yield from (wrapped(f"Warning: {warning['message']} {warning['remedy']}") for warning in seen)
    others = sum(warning["code"] not in (*_SEEN_BY_THE_DAEMON, "loss") for warning in status["warnings"])
    warnings = f"; {count(others, 'warning')}, which `plan` explains" if others else ""
    degree = status["figures"]["average_weighted_degree"]
    yield f"{status['state'].capitalize()}: {', '.join(sizes)}, weighted degree {figure(degree)}{warnings}"
    if status["reasons"]:
        yield wrapped(status["sentence"])
    if status["routed"]:
        yield "The plugin routes this fleet."
    elif cause := status["why_not_routed"]:
        yield wrapped(f"The plugin does not route this fleet, because {cause}.")
    rollout = status["rollout"]
    # Old routes that stay for an outage are no change that is overdue, and the outage's notice tells of them.
    if rollout and (rollout["connections"] or not (status["routed"] and status["state"] == "waiting")):
        phases = listing(f"{number} {phase}" for phase, number in rollout["connections"].items()) or "none in hand"
        because = f", because {listing(rollout['because'])}" if rollout["because"] else ""
        yield wrapped(f"A change has been due for {rollout['seconds']} s{because}. Connections: {phases}.")
    brokers = sorted(
        status["brokers"].items(), key=lambda pair: (pair[1]["up"], pair[1]["table"] != "incomplete", pair[0])
    )
    yield shortened(
        ["broker", "data center", "version", "state", "subscription table", "filters", "links"],
        [_broker_row(name, broker) for name, broker in brokers],
    )
    if links := sorted(status["links"], key=lambda link: link["up"]):
        rows = [
            ("/".join(link["brokers"]), _link_state(link), link["weight"] or "", link["connections"]) for link in links
        ]
        yield shortened(["link", "state", "weight", "connections"], rows)


def _noticed(loss: dict[str, Any]) -> str:
    minutes = loss["seconds_ago"] // 60
    return f"That was noticed {count(minutes, 'minute')} ago." if minutes else "That was noticed just now."


def _link_state(link: dict[str, Any]) -> str:
    if link["up"]:
        return "up, as a second path" if link["second_path"] else "up"
    return "staged as a detour" if link["standby"] else "DOWN"


def _broker_row(name: str, broker: dict[str, Any]) -> list[str | float]:
    state = "up" if broker["up"] else "OUT OF REACH"
    state += ", routed around" if broker["routed_around"] else ", drained" if broker["drained"] else ""
    version = broker["version"] or ""
    return [name, broker["datacenter"], version, state, broker["table"], broker["filters"], broker["degree"]]
