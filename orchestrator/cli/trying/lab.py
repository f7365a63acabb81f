"""`bridgewright lab`."""

import asyncio
import contextlib
import logging
import shlex
import shutil
import signal
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from typing import Annotated

import typer
from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.text import Text

from orchestrator.cli.catalog import examples
from orchestrator.cli.operating.comparison import traffic_legend, traffic_table
from orchestrator.cli.options import FormatOption
from orchestrator.cli.output import Format, print_json, table
from orchestrator.cli.signals import until_stopped
from orchestrator.errors import OperationError
from orchestrator.lab.check import MAX_MEDIAN_SECONDS, Tally, check
from orchestrator.lab.crowd import Crowd
from orchestrator.lab.fleet import Lab, find_programs, open_lab
from orchestrator.planning.plan import Plan
from orchestrator.waiting import task_group

_LOG_LINES_SHOWN = 4
_LEGEND = """\
  fra, gru, iad, sin: four data centers. *: that bridge is not up yet.
  converged: the bridges fit the subscriptions. changing: they are catching up."""
_LEFT_OUT = "A taller window, or the status page, shows more warnings and figures."


@examples("", "--check --mosquitto 2.0 --mosquitto 2.1")
def lab(
    checking: Annotated[bool, typer.Option("--check", help="Prove delivery with numbered messages, and exit.")] = False,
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

    async def work() -> None:
        # The crowd is never quiet for long, and an overlay that only ever grows is a poor sight.
        settings = {} if checking else {"tidy": {"after": 2}}
        async with open_lab(find_programs(mosquitto or []), plugin=not no_plugin, **settings) as opened:
            await (_check(opened, output) if checking else _show(opened, output))

    if not asyncio.run(until_stopped(work(), signal.SIGHUP)) and checking:
        raise OperationError("The check was interrupted.")


async def _check(lab: Lab, output: Format) -> None:
    tally = await check(lab)
    if output is Format.JSON:
        facts = {"passed": tally.passed, "mosquitto": lab.versions, "median_seconds": tally.median_seconds}
        print_json(facts | {"routed": lab.is_routed} | asdict(tally))
    else:
        print(_verdict(lab, tally))
    if not tally.passed:
        raise OperationError("The check failed.")


def _software(lab: Lab) -> str:
    return f"Mosquitto {' and '.join(lab.versions)}{' with the plugin' if lab.is_routed else ''}"


def _verdict(lab: Lab, tally: Tally) -> str:
    return (
        f"{len(lab.addresses)} brokers, {_software(lab)}: "
        f"{tally.published} messages published, {tally.expected} deliveries due\n"
        f"{tally.lost} lost, {tally.duplicated} duplicated, {tally.disconnected} clients disconnected\n"
        f"subscribe to first remote message: median {tally.median_seconds:.2f} s (at most {MAX_MEDIAN_SECONDS:g} s)\n"
        f"{'PASS' if tally.passed else 'FAIL'}"
    )


async def _show(lab: Lab, output: Format) -> None:
    crowd, console = Crowd(lab), Console(highlight=False)
    async with task_group() as tasks:
        tasks.create_task(crowd.shift_interests())
        tasks.create_task(crowd.publish())
        if output is Format.JSON:
            brokers = {name: str(address) for name, address in lab.addresses.items()}
            print_json({"fleet": str(lab.sandbox.fleet_file), "listen": str(lab.sandbox.listen), "brokers": brokers})
            return
        print(invitation := _invitation(lab), flush=True)
        if console.is_terminal:
            with _recent_log() as recent, Live(console=console, auto_refresh=False) as live:
                while True:
                    # The invitation stays in sight above. The terminal wraps it, so that its commands can be copied.
                    above = sum(len(line) // console.width + 1 for line in invitation.split("\n"))
                    live.update(_view(lab, crowd, list(recent), console, console.height - above), refresh=True)
                    await asyncio.sleep(0.25)


def _invitation(lab: Lab) -> str:
    def program(name: str) -> str:
        beside = lab.sandbox.brokers["fra-1"].program.with_name(name)
        # One that was unpacked beside the broker is not on the PATH of the user's other terminal.
        return shlex.quote(str(beside)) if beside.exists() and not shutil.which(name, path="/usr/bin") else name

    return (
        "Join in from two other terminals, on gru-3 and on sin-2. Ctrl-C ends the lab.\n"
        f"  {program('mosquitto_sub')} -h 127.0.0.1 -p {lab.addresses['gru-3'].port} -v -t 'chat/#'\n"
        f"  {program('mosquitto_pub')} -h 127.0.0.1 -p {lab.addresses['sin-2'].port} -t chat/hello -m 'Hello, Brazil'\n"
        f"Status page: http://{lab.sandbox.listen}/   Fleet file: {lab.sandbox.fleet_file}"
    )


@contextlib.contextmanager
def _recent_log() -> Iterator[deque[str]]:
    """While the view is live, the log is part of it."""
    recent: deque[str] = deque(maxlen=_LOG_LINES_SHOWN)

    class Keeper(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            recent.append(record.getMessage())

    root = logging.getLogger()
    handlers, root.handlers = root.handlers, [Keeper()]
    try:
        yield recent
    finally:
        root.handlers = handlers


def _view(lab: Lab, crowd: Crowd, recent: Sequence[str], console: Console, rows: int) -> RenderableType:
    if (plan := lab.daemon.plans.plan) is None:
        return Text("Asking the brokers what their clients want...")
    verdict = lab.daemon.verdict
    state = Text.assemble(
        (verdict.state, "bold green" if verdict.is_converged else "bold yellow"),
        f": {_software(lab)}, {crowd.published} messages published, {crowd.received} received",
    )
    warnings = [Text.assemble(("Warning: ", "yellow"), f"{n.message}\nRemedy: {n.remedy}") for n in plan.notices]
    comparison = Group(_table(traffic_table(plan)), Text("\n".join(traffic_legend(plan)), "dim"))
    warned = {f"{notice.message} {notice.remedy}" for notice in plan.notices}
    log = [Text(line, "dim") for line in reversed(recent) if line not in warned]
    head = Group(state, _table(_brokers(lab, plan)), Text(_LEGEND, "dim"))
    return fitted(console, rows, head, [*warnings, comparison], log)


def fitted(
    console: Console, rows: int, head: RenderableType, parts: Sequence[RenderableType], log: Sequence[RenderableType]
) -> RenderableType:
    """Shows each part whole or not at all, since half of a warning lacks its remedy. The log gets the rows left."""

    def height(*renderables: RenderableType) -> int:
        return len(console.render_lines(Group(*renderables), pad=False))

    spaced: list[RenderableType] = [Group(Text(), part) for part in parts]
    if height(head, *spaced) > rows:
        shown, note = [head], Text(_LEFT_OUT, "yellow")
        for part in spaced:
            if height(*shown, part, note) <= rows:
                shown.append(part)
        return Group(*shown, note)
    shown = [head, *spaced]
    for part in (Text(), *log):
        if height(*shown, part) > rows:
            break
        shown.append(part)
    return Group(*shown)


def _brokers(lab: Lab, plan: Plan) -> str:
    observed, addresses = lab.daemon.situation().observed, lab.addresses
    peers: dict[str, list[str]] = {name: [] for name in addresses}
    for link in plan.links:
        mark = "" if all(map(observed.is_up, link.connections)) else "*"
        for one, other in (link.brokers, link.brokers[::-1]):
            peers[one].append(other + mark)
    rows = [
        (name, addresses[name].port, " ".join(peers[name]), " ".join(sorted(broker.filters)))
        for name, broker in observed.brokers.items()
    ]
    return table(["broker", "port", "bridged to", "its clients subscribe to"], rows)


def _table(text: str) -> RenderableType:
    """A row that is too long is cut, for wrapping would spoil the columns."""
    lines = enumerate(text.split("\n"))
    return Group(*(Text(line, "" if row else "bold", no_wrap=True, overflow="ellipsis") for row, line in lines))
