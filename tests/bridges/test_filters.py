import pytest
from hypothesis import given
from hypothesis import strategies as st

from bridges.topics.filters import covers, fault, intersect, split_shared, widen
from bridges.topics.trie import FilterTrie, merge_overlapping
from tests.support.fleets import TOPICS, filters
from tests.support.simulator import matches

plain_filters = filters.filter(lambda each: each[0] != "$")


def topics_of(topic_filter):
    return {topic for topic in TOPICS if topic_filter and matches(topic_filter, topic)}


@given(filters, filters)
def test_an_intersection_matches_just_what_both_match(one, other):
    assert topics_of(intersect(one, other)) == topics_of(one) & topics_of(other)


@given(plain_filters, plain_filters)
def test_a_widened_filter_covers_both(one, other):
    assert topics_of(widen(one, other)) >= topics_of(one) | topics_of(other)
    assert covers(widen(one, other), one)


@given(st.sets(filters, max_size=12), st.sets(filters, max_size=4), filters)
def test_the_trie_finds_what_a_scan_finds(held, removed, asked):
    trie = FilterTrie(held | removed)
    for each in removed:
        trie.remove(each)
    assert sorted(trie.overlapping(asked)) == sorted(each for each in held - removed if intersect(each, asked))
    assert sorted(trie.covering(asked)) == sorted(each for each in held - removed if covers(each, asked))


@given(st.sets(filters, max_size=12))
def test_merged_filters_are_disjoint_and_cover_their_members(given_filters):
    groups = merge_overlapping(given_filters)
    assert sorted(member for members in groups.values() for member in members) == sorted(given_filters)
    assert all(covers(hull, member) for hull, members in groups.items() for member in members)
    assert not [(one, other) for one in groups for other in groups if one < other and intersect(one, other)]


@pytest.mark.parametrize(
    "bad", ["", "a/#/b", "a#", "a/+b", "a\tb", "a\nb", "a\x00", "a\ufffe", "/" * 201, "x" * 65_536]
)
def test_what_mosquitto_would_refuse_is_a_fault(bad):
    assert fault(bad)


@pytest.mark.parametrize("good", ["#", "/", "a//+", "$x/#", "a b", "é", "a\u2028b", "/" * 200])
def test_odd_filters_are_no_fault(good):
    assert fault(good) is None


def test_a_shared_subscription_splits_into_group_and_filter():
    assert [split_shared(each) for each in ("$share/g/a/#", "$share/g", "a")] == [
        ("g", "a/#"),
        (None, "$share/g"),
        (None, "a"),
    ]
