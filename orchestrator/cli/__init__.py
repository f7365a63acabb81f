"""The command line. Each command imports what it needs when it runs, so that the light ones start quickly."""

import asyncio
import shlex
import sys
from importlib.metadata import version
from pathlib import Path
from typing import Annotated, Any

import typer

from orchestrator.cli.output import Format, start_logging
from orchestrator.errors import BadInputError, OperationError

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)

_ALGORITHMS = "dcmaw, grmaw, pdmaw, pdrdmaw, trmaw, gm or exact"
FleetFile = Annotated[Path, typer.Argument(metavar="FLEET", help="The fleet file.")]
FormatOption = Annotated[Format, typer.Option("--format", help="How to print the result.")]


def main() -> None:
    start_logging()
    try:
        app(prog_name="bridgewright")
    except (BadInputError, OperationError) as error:
        print(error, file=sys.stderr)
        sys.exit(2 if isinstance(error, BadInputError) else 1)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"bridgewright {version('bridgewright')}")
        raise typer.Exit


@app.callback()
def bridgewright(
    _: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Turns a fleet of stock Mosquitto brokers into one logical broker."""


@app.command("run")
def run_command(fleet: FleetFile) -> None:
    """Keep the brokers' bridges in step with their subscriptions, until SIGTERM. SIGHUP rereads FLEET."""
    from orchestrator.cli.run import run_daemon

    asyncio.run(run_daemon(fleet))


def _agent_option(name: str, metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text, envvar=f"BRIDGEWRIGHT_{name}")


@app.command("agent")
def agent_command(
    name: Annotated[str, _agent_option("NAME", "BROKER", "This broker's name in the fleet file.")],
    daemon: Annotated[str, _agent_option("DAEMON", "HOST:PORT", "The daemon's agents.listen.")],
    token_file: Annotated[Path, _agent_option("TOKEN_FILE", "FILE", "Holds this broker's apply.token.")],
    ca: Annotated[
        Path | None, _agent_option("CA", "FILE", "Signed the daemon's certificate; else the system's.")
    ] = None,
    broker: Annotated[str, _agent_option("BROKER", "HOST:PORT", "The broker, from this host.")] = "localhost:1883",
    include_dir: Annotated[Path, _agent_option("INCLUDE_DIR", "DIR", "Which the broker includes.")] = Path(
        "/etc/mosquitto/bridgewright.d"
    ),
    pid_file: Annotated[Path, _agent_option("PID_FILE", "FILE", "The broker's.")] = Path(
        "/run/mosquitto/mosquitto.pid"
    ),
    stdout: Annotated[Path | None, _agent_option("STDOUT", "FILE", "Where the broker's standard output goes.")] = None,
    state_dir: Annotated[Path, _agent_option("STATE_DIR", "DIR", "For relays.")] = Path("/var/lib/bridgewright-agent"),
    mosquitto: Annotated[Path | None, _agent_option("MOSQUITTO", "FILE", "The program, if not on PATH.")] = None,
    restart_command: Annotated[str, _agent_option("RESTART_COMMAND", "COMMAND", "For mode: restart.")] = "",
) -> None:
    """Work beside one broker for a daemon on another host. It dials out, and needs no open port."""
    from bridges.drivers.local import LocalPaths
    from orchestrator.cli.agent import run_agent

    program, command = mosquitto and mosquitto.absolute(), tuple(shlex.split(restart_command))
    paths = LocalPaths(state_dir.absolute() / "relays", include_dir.absolute(), pid_file, stdout, program, command)
    run_agent(name=name, daemon=daemon, broker=broker, token_file=token_file, ca=ca, paths=paths)


@app.command("plan")
def plan_command(
    fleet: FleetFile,
    offline: Annotated[bool, typer.Option("--offline", help="Contact no broker; go by `subscribes` alone.")] = False,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Write DIR/<broker>.conf for each broker.")] = None,
    algorithm: Annotated[str | None, typer.Option(metavar="NAME", help=f"Solve afresh with {_ALGORITHMS}.")] = None,
    output: FormatOption = Format.TEXT,
) -> None:
    """Show the overlay and what it costs. Changes nothing."""
    from orchestrator.cli.plan import show_plan

    show_plan(fleet, offline=offline, out=out, algorithm=algorithm, output=output)


@app.command("pause")
def pause_command(fleet: FleetFile) -> None:
    """Have the daemon leave the routes as they are, even across its restarts. It still cuts a loop."""
    from orchestrator.cli.operate import set_paused

    set_paused(fleet, True)


@app.command("resume")
def resume_command(fleet: FleetFile) -> None:
    """End a pause."""
    from orchestrator.cli.operate import set_paused

    set_paused(fleet, False)


@app.command("teardown")
def teardown_command(fleet: FleetFile, output: FormatOption = Format.TEXT) -> None:
    """Drain and remove every bridge, relay, session and file of ours. Stop the daemon first."""
    from orchestrator.cli.operate import tear_down

    tear_down(fleet, output)


@app.command("solve")
def solve_command(
    instance: Annotated[
        Path, typer.Argument(metavar="FILE.npz", help="Holds interest, weights and, optionally, site.")
    ],
    algorithm: Annotated[str, typer.Option(metavar="NAME", help=f"One of {_ALGORITHMS}.")] = "dcmaw",
    polish: Annotated[float, typer.Option(metavar="SECONDS", min=0, max=1e6, help="Then search for this long.")] = 0,
    time_limit: Annotated[float, typer.Option(metavar="SECONDS", min=0, max=1e6, help="For exact.")] = 60,
    dask: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Solve DcMAW's parts on this scheduler.")] = None,
    output: FormatOption = Format.TEXT,
) -> None:
    """Find a light topic-connected overlay for an instance."""
    from orchestrator.cli.solve import show_solution

    show_solution(instance, algorithm, polish=polish, time_limit=time_limit, dask=dask, output=output)


@app.command("experiments")
def experiments_command(
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where the tables and plots go.")] = Path("experiments"),
    full: Annotated[bool, typer.Option("--full", help="The paper's sizes, rather than a quick pass.")] = False,
    latency: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Round trips to use instead of made ones.")
    ] = None,
    output: FormatOption = Format.TEXT,
) -> None:
    """Run the six experiments of the paper behind the solver."""
    from orchestrator.cli.experiments import run_experiments

    run_experiments(out, full=full, latency=latency, output=output)


@app.command("lab")
def lab_command(
    check: Annotated[bool, typer.Option("--check", help="Prove delivery with numbered messages, and exit.")] = False,
    mosquitto: Annotated[
        list[str] | None,
        typer.Option(
            metavar="VERSION|PATH", help="Which Mosquitto to run; give it twice for a mix. Default: the newest."
        ),
    ] = None,
    output: FormatOption = Format.TEXT,
) -> None:
    """Run twelve real brokers in four data centers on this machine."""
    from orchestrator.cli.lab import run_lab

    asyncio.run(run_lab(mosquitto or [], checking=check, output=output))
