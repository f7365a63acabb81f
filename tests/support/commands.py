"""Runs the product's commands as processes of their own.

Importing the product takes longer than most commands do, and the tests run hundreds. So they are forked from a server
that has imported it already. The lab's and the quick start's tests, and those of start-up, still use a new interpreter.
"""

import functools
import multiprocessing
import multiprocessing.connection
import os
import subprocess
import sys
import tempfile
import threading
from pathlib import Path

COMMAND = (sys.executable, "-m", "orchestrator")
TOP = Path(__file__).resolve().parents[2]
_CONTEXT = multiprocessing.get_context("forkserver")
# A child runs the top level of its parent's main script, which imports pytest.
_CONTEXT.set_forkserver_preload([__name__, "pytest", "tests.support.preloaded"])
_STARTING = threading.Lock()  # starting one process polls all the others


def can_fork(command, env=None, **_):
    """Not if it is another program, or the product of another tree."""
    is_ours = tuple(command[: len(COMMAND)]) == COMMAND and "lab" not in command
    return is_ours and (env or os.environ).get("PYTHONPATH") in (os.environ.get("PYTHONPATH"), str(TOP))


def _become(arguments, cwd, env, preexec_fn, stdin, stdout, stderr):
    from orchestrator.cli import main

    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(env)
    appending = os.O_WRONLY | os.O_APPEND | os.O_CREAT
    for number, (path, flags) in enumerate([(stdin, os.O_RDONLY), (stdout, appending), (stderr, appending)]):
        os.dup2(os.open(path, flags), number)
    if preexec_fn:
        preexec_fn()
    sys.argv = ["bridgewright", *arguments]
    main()


class Forked:
    """As `subprocess.Popen`, with paths for the standard streams."""

    def __init__(self, command, *, cwd=".", env=None, preexec_fn=None, stdin=os.devnull, stdout=os.devnull, stderr):
        self.args = list(map(str, command))
        place, streams = (Path(cwd).absolute(), dict(env or os.environ), preexec_fn), (stdin, stdout, stderr)
        self._process = _CONTEXT.Process(target=_become, args=(self.args[len(COMMAND) :], *place, *streams))
        Path(stderr).touch()
        with _STARTING:
            self._process.start()
        self.pid = self._process.pid

    def poll(self):
        with _STARTING:
            return self._process.exitcode

    returncode = property(poll)

    def wait(self, timeout=None):
        if self.poll() is None and not multiprocessing.connection.wait([self._process.sentinel], timeout):
            raise subprocess.TimeoutExpired(self.args, timeout)
        return self.poll()

    def send_signal(self, number):
        if self.poll() is None:
            os.kill(self.pid, number)

    def terminate(self):
        self._process.terminate()

    def kill(self):
        self._process.kill()


@functools.cache
def start_fork_server():
    """The first fork waits for the server's imports. A test's clients would miss their keepalive meanwhile."""
    bridgewright("--help")


def bridgewright(*arguments, input="", **options):  # noqa: A002 (as subprocess.run names it)
    command = [*COMMAND, *map(str, arguments)]
    if not can_fork(command, **options):
        return subprocess.run(command, input=input, capture_output=True, text=True, timeout=150, **options)
    with tempfile.TemporaryDirectory() as scratch:
        streams = {name: Path(scratch, name) for name in ("stdin", "stdout", "stderr")}
        streams["stdin"].write_text(input)
        process = Forked(command, **options, **streams)
        try:
            status = process.wait(150)
        finally:
            process.kill()
        return subprocess.CompletedProcess(
            command, status, streams["stdout"].read_text(), streams["stderr"].read_text()
        )
