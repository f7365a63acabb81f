import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.parsers import PARSERS, REJECTED

FOUND_BY_FUZZING = [
    ("log", b"+1: c 1 $share/g/\n+1: c 1 a"),
    ("dump", b"    \n      \n        $share\n          g\n             (c, 1)\n        a (c, 1)"),
]


@pytest.mark.parametrize("name", PARSERS)
def test_each_sample_gives_its_result(name):
    PARSERS[name].assert_reads_samples()


@pytest.mark.parametrize("name", PARSERS)
@settings(max_examples=settings().max_examples // 3)
@given(place=st.integers(0, 1000), text=st.text())
def test_harmless_damage_changes_no_result(name, place, text):
    PARSERS[name].assert_ignores_harmless_damage(place, text)


@pytest.mark.parametrize("name", PARSERS)
@given(st.data())
def test_a_damaged_sample_breaks_no_parser(name, data):
    parser = PARSERS[name]
    damaged = sample = data.draw(st.sampled_from(list(parser.samples)))
    for _ in range(data.draw(st.integers(0, 4))):
        start = data.draw(st.integers(0, len(damaged)))
        damaged = damaged[:start] + data.draw(st.binary(max_size=3)) + damaged[start + data.draw(st.integers(0, 8)) :]
    result = parser.read(damaged)
    if damaged == sample:
        assert result == parser.samples[sample]


@pytest.mark.parametrize(("name", "data"), FOUND_BY_FUZZING)
def test_what_once_broke_a_parser_does_not_hide_the_next_subscription(name, data):
    assert ("c", "a") in PARSERS[name].read(data)


def test_a_name_that_we_could_not_have_written_is_rejected():
    ours = next(iter(PARSERS["config"].samples))
    assert (
        PARSERS["config"].read(ours.replace(b"connection bridgewright:", b"connection bridgewright:\0"))[0] == REJECTED
    )
