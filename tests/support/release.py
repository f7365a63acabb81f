"""The program as it was released, beside the one under test."""

import os
import shutil
import subprocess
import sys

from tests.support.containers import TOP
from tests.support.needs import lacking

RELEASE, SECOND_RELEASE = "ff48b08", "94fb1b0"  # 0.1 and 0.2


def running_from(tree):
    """The options that make a subprocess run the code in this directory, whatever is installed."""
    return {"cwd": tree, "env": os.environ | {"PYTHONPATH": str(tree)}}


def unpack_release(directory, commit=RELEASE):
    archive, tree = directory / "release.tar", directory / "release"
    git = ["git", "archive", f"--output={archive}", commit]
    if not shutil.which("git") or subprocess.run(git, cwd=TOP, capture_output=True).returncode:
        lacking(f"git or the commit {commit} is missing, so the released program cannot be run")
    shutil.unpack_archive(archive, tree)
    where = "import bridges, orchestrator; print(bridges.__file__, orchestrator.__file__)"
    found = subprocess.check_output([sys.executable, "-c", where], text=True, **running_from(tree))
    assert found.count(str(tree)) == 2, f"the installed program hides the released one: {found}"
    return tree
