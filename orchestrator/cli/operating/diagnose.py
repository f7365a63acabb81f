"""`bridgewright trace`, `verify`, `doctor` and `acl`."""

import sys
from collections.abc import Callable, Iterator
from typing import Annotated, Any

import typer

from orchestrator.cli.asking import ask, request
from orchestrator.cli.catalog import examples
from orchestrator.cli.options import FleetFile, FormatOption, Offline, fleet_and
from orchestrator.cli.output import Format, print_json, shortened, wrapped
from orchestrator.errors import BadInputError, OperationError
from orchestrator.fleet.load import load_fleet
from orchestrator.fleet.whereabouts import whereabouts
from orchestrator.words import count, figure, listing, quoted

Json = dict[str, Any]


def _finish(result: Json, lines: Callable[[Json], Iterator[str]], output: Format, *, passed: bool) -> None:
    print_json(result) if output is Format.JSON else print("\n".join(lines(result)))
    sys.exit(not passed)


@examples("alerts/fire --from fra-1")
def trace(
    arguments: Annotated[list[str], typer.Argument(metavar="[FLEET] TOPIC", show_default=False)],
    source: Annotated[str, typer.Option("--from", metavar="BROKER", help="Where it is published.")],
    offline: Offline = False,
    output: FormatOption = Format.TEXT,
) -> None:
    """Show a message's paths, or why there are none. Publishes nothing."""
    path, topic = fleet_and(arguments, "trace takes one topic; put it in quotes if it has a space")
    if offline:
        from orchestrator.planning.plan import make_plan
        from orchestrator.planning.view import View
        from orchestrator.views import trace as tracing

        plan = make_plan(fleet := load_fleet(path), View())
        result = tracing.trace(tracing.Scene(fleet, View(), plan, plan.connections), topic, source)
    else:
        result = ask(path, {"kind": "trace", "topic": topic, "source": source})
    _finish(result, _trace_lines, output, passed=result["delivered"])


def _trace_lines(result: Json) -> Iterator[str]:
    subscribers = result["subscribers"]
    reached = sum(not subscriber["problem"] for subscriber in subscribers)
    what = f"{quoted(result['topic'])} from {result['from']}"
    yield (
        f"{what} reaches {reached} of {count(len(subscribers), 'broker')} with a subscriber."
        if subscribers
        else f"{what} has no known subscriber."
    )
    for subscriber in sorted(subscribers, key=lambda row: (not row["problem"], row["latency"] or 0)):
        yield f"\n{subscriber['broker']}, for {listing(map(quoted, subscriber['subscriptions']))}"
        if path := subscriber["path"]:
            weight = ("price {} per GB" if result["priced"] else "round trip {} ms").format(
                figure(subscriber["latency"])
            )
            yield f"  {' -> '.join(path)}, {weight}" if path[1:] else "  on the same broker"
        if second := subscriber["second_path"]:
            yield f"  {' -> '.join(second)}, as a second path"
        if subscriber["problem"]:
            yield wrapped(f"  NOT DELIVERED: {subscriber['problem']}")
    yield from (wrapped(f"Note: {note}") for note in result["notes"])


@examples("--probes 100")
def verify(
    path: FleetFile,
    probes: Annotated[
        int, typer.Option(metavar="N", min=1, max=1000, help="In each direction of each connection.")
    ] = 20,
    output: FormatOption = Format.TEXT,
) -> None:
    """Send probes through the live links. No subscriber sees them."""
    result = ask(path, {"kind": "verify", "probes": probes})
    _finish(result, _verification_lines, output, passed=result["passed"])


def _verification_lines(result: Json) -> Iterator[str]:
    directions = sorted(
        result["directions"], key=lambda row: (-row["lost"] - row["duplicated"], row["from"], row["to"])
    )
    if not directions:
        yield "No connection is live, so there is nothing to verify."
        return
    columns = "from", "to", "sent", "lost", "duplicated", "median_ms", "max_ms", "problem"
    header = [column.replace("_", " ") for column in columns]
    yield shortened(
        header,
        [["" if direction[column] is None else direction[column] for column in columns] for direction in directions],
    )
    totals = (f"{sum(direction[name] for direction in directions)} {name}" for name in ("sent", "lost", "duplicated"))
    verdict = "PASS" if result["passed"] else "FAIL"
    yield f"{verdict}: {', '.join(totals)}. Delays include the way to and from this host."


@examples("fleet.yaml")
def doctor(path: FleetFile, output: FormatOption = Format.TEXT) -> None:
    """Check each broker, and print the lines that would mend it."""
    from orchestrator.diagnosis.starting import start_findings

    try:
        is_running = request(whereabouts(path), "/status.json") is not None
    except OperationError:
        is_running = False  # something else listens there, which is one of the findings
    own = [finding._asdict() for finding in start_findings(path, is_running=is_running)]
    result = ask(path, {"kind": "doctor"}, prefer_daemon=False) | {"daemon": own}
    result["passed"] &= not any(finding["result"] == "failed" for finding in own)
    _finish(result, _examination_lines, output, passed=result["passed"])


def _examination_lines(result: Json) -> Iterator[str]:
    for name, findings in {"the daemon, as this user": result["daemon"], **result["brokers"]}.items():
        yield name
        for finding in findings:
            word = "ok" if finding["result"] == "ok" else finding["result"].upper()
            yield f"  {word:8}{finding['check']:12}{finding['text']}"
            yield from (f"{'':26}{line}" for line in finding["lines"])


@examples("--broker fra-1")
def acl(
    path: FleetFile,
    broker: Annotated[str | None, typer.Option(metavar="NAME", help="For this one alone.")] = None,
    dynamic_security: Annotated[
        bool, typer.Option("--dynamic-security", help="As a role for the dynamic security plugin, in JSON.")
    ] = False,
) -> None:
    """Print the least that a broker's acl_file must allow."""
    from orchestrator.diagnosis.acl import acl_lines, dynamic_security_role, least_acl

    fleet = load_fleet(path)
    if broker is not None and broker not in fleet.brokers:
        raise BadInputError(
            f"--broker: {quoted(broker)} is not in the fleet, which has {listing(sorted(fleet.brokers), 12)}"
        )
    needs = {
        name: least_acl(fleet.share, fleet.brokers[name]) for name in ([broker] if broker else sorted(fleet.brokers))
    }
    if dynamic_security:
        roles, *others = {tuple((need.role, need.rules) for need in own) for own in needs.values()}
        if others:
            raise BadInputError("--dynamic-security: the brokers need different roles; choose one with --broker")
        for role in roles:
            print_json(dynamic_security_role(*role))
        return
    alike: dict[str, list[str]] = {}
    for name, own in needs.items():
        lines = []
        for need in own:
            if not need.account.username:
                lines.append("# Before any `user` line, or under that of our certificate.")
            lines += acl_lines(need.account, need.rules)
        alike.setdefault("\n".join(lines), []).append(name)
    print("\n\n".join(f"# For {listing(names, 10)}.\n{text}" for text, names in alike.items()))
