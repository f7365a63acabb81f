"""Mosquitto executables and their versions."""

import os
import re
import shutil
import subprocess
from functools import cache
from pathlib import Path
from typing import NamedTuple


class Version(NamedTuple):
    major: int
    minor: int

    @classmethod
    def find(cls, text: str) -> "Version | None":
        found = re.search(r"mosquitto version (\d{1,3})\.(\d{1,3})", text)
        return cls(int(found[1]), int(found[2])) if found else None

    def __str__(self) -> str:
        return f"{self.major}.{self.minor}"


V2_0 = Version(2, 0)
V2_1 = Version(2, 1)


@cache
def version_of(executable: Path) -> Version | None:
    """None if the file does not run, or is not Mosquitto."""
    try:
        result = subprocess.run([executable, "-h"], capture_output=True, timeout=10, check=False)
    except (OSError, subprocess.TimeoutExpired):
        return None
    return Version.find(result.stdout.decode(errors="replace"))


def installed() -> dict[Version, Path]:
    """The first `mosquitto` of each version on PATH, or in the sbin directories that a user's PATH lacks."""
    found: dict[Version, Path] = {}
    for directory in [*os.get_exec_path(), "/usr/local/sbin", "/usr/sbin"]:
        if executable := shutil.which("mosquitto", path=directory):
            path = Path(executable).absolute()
            if (version := version_of(path)) and version >= V2_0:
                found.setdefault(version, path)
    return found
