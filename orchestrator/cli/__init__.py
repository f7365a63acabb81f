"""The command line. Each command imports what it needs when it runs, so that the light ones start quickly."""

import asyncio
import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from orchestrator.cli.application import app, command
from orchestrator.cli.installing import hosts  # noqa: F401 (it adds its commands)
from orchestrator.cli.options import (
    ALGORITHMS,
    FleetFile,
    FormatOption,
    NewFleetFile,
    Offline,
    OneBroker,
    Yes,
    fleet_and,
    fleet_file,
)
from orchestrator.cli.output import Format, start_logging
from orchestrator.errors import BadInputError, OperationError

__all__ = ["app", "main"]
if TYPE_CHECKING:
    from importlib.metadata import Distribution

_SMALL_INSTALL = "bridgewright-agent"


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


@command("run", "fleet.yaml", "fleet.yaml --dry-run")
def run_command(
    fleet: FleetFile = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Watch and report, and change nothing.")] = False,
) -> None:
    """Keep the bridges in step with the subscriptions. SIGHUP rereads FLEET, and SIGTERM stops it."""
    from orchestrator.cli.operating.run import run_daemon

    asyncio.run(run_daemon(fleet_file(fleet), dry_run=dry_run))


@command("plan", "fleet.yaml", "fleet.yaml --offline --out bridges --html plan.html")
def plan_command(
    fleet: FleetFile = None,
    offline: Offline = False,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Write DIR/<broker>.conf for each broker.")] = None,
    html: Annotated[Path | None, typer.Option(metavar="FILE", help="Write the plan as a web page.")] = None,
    algorithm: Annotated[str | None, typer.Option(metavar="NAME", help=f"Solve afresh with {ALGORITHMS}.")] = None,
    output: FormatOption = Format.TEXT,
) -> None:
    """Show the overlay, and change nothing. Gives its cost, and its difference from what is live."""
    from orchestrator.cli.operating.plan import show_plan

    show_plan(fleet_file(fleet), offline=offline, out=out, html=html, algorithm=algorithm, output=output)


@command("apply", "fleet.yaml")
def apply_command(
    fleet: FleetFile = None,
    yes: Yes = False,
    take_over: Annotated[
        bool, typer.Option("--take-over", help="Queue, and wait for hand-written bridges to go.")
    ] = False,
    output: FormatOption = Format.TEXT,
) -> None:
    """Show the difference, ask, do one rollout and exit."""
    from orchestrator.cli.operating.apply import apply

    apply(fleet_file(fleet), yes=yes, take_over=take_over, output=output)


@command("status", "--watch")
def status_command(
    fleet: FleetFile = None,
    watch: Annotated[bool, typer.Option("--watch", help="Keep it up to date.")] = False,
    output: FormatOption = Format.TEXT,
) -> None:
    """Show the running daemon's brokers, links and rollout. Exits with 1 if anything needs attention."""
    from orchestrator.cli.operating.status import show_status

    show_status(fleet_file(fleet), watch=watch, output=output)


@command("trace", "alerts/fire --from fra-1")
def trace_command(
    arguments: Annotated[list[str], typer.Argument(metavar="[FLEET] TOPIC", show_default=False)],
    source: Annotated[str, typer.Option("--from", metavar="BROKER", help="Where it is published.")],
    offline: Offline = False,
    output: FormatOption = Format.TEXT,
) -> None:
    """Show a message's paths, or why there are none. Publishes nothing."""
    from orchestrator.cli.operating.diagnose import show_trace

    fleet, topic = fleet_and(arguments, "trace takes one topic; put it in quotes if it has a space")
    show_trace(fleet, topic, source, offline=offline, output=output)


@command("verify", "--probes 100")
def verify_command(
    fleet: FleetFile = None,
    probes: Annotated[
        int, typer.Option(metavar="N", min=1, max=1000, help="In each direction of each connection.")
    ] = 20,
    output: FormatOption = Format.TEXT,
) -> None:
    """Send probes through the live links. No subscriber sees them."""
    from orchestrator.cli.operating.diagnose import show_verification

    show_verification(fleet_file(fleet), probes, output)


@command("doctor", "fleet.yaml")
def doctor_command(fleet: FleetFile = None, output: FormatOption = Format.TEXT) -> None:
    """Check each broker, and print the lines that would mend it."""
    from orchestrator.cli.operating.diagnose import show_examination

    show_examination(fleet_file(fleet), output)


@command("acl", "--broker fra-1")
def acl_command(
    fleet: FleetFile = None,
    broker: Annotated[str | None, typer.Option(metavar="NAME", help="For this one alone.")] = None,
    dynamic_security: Annotated[
        bool, typer.Option("--dynamic-security", help="As a role for the dynamic security plugin, in JSON.")
    ] = False,
) -> None:
    """Print the least that a broker's acl_file must allow."""
    from orchestrator.cli.operating.diagnose import show_acl

    show_acl(fleet_file(fleet), broker, dynamic_security=dynamic_security)


@command("init", "fra-1=10.0.1.5@fra iad-1=10.0.2.5:8883@iad")
def init_command(
    brokers: Annotated[list[str], typer.Argument(metavar="[NAME=]HOST[:PORT][@DATACENTER]...", show_default=False)],
    out: NewFleetFile = Path("fleet.yaml"),
) -> None:
    """Write a commented fleet file for these brokers."""
    from orchestrator.cli.installing.adopt import init

    init(brokers, out)


