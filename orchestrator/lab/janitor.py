"""Cleans up after a sandbox. It is a process of its own, so it does so even if the sandbox's owner is killed."""

import contextlib
import shutil
import sys
from pathlib import Path

import psutil


def clean(directory: Path) -> None:
    """Ends the processes that the pid files name, if they still run a config from the directory, and removes it."""
    found = []
    for pid_file in directory.rglob("*.pid"):
        with contextlib.suppress(OSError, ValueError, psutil.Error):
            process = psutil.Process(int(pid_file.read_text()))
            if any(argument.startswith(f"{directory}/") for argument in process.cmdline()):
                process.kill()
                found.append(process)
    psutil.wait_procs(found, timeout=0.2)
    shutil.rmtree(directory, ignore_errors=True)


if __name__ == "__main__":
    clean(Path(sys.argv[1]))
