import contextlib
import io
import itertools
import json
import os
import re
import signal
import subprocess
from collections import Counter

import psutil
import pytest
from rich.console import Console
from rich.text import Text

from orchestrator.cli.trying.lab import fitted
from orchestrator.lab.check import Tally
from orchestrator.lab.clients import Subscriber
from orchestrator.lab.fleet import install_plugin
from tests.support.commands import COMMAND, TOP, bridgewright
from tests.support.plugin import need_a_compiler
from tests.support.rig import eventually


def left_in(directory):
    commands = (" ".join(process.info["cmdline"] or ()) for process in psutil.process_iter(["cmdline"]))
    return [command for command in commands if str(directory) in command] + list(directory.iterdir())


@pytest.fixture
def demo_environment(tmp_path, tmp_path_factory):
    """The libraries that `make demo` leaves out cannot be imported."""
    hidden = tmp_path_factory.mktemp("hidden")
    for name in re.search(r"^NOT_IN_DEMO := (.*)", (TOP / "Makefile").read_text(), re.MULTILINE)[1].split():
        (hidden / f"{name.replace('scikit-learn', 'sklearn')}.py").write_text("raise SystemExit(__name__)")
    return os.environ | {"TMPDIR": str(tmp_path), "PYTHONPATH": os.pathsep.join([str(hidden), str(TOP)])}


@pytest.mark.parametrize("kind", ["2.1", "2.0+2.1"])
def test_the_check_finds_nothing_lost_or_doubled_and_leaves_nothing(programs, kind, demo_environment, tmp_path):
    """The mix has plain bridges on both versions, and 2.1 alone has the plugin."""
    if kind == "2.1":
        need_a_compiler()
    versions = kind.split("+")
    choices = [f"--mosquitto={programs(version)}" for version in versions]
    result = bridgewright("lab", "--check", "--format", "json", *choices, env=demo_environment)
    assert result.stdout, result.stderr
    report = json.loads(result.stdout)
    assert (report["lost"], report["duplicated"], report["disconnected"], report["mosquitto"]) == (0, 0, 0, versions)
    assert report["routed"] == (kind == "2.1")
    assert result.stderr.count("without the plugin, because that needs Mosquitto 2.1") == ("2.0" in versions)
    assert report["expected"] > report["published"] > 0
    assert result.returncode == (not report["passed"])
    assert not left_in(tmp_path)


@pytest.mark.parametrize(
    ("compiler", "cause"),
    [
        ("/no/cc", "/no/cc cannot be run"),
        ("false", "the compiler failed"),
        ("""sh -c 'for a; do :; done; : >$a'""", "cannot load it"),
    ],
)
async def test_brokers_start_without_a_plugin_that_cannot_be_built_or_loaded(rig, monkeypatch, compiler, cause):
    monkeypatch.setenv("CC", compiler)
    await rig.add("a b", "2.1", start=False)
    said = install_plugin(rig.sandbox)
    assert (cause in said, "\n" in said) == (True, False), said
    for broker in rig.brokers.values():
        await broker.start()


def test_the_check_can_fail():
    sent = [("a", b"1"), ("a", b"2"), ("a", b"3"), ("b", b"4")]
    tally = Tally(subscribe_to_message_seconds=[0.1])
    tally.add(sent, [Subscriber("a", received=Counter({sent[0]: 1, sent[1]: 2}))])
    assert (tally.expected, tally.lost, tally.duplicated, tally.passed) == (3, 1, 1, False)


async def test_the_lab_says_how_to_join_in_and_leaves_nothing_though_it_is_killed(programs, tmp_path):
    command = [*COMMAND, "lab", f"--mosquitto={programs('2.0')}"]
    environment = os.environ | {"TMPDIR": str(tmp_path)}
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as lab:
        try:
            assert any("mosquitto_sub -h 127.0.0.1 -p" in line for line in lab.stdout)
            assert any("Started" in line for line in lab.stderr)
        finally:
            lab.kill()
        assert "Traceback" not in lab.communicate()[1]
    assert lab.returncode == -signal.SIGKILL
    await eventually(lambda: not left_in(tmp_path), "a clean machine")


def test_the_screen_shows_a_warning_whole_or_says_that_it_is_left_out():
    warnings = [f"Warning: {name} {'has a fault, ' * 9}so mend {name}." for name in ("one", "two", "three")]
    counts = set()
    for columns, rows in itertools.product((40, 80, 200), range(4, 24)):
        console = Console(width=columns, file=io.StringIO())
        console.print(fitted(console, rows, Text("head"), list(map(Text, warnings)), [Text("logged")] * 9))
        screen = console.file.getvalue()
        whole = sum(warning in " ".join(screen.split()) for warning in warnings)
        assert len(screen.splitlines()) <= rows
        assert screen.count("Warning:") == whole
        assert ("A taller window" in screen) == (whole < len(warnings))
        counts.add(whole)
    assert counts == {0, 1, 2, 3}


async def test_a_narrow_terminal_gets_the_legend_and_the_whole_remedy_until_ctrl_c(
    programs, demo_environment, tmp_path
):
    ours, theirs = os.openpty()
    os.set_blocking(ours, False)
    written = bytearray()

    def read():
        with contextlib.suppress(BlockingIOError):
            while True:
                written.extend(os.read(ours, 65536))
        return " ".join(re.sub(r"\x1b\[[\d;?]*\w", "", written.decode(errors="replace")).split())

    def has_ended():
        read()  # or the lab would block on a full terminal
        return lab.poll() is not None

    expected = (
        ": Mosquitto 2.1, ",  # and not "with the plugin"
        "converged: the bridges fit the subscriptions.",
        "cross-site copies: how often a message crosses data centers",
        "Remedy: Narrow that subscription, split the `share` entry, or declare `publishes` on the other brokers.",
    )
    environment = demo_environment | {"TERM": "xterm", "COLUMNS": "80", "LINES": "60"}
    command = [*COMMAND, "lab", f"--mosquitto={programs('2.1')}", "--no-plugin"]
    with subprocess.Popen(command, env=environment, stdout=theirs, stderr=theirs) as lab:
        try:
            await eventually(lambda: all(map(read().__contains__, expected)), "a screen with all of these")
        finally:
            lab.send_signal(signal.SIGINT)
            await eventually(has_ended, "the lab's end")
            screen = read()
            os.close(ours)
            os.close(theirs)
    assert (lab.returncode, "Traceback" in screen) == (0, False)
    await eventually(lambda: not left_in(tmp_path), "a clean machine")