@command("import", "fra-1=fra/mosquitto.conf iad-1=iad/mosquitto.conf --broker fra-1=10.0.1.5:1883")
def import_command(
    configs: Annotated[
        list[str], typer.Argument(metavar="[NAME=]CONFIG...", help="A mosquitto.conf a broker.", show_default=False)
    ],
    broker: Annotated[
        list[str] | None, typer.Option(metavar="NAME=HOST:PORT", help="Where bridges dial a broker.")
    ] = None,
    out: NewFleetFile = Path("fleet.yaml"),
    output: FormatOption = Format.TEXT,
) -> None:
    """Write a fleet file from Mosquitto configs. Reports their loops, and what cannot be carried over."""
    from orchestrator.cli.installing.adopt import import_configs

    import_configs(configs, broker or [], out, output)


@command("schema", ">fleet.schema.json")
def schema_command() -> None:
    """Print the JSON Schema of the fleet file."""
    from orchestrator.fleet.schema import fleet_schema

    print(json.dumps(fleet_schema(), indent=2))


@command("pause", "fleet.yaml")
def pause_command(fleet: FleetFile = None) -> None:
    """Have the daemon leave the routes as they are. This outlasts its restarts. It still cuts a loop."""
    from orchestrator.cli.operating.apply import set_paused

    set_paused(fleet_file(fleet), True)


@command("resume", "fleet.yaml")
def resume_command(fleet: FleetFile = None) -> None:
    """End a pause."""
    from orchestrator.cli.operating.apply import set_paused

    set_paused(fleet_file(fleet), False)


def _order(kind: str, arguments: list[str], output: Format) -> None:
    from orchestrator.cli.operating.requests import give_order

    give_order(kind, *fleet_and(arguments, f"{kind} takes one broker"), output)


@command("drain", "fra-1")
def drain_command(arguments: OneBroker, output: FormatOption = Format.TEXT) -> None:
    """Route around a working broker, with no loss. Run it before maintenance; it returns when that is done."""
    _order("drain", arguments, output)


@command("undrain", "fra-1")
def undrain_command(arguments: OneBroker, output: FormatOption = Format.TEXT) -> None:
    """Let a drained broker pass on messages again."""
    _order("undrain", arguments, output)


@command("failover", "fra-1")
def failover_command(arguments: OneBroker, output: FormatOption = Format.TEXT) -> None:
    """Stop waiting for a failed broker or its links. Takes the detour now, even where that costs a queue."""
    _order("failover", arguments, output)


@command("forget", "fra-1")
def forget_command(arguments: OneBroker, output: FormatOption = Format.TEXT) -> None:
    """Drop all record of a broker that will not come back. If its bridges did come back, they could loop."""
    _order("forget", arguments, output)


@command("teardown", "fleet.yaml")
def teardown_command(fleet: FleetFile = None, output: FormatOption = Format.TEXT) -> None:
    """Remove all that we have put on the brokers. Stop the daemon first. Queues are flushed first."""
    from orchestrator.cli.operating.apply import tear_down

    tear_down(fleet_file(fleet), output)


@command("solve", "instance.npz --algorithm grmaw --polish 5 --format json")
def solve_command(
    instance: Annotated[
        Path, typer.Argument(metavar="FILE.npz", help="Holds interest, weights and, optionally, site.")
    ],
    algorithm: Annotated[str, typer.Option(metavar="NAME", help=f"One of {ALGORITHMS}.")] = "dcmaw",
    polish: Annotated[float, typer.Option(metavar="SECONDS", min=0, max=1e6, help="Then search for this long.")] = 0,
    time_limit: Annotated[float, typer.Option(metavar="SECONDS", min=0, max=1e6, help="For exact.")] = 60,
    dask: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Solve DcMAW's parts on this scheduler.")] = None,
    output: FormatOption = Format.TEXT,
) -> None:
    """Find a light topic-connected overlay for an instance."""
    from orchestrator.cli.trying.solve import show_solution

    show_solution(instance, algorithm, polish=polish, time_limit=time_limit, dask=dask, output=output)


@command("experiments", "--full --latency rtt.csv")
def experiments_command(
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where the tables and plots go.")] = Path("experiments"),
    full: Annotated[bool, typer.Option("--full", help="The paper's sizes, rather than a quick pass.")] = False,
    latency: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Round trips to use instead of made ones.")
    ] = None,
    output: FormatOption = Format.TEXT,
) -> None:
    """Run the six experiments of the paper behind the solver."""
    from orchestrator.cli.trying.experiments import run_experiments

    run_experiments(out, full=full, latency=latency, output=output)


@command("lab", "", "--check --mosquitto 2.0 --mosquitto 2.1")
def lab_command(
    check: Annotated[bool, typer.Option("--check", help="Prove delivery with numbered messages, and exit.")] = False,
    mosquitto: Annotated[
        list[str] | None,
        typer.Option(
            metavar="VERSION|PATH", help="Which Mosquitto to run; give it twice for a mix. Default: the newest."
        ),
    ] = None,
    no_plugin: Annotated[bool, typer.Option("--no-plugin", help="Use plain bridges, also on Mosquitto 2.1.")] = False,
    output: FormatOption = Format.TEXT,
) -> None:
    """Run twelve real brokers in four data centers on this machine."""
    from orchestrator.cli.trying.lab import run_lab

    asyncio.run(run_lab(mosquitto or [], checking=check, plugin=not no_plugin, output=output))
