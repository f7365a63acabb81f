"""`bridgewright plan`."""

import asyncio
import gc
import logging
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

from bridges.files import write_atomically
from bridges.mosquitto.generated.config import OUR_MARK, broker_file
from bridges.mosquitto.generated.logins import Login
from orchestrator.cli.catalog import examples
from orchestrator.cli.operating.comparison import closing_verdict, comparison
from orchestrator.cli.options import FleetFile, FormatOption, Offline, algorithm_option
from orchestrator.cli.output import Format, print_json, shortened, wrapped
from orchestrator.cli.progress import with_progress
from orchestrator.errors import BadInputError, writing
from orchestrator.fleet.load import load_fleet
from orchestrator.fleet.model import Fleet
from orchestrator.fleet.security import Account
from orchestrator.fleet.whereabouts import whereabouts
from orchestrator.planning.notice import Notice
from orchestrator.planning.plan import Plan, make_plan
from orchestrator.planning.view import View
from orchestrator.views.difference import difference_text
from orchestrator.views.page import page
from orchestrator.views.summary import is_for_the_plugin, picture, summary
from orchestrator.words import count, listing, quoted

log = logging.getLogger(__name__)
_NOTICES_OF_A_KIND = 5
_SURVEY_SECONDS = 60
_NO_SECOND_PATHS = Notice(
    "one-path",
    "An offline plan is one for plain bridges, so it leaves out the second paths of `paths: 2`.",
    "Plan without --offline, once every broker has the plugin.",
)


@examples("fleet.yaml", "fleet.yaml --offline --out bridges --html plan.html")
def plan(
    path: FleetFile,
    offline: Offline = False,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Write DIR/<broker>.conf for each broker.")] = None,
    html: Annotated[Path | None, typer.Option(metavar="FILE", help="Write the plan as a web page.")] = None,
    algorithm: Annotated[str | None, algorithm_option("Solve afresh with")] = None,
    output: FormatOption = Format.TEXT,
) -> None:
    """Show the overlay, and change nothing. Gives its cost, and its difference from what is live."""
    gc.disable()  # a large plan is millions of small objects, none of them garbage
    fleet = load_fleet(path, to_contact=not offline)
    if algorithm:
        fleet = fleet.model_copy(update={"solver": fleet.solver.model_copy(update={"algorithm": algorithm})})
    if out:
        _refuse_live_directory(fleet, out)
    change, tables = None, dict[str, str]()
    if offline:
        planned = _offline_plan(fleet)
    else:
        planned, change, tables = _live_plan(path, fleet, afresh=bool(algorithm))
    if out and is_for_the_plugin(planned):
        raise BadInputError(
            "--out: the plugin routes this fleet, so no file has its topics; --offline plans without it"
        )
    if out:
        write_files(fleet, planned, out)
    if html:
        with writing(f"--html: {html}"):
            html.write_text(page(picture(fleet, planned)), "utf-8")
    if output is Format.JSON:
        result = summary(fleet, planned)
        for name, broker in result["brokers"].items():
            broker["table"] = tables.get(name)
        print_json(result | {"difference": change})
    else:
        print("\n\n".join([*_sections(fleet, planned, tables), *([difference_text(change)] if change else [])]))


def _offline_plan(fleet: Fleet) -> Plan:
    stages = ["planning"]
    plan = with_progress(lambda: make_plan(fleet, View(), stages.append), lambda: stages[-1])
    # Whether the plugin routes cannot be told from the fleet file.
    return replace(
        plan, notices=tuple(_NO_SECOND_PATHS if notice.code == "one-path" else notice for notice in plan.notices)
    )


def _live_plan(path: Path, fleet: Fleet, *, afresh: bool) -> tuple[Plan, dict[str, Any], dict[str, str]]:
    """With the state of each broker's table. Only the daemon can reach the agents while it runs."""
    from orchestrator.cli.asking import request
    from orchestrator.commands.preview import live_plan, look
    from orchestrator.diagnosis.survey import Survey

    logging.getLogger("orchestrator").setLevel(logging.ERROR)  # the plan's warnings say the same
    answer = request(whereabouts(path), "/ask", {"kind": "survey"}, _SURVEY_SECONDS) if fleet.agents else None
    seen, stages = Survey.model_validate(answer) if answer else asyncio.run(look(fleet)), ["planning"]
    plan, change = with_progress(lambda: live_plan(fleet, seen, stages.append, afresh=afresh), lambda: stages[-1])
    return plan, change, seen.tables


