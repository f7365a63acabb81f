"""Work that all the workers of a run need, and that only the first of them does."""

import fcntl
import os
from pathlib import Path

DIRECTORY_VARIABLE = "BRIDGEWRIGHT_TEST_SHARED"  # conftest.py sets it, and the workers inherit it


def once(name, make):
    """The bytes that `make` returns. Outside pytest, as in a benchmark, nothing is kept."""
    if DIRECTORY_VARIABLE not in os.environ:
        return make()
    with Path(os.environ[DIRECTORY_VARIABLE], name).open("a+b") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        file.seek(0)
        if not (content := file.read()):
            file.write(content := make())
        return content
