import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support.parsers import SEEDS, TARGETS

FOUND_BY_FUZZING = [
    ("log", b"+1: c 1 $share/g/"),
    ("dump", b"    \n      \n        $share\n          g\n             (c, 1)"),
]


@pytest.mark.parametrize("name", TARGETS)
@given(st.data())
def test_a_damaged_sample_breaks_no_parser(name, data):
    sample = data.draw(st.sampled_from(SEEDS[name]))
    for _ in range(data.draw(st.integers(0, 4))):
        start = data.draw(st.integers(0, len(sample)))
        sample = sample[:start] + data.draw(st.binary(max_size=3)) + sample[start + data.draw(st.integers(0, 8)) :]
    TARGETS[name](sample)


@pytest.mark.parametrize(("name", "data"), FOUND_BY_FUZZING)
def test_what_once_broke_a_parser(name, data):
    TARGETS[name](data)
