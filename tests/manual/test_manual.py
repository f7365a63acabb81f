"""The manual's commands, files, output and links are as it says."""

import asyncio
import doctest
import os
import re
import shlex
import signal
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest
import typer

from orchestrator.cli import app
from orchestrator.fleet.load import load_fleet
from tests.support.commands import bridgewright
from tests.support.containers import TOP

PAGES = [TOP / "README.md", *sorted(TOP.glob("docs/*.md"))]
COMMANDS = typer.main.get_command(app).commands
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(page, language):
    found = re.findall(f"^ *```{language}\n(.*?)^ *```$", page.read_text(), re.DOTALL | re.MULTILINE)
    return list(map(textwrap.dedent, found))


async def test_the_quick_start_works_as_it_is_written(rig, version):
    start, *rest = blocks(TOP / "docs/quick-start.md", "sh")
    listening = (
        "for p in 18831 18832 18833; do until (: </dev/tcp/127.0.0.1/$p) 2>/dev/null; do sleep 0.1; done; done\n"
    )
    ports = {port: str(rig.sandbox.free_address().port) for port in ("18831", "18832", "18833", "9469")}
    script = re.sub("|".join(ports), lambda port: ports[port[0]], "".join([start, listening, *rest, "wait"]))
    path = os.pathsep.join(map(str, [rig.programs(version).parent, Path(sys.executable).parent, os.environ["PATH"]]))
    with (shown := rig.sandbox.directory / "shown").open("w") as file:
        options = {"cwd": rig.sandbox.directory, "env": os.environ | {"PATH": path}, "stdout": file}
        shell = rig.spawn("bash", "-e", "-c", script, log="daemon.log", start_new_session=True, **options)
    try:
        assert await asyncio.to_thread(shell.wait, 150) == 0, shown.read_text() + rig.log
    except (AssertionError, subprocess.TimeoutExpired):
        os.killpg(shell.pid, signal.SIGKILL)
        raise
    for text in (f"Mosquitto {version}", "Hello, Singapore", "fra -> sin, round trip 160.0 ms", "PASS", "Removed 2"):
        assert text in shown.read_text()


@each_page
def test_every_command_line_is_one_that_the_product_accepts(page):
    text = page.read_text()
    lines = [*re.findall(r"`bridgewright ([a-z][^`]*)`", text)]
    lines += re.findall(r"^bridgewright ([a-z].*?)(?: 2?>.*| +#.*)?$", "".join(blocks(page, "sh")), re.MULTILINE)
    for name, *arguments in map(shlex.split, lines):
        assert name in COMMANDS
        if arguments:
            COMMANDS[name].make_context(name, arguments)


def test_the_reference_has_every_command():
    rows = re.findall(r"^\| (`.*?) \|", (TOP / "docs/commands.md").read_text().partition("## HTTP")[0], re.MULTILINE)
    assert {name for row in rows for name in re.findall(r"`([a-z]+)", row)} == COMMANDS.keys()


@each_page
def test_every_fleet_file_loads(page, tmp_path):
    written = re.findall(r"fleet.yaml <<END\n(.*?)^END", page.read_text(), re.DOTALL | re.MULTILINE)
    for text in (*blocks(page, "yaml"), *written):
        (tmp_path / "fleet.yaml").write_text(text)
        assert load_fleet(tmp_path / "fleet.yaml").brokers


def test_the_readme_shows_real_output():
    ((command, *shown),) = (each.splitlines() for each in blocks(TOP / "README.md", "console"))
    assert bridgewright(*command.split()[2:], cwd=TOP).stdout.splitlines()[: len(shown)] == shown


def test_the_solvers_example_runs():
    (example,) = blocks(TOP / "docs/solver.md", "pycon")
    result = doctest.DocTestRunner().run(doctest.DocTestParser().get_doctest(example, {}, "solver.md", None, 0))
    assert result.attempted > result.failed == 0


@each_page
def test_every_link_leads_somewhere(page):
    for target, heading in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists()
        if heading:
            titles = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert heading in [title.lower().replace(" ", "-").rstrip("?") for title in titles]
