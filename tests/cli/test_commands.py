import asyncio
import json
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

from orchestrator.cli import app
from orchestrator.cli.catalog import COMMANDS, load_command
from tests.support.commands import COMMAND, bridgewright
from tests.support.reference import EXAMPLES

EXAMPLE = EXAMPLES / "three-regions.yaml"


def test_an_offline_plan_shows_its_figures_beside_the_baselines():
    result = bridgewright("plan", EXAMPLE, "--offline")
    assert (result.returncode, result.stderr) == (0, "")
    for text in ("this plan", "full mesh", "best single hub", "tree per topic", "ohio-1/ohio-3", "prices/+", "Verdict"):
        assert text in result.stdout


def test_equal_input_gives_equal_files_in_any_process(tmp_path):
    written = []
    for seed in "12":
        environment = os.environ | {"PYTHONHASHSEED": seed}
        result = bridgewright(
            "plan", EXAMPLE, "--offline", "--out", tmp_path / seed, "--format", "json", env=environment
        )
        written.append({path.stem: path.read_bytes() for path in (tmp_path / seed).iterdir()})
        assert written[-1].keys() == json.loads(result.stdout)["brokers"].keys()
    assert written[0] == written[1]


def test_out_does_not_overwrite_somebody_elses_file(tmp_path):
    (tmp_path / "tokyo-2.conf").write_text("mine")
    assert bridgewright("plan", EXAMPLE, "--offline", "--out", tmp_path).returncode == 2
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


@pytest.mark.parametrize("command", ["run", "plan"])
def test_a_bad_fleet_file_exits_with_2_and_changes_nothing(tmp_path, command):
    (tmp_path / "fleet.yaml").write_text("brokers:\n  a: {datacenter: x, address: 'h:99999'}\n")
    result = bridgewright(command, tmp_path / "fleet.yaml")
    assert (result.returncode, result.stdout) == (2, "")
    assert "fleet.yaml:2: brokers.a.address: 'h:99999'" in result.stderr
    assert "Traceback" not in result.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["fleet.yaml"]


async def test_a_live_plan_sees_clients_and_changes_nothing(rig, version):
    await rig.add("a b", version)
    await rig.add("bare", version, lines=[], send_all_if_unknown=False)
    await rig.add("down", version, start=False)
    await rig.subscribe("b", "x/#")
    result = await asyncio.to_thread(bridgewright, "plan", rig.write_fleet(), "--format", "json")
    plan = json.loads(result.stdout)
    assert [(channel["channel"], channel["members"]) for channel in plan["channels"]] == [("x/#", ["b"])]
    assert plan["brokers"]["b"]["table"] == "verified"
    assert {warning["code"] for warning in plan["warnings"]} >= {"unreachable", "no-discovery"}
    assert not (rig.sandbox.directory / "state").exists()
    assert not list(rig.sandbox.directory.rglob("bridgewright.conf"))


async def test_a_live_plan_with_no_broker_points_to_offline(rig):
    await rig.add("a", start=False)
    result = await asyncio.to_thread(bridgewright, "plan", rig.write_fleet())
    assert (result.returncode, "--offline" in result.stderr) == (1, True)


def test_solve_prints_edges_and_seconds(tmp_path):
    np.savez(tmp_path / "i.npz", interest=np.ones((3, 1), bool), weights=[[1, 9], [9, 1]], site=[0, 0, 1])
    result = json.loads(bridgewright("solve", tmp_path / "i.npz", "--algorithm", "grmaw", "--format", "json").stdout)
    assert (result["edges"], result["weight"]) == ([[0, 1], [0, 2]], 10)
    assert result["seconds"] > 0


@pytest.mark.parametrize(
    ("content", "advice"), [(None, "cannot be read"), (b"text", "numpy.savez"), ({}, "lacks the array")]
)
def test_solve_explains_a_bad_file(tmp_path, content, advice):
    if isinstance(content, bytes):
        (tmp_path / "i.npz").write_bytes(content)
    elif content is not None:
        np.savez(tmp_path / "i.npz", other=[1])
    result = bridgewright("solve", tmp_path / "i.npz")
    assert (result.returncode, advice in result.stderr) == (2, True)


@pytest.mark.parametrize("name", COMMANDS)
def test_each_commands_help_has_an_example_that_it_accepts(name):
    examples = re.findall(f"bridgewright {name}\\b([^>\n]*)", CliRunner().invoke(app, [name, "--help"]).output)
    assert examples
    for example in examples:
        load_command(name).make_context(name, shlex.split(example))


def libraries_of(*arguments):
    result = subprocess.run([COMMAND[0], "-X", "importtime", *COMMAND[1:], *arguments], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return set(re.findall(r"\| +(\w+)$", result.stderr, re.MULTILINE))


@pytest.mark.parametrize(("words", "needed"), [("--help", set()), ("status --help", {"pydantic", "yaml"})])
def test_a_light_command_loads_nothing_heavy(words, needed):
    loaded = libraries_of(*words.split())
    assert loaded & {"typer", "numpy", "pydantic", "aiohttp", "aiomqtt", "asyncio", "yaml"} == {"typer", *needed}


def test_the_commands_of_the_small_install_need_none_of_the_daemons_libraries():
    script = """
import sys
sys.modules.update(dict.fromkeys(["aiohttp", "cryptography", "docker", "numpy", "prometheus_client", "yaml"]))
from orchestrator.cli.catalog import load_command
print(*(load_command(name).name for name in ("agent", "join", "plugin")))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "agent join plugin\n"


def test_the_overview_says_what_each_command_does():
    overview = CliRunner().invoke(app, ["--help"]).output.partition("Commands:")[2]
    listed = dict(re.findall(r"^  (\w+) +(\w+)", overview, re.MULTILINE))
    assert listed == {name: load_command(name).help.split()[0] for name in COMMANDS}


@pytest.mark.parametrize(("words", "expected"), [("tr", "trace"), ("plan --of", "--offline")])
def test_bash_completes_commands_and_options(words, expected):
    script = f"""
        bridgewright() {{ {shlex.join(COMMAND)} "$@"; }}
        eval "$(_BRIDGEWRIGHT_COMPLETE=source_bash bridgewright)"
        COMP_WORDS=(bridgewright {words}) COMP_CWORD={len(words.split())}
        _bridgewright_completion {Path(sys.executable).with_name("bridgewright")}
        echo "${{COMPREPLY[@]}}"
    """
    assert subprocess.run(["bash", "-c", script], capture_output=True, text=True).stdout.strip() == expected