def _refuse_live_directory(fleet: Fleet, out: Path) -> None:
    for name, broker in fleet.brokers.items():
        if broker.apply and broker.apply.include_dir and broker.apply.include_dir.resolve() == out.resolve():
            raise BadInputError(f"--out: {name} would load every broker's file from {out}; choose another directory")


def write_files(fleet: Fleet, plan: Plan, directory: Path) -> None:
    """Every broker gets one, so that no file of an earlier plan is left to loop with these."""
    owned: dict[str, list[Any]] = {name: [] for name in fleet.brokers}
    for connection in plan.connections:
        owned[connection.owner].append(connection)
    logins = {name: _login(broker.security.of_bridges) for name, broker in fleet.brokers.items() if broker.security}
    if any(broker.security and broker.security.of_bridges.password for broker in fleet.brokers.values()):
        log.warning("A plan holds no passwords. Add remote_password after each remote_username in %s.", directory)
    with writing(f"--out: {directory}"):
        directory.mkdir(parents=True, exist_ok=True)
        for name in owned:
            path = directory / f"{name}.conf"
            if path.exists() and OUR_MARK.encode() not in path.read_bytes():
                raise BadInputError(f"--out: {path} was not written by Bridgewright; choose another directory")
        for name, connections in owned.items():
            write_atomically(
                directory / f"{name}.conf", broker_file(name, connections, logins, probes=False), durable=False
            )


def _login(security: Account) -> Login:
    paths = (security.tls.ca, security.tls.cert, security.tls.key) if security.tls else ()
    return Login(security.username, None, *(str(path) if path else None for path in paths))


def _sections(fleet: Fleet, plan: Plan, tables: Mapping[str, str]) -> Iterator[str]:
    sizes = [("broker", len(fleet.brokers)), ("channel", len(plan.routes)), ("link", len(plan.links))]
    how = ", routed by the plugin" if is_for_the_plugin(plan) else ""
    yield ", ".join(count(number, noun) for noun, number in sizes) + how
    if plan.routes:
        yield comparison(plan)
        links = [
            ("/".join(link.brokers), link.weight, len(link.channels), len(link.connections)) for link in plan.links
        ]
        yield shortened(["link", "weight", "channels", "connections"], links)
        channels = [
            (
                route.channel,
                route.weighted_diameter,
                route.hop_diameter,
                route.stretch,
                len(route.feeders),
                listing(route.members, 4),
            )
            for route in sorted(plan.routes, key=lambda route: -route.weighted_diameter)
        ]
        yield shortened(["channel", "diameter", "hops", "stretch", "feeders", "members"], channels)
        if hops := [(" -> ".join(hop), listing(map(quoted, sorted(path)))) for hop, path in plan.second_paths.items()]:
            yield shortened(["second path", "carries"], hops)
    else:
        yield "Nothing is routed: no broker wants what another may publish. Standing interest goes in `subscribes`."
    degrees = plan.degrees()
    brokers = [
        (name, broker.datacenter, *degrees[name], tables.get(name, "")) for name, broker in fleet.brokers.items()
    ]
    header = ["broker", "data center", "links", "weighted degree", "subscription table" if tables else ""]
    yield shortened(header, sorted(brokers))
    yield from warnings(plan)
    yield from closing_verdict(plan)


def warnings(plan: Plan) -> Iterator[str]:
    for code in dict.fromkeys(notice.code for notice in plan.notices):
        notices = [notice for notice in plan.notices if notice.code == code]
        for notice in notices[:_NOTICES_OF_A_KIND]:
            yield wrapped(f"warning ({code}): {notice.message}") + "\n" + wrapped(f"  Remedy: {notice.remedy}")
        if rest := notices[_NOTICES_OF_A_KIND:]:
            yield f"... and {len(rest)} more of this kind; --format json lists them all"
