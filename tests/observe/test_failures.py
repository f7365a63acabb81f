import pytest

from orchestrator.observe.failures import is_cut_off


@pytest.mark.parametrize(
    ("said", "cut_off"),
    [
        ({"a": []}, "a"),
        ({"a": [("x", False)]}, "a"),
        ({"a": [("x", False), ("y", True)]}, ""),
        ({"a": [("x", False), ("b", None)], "b": [("a", None), ("c", None)], "c": [("b", None)]}, "abc"),
        ({"a": [("x", True), ("b", None)], "b": [("a", None)]}, ""),
        ({"a": [("x", False), ("b", None)], "b": [("a", None), ("c", None)], "c": [("b", None), ("y", True)]}, "a"),
        ({"a": [("b", None)], "b": [("a", None)]}, ""),  # the daemon may be the one that is cut off
    ],
)
def test_a_lost_broker_is_cut_off_on_the_word_of_the_nearest_brokers_in_reach(said, cut_off):
    assert "".join(name for name in said if is_cut_off(name, said)) == cut_off
