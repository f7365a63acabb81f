"""The manual's commands, files, output and links are as it says."""

import asyncio
import doctest
import os
import re
import shlex
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from orchestrator.cli.catalog import COMMANDS, load_command
from orchestrator.fleet.load import load_fleet
from tests.manual.pages import assert_shows, blocks
from tests.support.commands import bridgewright
from tests.support.containers import TOP

PAGES = [TOP / "README.md", *sorted(TOP.glob("docs/*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


async def test_the_quick_start_works_as_it_is_written(rig, version):
    start, *rest, _compose_tour = blocks(TOP / "docs/quick-start.md", "sh")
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
    for text in (f"Mosquitto {version}", "Removed 2"):
        assert text in shown.read_text()
    for text in blocks(TOP / "docs/quick-start.md", "text"):
        assert_shows(text.replace("18831", ports["18831"]), shown.read_text())


@each_page
def test_every_command_line_is_one_that_the_product_accepts(page):
    text = page.read_text()
    lines = [*re.findall(r"`bridgewright ([a-z][^`]*)`", text)]
    lines += re.findall(r"^bridgewright ([a-z].*?)(?: 2?>.*| +#.*)?$", "".join(blocks(page, "sh")), re.MULTILINE)
    for name, *arguments in map(shlex.split, lines):
        assert name in COMMANDS
        if arguments:
            load_command(name).make_context(name, arguments)


def test_the_reference_has_every_command():
    rows = re.findall(r"^\| (`.*?) \|", (TOP / "docs/commands.md").read_text().partition("## HTTP")[0], re.MULTILINE)
    assert {name for row in rows for name in re.findall(r"`([a-z]+)", row)} == COMMANDS.keys()


@each_page
def test_every_fleet_file_loads(page, tmp_path):
    written = re.findall(r"fleet.yaml <<END\n(.*?)^END", page.read_text(), re.DOTALL | re.MULTILINE)
    for text in (*blocks(page, "yaml"), *written):
        (tmp_path / "fleet.yaml").write_text(text)
        assert load_fleet(tmp_path / "fleet.yaml").brokers


@pytest.mark.parametrize("name", ["README.md", "docs/concepts.md", "docs/routes.md", "docs/troubleshooting.md"])
def test_the_examples_show_real_output(name):
    (example,) = blocks(TOP / name, "console")
    command, _, shown = example.partition("\n")
    assert_shows(shown, bridgewright(*command.split()[2:], cwd=TOP).stdout)


def test_the_readme_leads_to_every_page():
    assert set(re.findall(r"\]\(docs/([\w-]+\.md)", PAGES[0].read_text())) == {page.name for page in PAGES[1:]}


def test_the_solvers_example_runs():
    (example,) = blocks(TOP / "docs/routes.md", "pycon")
    result = doctest.DocTestRunner().run(doctest.DocTestParser().get_doctest(example, {}, "routes.md", None, 0))
    assert result.attempted > result.failed == 0


def leads_somewhere(page, link):
    target, _, heading = link.partition("#")
    path = page.parent / target if target else page
    if not path.exists() or not heading:
        return path.exists()
    titles = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
    return heading in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]


@pytest.mark.parametrize("page", [*PAGES, TOP / "CHANGELOG.md"], ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    links = re.findall(r"\]\((?!http)([^)]*)\)", page.read_text())
    assert [link for link in links if not leads_somewhere(page, link)] == []
