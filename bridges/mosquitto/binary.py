"""Mosquitto executables and their versions."""

import os
import shutil
import subprocess
from functools import cache
from pathlib import Path

from bridges.mosquitto.version import V2_0, Version


@cache
def version_of(executable: Path) -> Version | None:
    """None if the file does not run, or is not Mosquitto."""
    try:
        result = subprocess.run([executable, "-h"], capture_output=True, timeout=10, check=False)
    except (OSError, subprocess.TimeoutExpired):
        return None
    return Version.find(result.stdout.decode(errors="replace"))


def program(least: Version, given: Path | None) -> Path | None:
    """A Mosquitto of at least that version: the given one, or if none is given, one that is installed."""
    programs = {version_of(given): given} if given else installed()
    return next((path for version, path in programs.items() if version and version >= least), None)


def installed() -> dict[Version, Path]:
    """The first `mosquitto` of each version on PATH, or in the sbin directories that a user's PATH lacks."""
    found: dict[Version, Path] = {}
    for directory in [*os.get_exec_path(), "/usr/local/sbin", "/usr/sbin"]:
        if executable := shutil.which("mosquitto", path=directory):
            path = Path(executable).absolute()
            if (version := version_of(path)) and version >= V2_0:
                found.setdefault(version, path)
    return found
