import json
import os
import signal
import subprocess
from collections import Counter

import psutil
import pytest

from orchestrator.lab.check import Tally
from orchestrator.lab.clients import Subscriber
from tests.support.commands import COMMAND, bridgewright
from tests.support.rig import eventually


def left_in(directory):
    commands = (" ".join(process.info["cmdline"] or ()) for process in psutil.process_iter(["cmdline"]))
    return [command for command in commands if str(directory) in command] + list(directory.iterdir())


@pytest.mark.parametrize("versions", [["2.0"], ["2.1"], ["2.0", "2.1"]], ids="+".join)
def test_the_check_finds_nothing_lost_or_doubled_and_leaves_nothing(programs, versions, tmp_path):
    choices = [f"--mosquitto={programs(version)}" for version in versions]
    result = bridgewright("lab", "--check", "--format", "json", *choices, env=os.environ | {"TMPDIR": str(tmp_path)})
    assert result.stdout, result.stderr
    report = json.loads(result.stdout)
    assert (report["lost"], report["duplicated"], report["disconnected"], report["mosquitto"]) == (0, 0, 0, versions)
    assert report["expected"] > report["published"] > 0
    assert result.returncode == (not report["passed"])
    assert not left_in(tmp_path)


def test_the_check_can_fail():
    sent = [("a", b"1"), ("a", b"2"), ("a", b"3"), ("b", b"4")]
    tally = Tally(subscribe_to_message_seconds=[0.1])
    tally.add(sent, [Subscriber("a", received=Counter({sent[0]: 1, sent[1]: 2}))])
    assert (tally.expected, tally.lost, tally.duplicated, tally.passed) == (3, 1, 1, False)


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL])
async def test_the_lab_says_how_to_join_in_and_leaves_nothing_however_it_ends(programs, ending, tmp_path):
    command = [*COMMAND, "lab", f"--mosquitto={programs('2.0')}"]
    environment = os.environ | {"TMPDIR": str(tmp_path)}
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as lab:
        try:
            assert any("mosquitto_sub -h 127.0.0.1 -p" in line for line in lab.stdout)
            assert any("Started" in line for line in lab.stderr)
        finally:
            lab.send_signal(ending)
        assert "Traceback" not in lab.communicate()[1]
    assert lab.returncode == (0 if ending == signal.SIGINT else -ending)
    await eventually(lambda: not left_in(tmp_path), "a clean machine")
