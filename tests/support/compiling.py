"""python -m tests.support.compiling: fills the caches of Numba and of Python, which all workers of a test run read."""

import contextlib
import io

import numpy as np
import pytest

from orchestrator.solver import Instance
from orchestrator.solver.preparation import prepare

if __name__ == "__main__":
    instance = Instance.of(np.ones((3, 1)), np.ones((3, 3)))
    for algorithm in ("dcmaw", "pdmaw", "exact"):
        prepare(instance, algorithm, polishing=True)
    with contextlib.redirect_stdout(io.StringIO()):
        pytest.main(["--collect-only"])  # a module that cannot be imported is reported by the run itself
