"""Cleans up after a sandbox. It is a process of its own, so it does so even if the sandbox's owner is killed."""

import contextlib
import shutil
import sys
from pathlib import Path

import psutil


def end_processes(directory: Path) -> None:
    """Ends the processes that the pid files name, if they still run a config from the directory."""
    found = []
    for pid_file in directory.rglob("*.pid"):
        with contextlib.suppress(OSError, ValueError, psutil.Error):
            process = psutil.Process(int(pid_file.read_text()))
            if any(argument.startswith(f"{directory}/") for argument in process.cmdline()):
                process.kill()
                found.append(process)
    psutil.wait_procs(found, timeout=0.2)


if __name__ == "__main__":
    sys.stdin.read()  # returns when the owner closes the pipe, or dies
    end_processes(Path(sys.argv[1]))
    shutil.rmtree(sys.argv[1], ignore_errors=True)
