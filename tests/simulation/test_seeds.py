import os
import subprocess
import sys

import pytest

from tests.simulation.scenario import simulate
from tests.support.containers import TOP

ONCE_FAILED = (
    *(369, 452, 857, 1099, 1240, 1324, 1593, 1909, 2256, 2338, 2456, 2576, 2615, 2680, 2777, 2883, 3285, 3626),
    *(3840, 3849, 4990, 5336, 5356, 6195, 6666, 7995, 9400, 9496, 9646, 11286, 12936, 13016, 16676, 21615),
)


@pytest.mark.parametrize(
    "seed", [*range(60), *ONCE_FAILED, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(60, 200))]
)
def test_the_invariants_hold_and_the_fleet_converges(seed):
    assert simulate(seed)


def test_a_seed_replays_exactly_whatever_the_order_of_sets():
    script = "from tests.simulation.scenario import simulate\nfor seed in range(8): print(*simulate(seed), sep='\\n')"
    traces = [
        subprocess.check_output([sys.executable, "-c", script], cwd=TOP, env=os.environ | {"PYTHONHASHSEED": each})
        for each in "12"
    ]
    assert traces[0].splitlines() == traces[1].splitlines()
    assert traces[0].count(b"\n") > 1000
