"""A flush is right if its markers, in their order, follow each way that a message can go."""

from itertools import pairwise, permutations

from hypothesis import given
from hypothesis import strategies as st

from bridges.address import Address
from bridges.connection import Connection, Mode, Protocol
from orchestrator.control.evidence.markers import flushing_rounds

BROKERS = "abcde"
PAIRS = list(permutations(BROKERS, 2))


def hop(source, target):
    return Connection(*sorted((source, target)), Address("h", 1), (), (), Protocol.V5_DURABLE, Mode.RELAY), source


@given(st.sets(st.sampled_from(PAIRS), min_size=1), st.data())
def test_each_way_to_an_old_hop_is_flushed_from_its_start_to_its_end_even_round_a_ring(route, data):
    last = data.draw(st.sampled_from(sorted(route)))
    rounds = flushing_rounds([hop(*each) for each in sorted(route)], [hop(*last)])
    for way in (list(pairwise(permutation)) for length in range(2, 6) for permutation in permutations(BROKERS, length)):
        if way[-1] == last and route.issuperset(way):
            later = iter(rounds)
            assert all(any(hop(*step) in each for each in later) for step in way), way


def test_hops_that_do_not_lead_to_the_old_one_get_no_marker():
    route = [hop(*each) for each in ("ab", "ba", "bc", "cb", "cd")]
    assert flushing_rounds(route, [hop(*"bc")]) == [[hop(*"ab")], [hop(*"bc")]]
