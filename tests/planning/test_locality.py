"""Paths are followed through the generated files."""

import itertools
import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks import routes
from orchestrator.planning.network import MOST_DIRECT_CENTERS
from orchestrator.planning.plan import make_plan
from orchestrator.planning.view import Tidying, View
from tests.planning.test_reach_and_residency import notices, restricted
from tests.support.fleets import (
    TOPICS,
    assert_delivers_once,
    documents,
    filters,
    fleet_of,
    may_publish,
    simulator_of,
    wants,
)

TWO_SITES = {name: {"datacenter": name[0]} for name in ("a1", "a2", "a3", "b1")}


def leaving(fleet, plan, learned=None, topics=TOPICS[::3]):
    """The data centers that a path between two of their own brokers leaves."""
    simulator, center = simulator_of(fleet, plan.connections), {n: b.datacenter for n, b in fleet.brokers.items()}
    return {
        center[source]
        for topic in topics
        for source in center
        if may_publish(fleet.brokers[source], topic)
        for target, path in simulator.paths(source, topic).items()
        if center[target] == center[source] and {center[each] for each in path} != {center[source]}
        if wants([*fleet.brokers[target].subscribes, *(learned or {}).get(target, ())], topic)
    }


@given(documents(most=9), st.data())
@settings(max_examples=settings().max_examples * 2 // 5)
def test_no_path_leaves_its_data_center_whatever_the_order_in_which_subscriptions_come_and_go(document, data):
    fleet = fleet_of(**document)
    plan, learned = make_plan(fleet, View()), dict.fromkeys(fleet.brokers, frozenset())
    assert not leaving(fleet, plan)
    steps = st.tuples(st.sampled_from(sorted(learned)), filters, st.sampled_from([None, None, Tidying(0.01)]))
    for name, topic_filter, tidying in data.draw(st.lists(steps, min_size=2, max_size=6)):
        learned = learned | {name: learned[name] ^ {topic_filter}}
        plan = make_plan(fleet, View(learned, live=tuple(plan.connections), tidying=tidying))
        assert not leaving(fleet, plan, learned)
        assert not notices(plan, "leaves-datacenter")
    assert_delivers_once(fleet, plan.connections, learned, TOPICS[::3])


@given(restricted(), st.sampled_from([{}, {}, {"hops": 2}, {"degree": 2}]))
@settings(max_examples=settings().max_examples * 3 // 5)
def test_each_exception_is_named_and_the_plan_settles(document, bounds):
    fleet = fleet_of(**document, bounds=bounds)
    plan = make_plan(fleet, View())
    named = " ".join(notices(plan, "leaves-datacenter"))
    assert all(f" leaves {center} " in named for center in leaving(fleet, plan))
    if not notices(plan, "bound-not-met"):
        assert set(make_plan(fleet, View(live=tuple(plan.connections))).connections) == set(plan.connections)


def nat(*names):
    return {name: entry | {"inbound": name not in names} for name, entry in TWO_SITES.items()}


def test_a_local_outsider_is_preferred_to_a_member_in_another_data_center():
    learned = dict.fromkeys(["a1", "a2", "b1"], frozenset("x"))
    plan = make_plan(fleet := fleet_of(nat("a1", "a2")), View(learned))
    assert not leaving(fleet, plan, learned, "x")
    assert "forwarded by a3" in notices(plan, "outsider")[0]


@pytest.mark.parametrize(
    ("brokers", "more", "cut", "cause"),
    [
        (nat("a1", "a2", "a3"), {}, [], "by `inbound` or `never_link` they cannot link"),
        (TWO_SITES, {"never_link": [["a", "a"]]}, [], "by `inbound` or `never_link` they cannot link"),
        (TWO_SITES, {}, [("a1", "a2"), ("a1", "a3")], "their link is down"),
        ({n: e | {"max_degree": 3 if n == "b1" else 1} for n, e in TWO_SITES.items()}, {}, [], "the `bounds`"),
    ],
    ids=["NAT", "never_link", "an outage", "a bound"],
)
def test_what_forces_a_path_out_is_named_and_the_path_returns_without_it(brokers, more, cut, cause):
    learned = dict.fromkeys(brokers, frozenset("x"))
    plan = make_plan(fleet := fleet_of(brokers, **more), View(learned, cut=frozenset(cut)))
    assert leaving(fleet, plan, learned, "x") == {"a"}
    (message,) = notices(plan, "leaves-datacenter")
    assert message.startswith("'x' leaves a on its way between")
    assert cause in message
    for free in (fleet_of(TWO_SITES), fleet_of(TWO_SITES, bounds={"hops": 9})):
        assert not leaving(free, make_plan(free, View(learned, live=tuple(plan.connections))), learned, "x")


def in_a_row(size):
    names = [f"n{number:02}" for number in range(size)]
    return names, {one: {other: 10 * abs(i - j) for j, other in enumerate(names)} for i, one in enumerate(names)}


@pytest.mark.parametrize("declared", [{}, {"publishes": ["x"]}], ids=["feeders", "declared publishers"])
@pytest.mark.parametrize(("size", "far"), [(MOST_DIRECT_CENTERS, "n00"), (MOST_DIRECT_CENTERS + 1, "n15")])
def test_a_data_center_without_a_subscriber_passes_nothing_on_unless_there_are_many(declared, size, far):
    names, latency = in_a_row(size)
    fleet = fleet_of(dict.fromkeys(names, declared) | {"n00": ["x"]}, latency=latency, solver={"polish": False})
    assert simulator_of(fleet, make_plan(fleet, View()).connections).paths(names[-1], "x")["n00"][1] == far


def on_a_plane(centers, brokers, seed):
    chance = random.Random(seed)
    places = [complex(chance.random(), chance.random()) for _ in range(centers)]
    return *routes.draw([[10 + 300 * abs(p - q) for q in places] for p in places], centers, brokers, chance), chance


def test_a_fresh_plan_makes_the_fewest_copies_over_short_paths():
    fleet, wanted, _ = on_a_plane(7, 4, seed=1)
    found = routes.measure(fleet, make_plan(fleet, View(wanted)), wanted)
    assert found[:2] == (0, 1)
    assert found.length <= 1.4


def test_tidying_brings_a_grown_overlay_close_to_a_fresh_one_with_few_changes_and_comes_to_rest():
    fleet, wanted, chance = on_a_plane(4, 3, seed=2)
    (grown, left), fresh = routes.grow(fleet, wanted, chance), make_plan(fleet, View(wanted))
    tidied, again = itertools.islice(tidyings(fleet, wanted, grown), 2)
    weights = [each.figures.average_weighted_degree / fresh.figures.average_weighted_degree for each in (grown, tidied)]
    assert weights[1] <= 1.15 < weights[0]
    assert len(routes.hops(grown) - routes.hops(tidied)) < len(routes.hops(grown) - routes.hops(fresh)) / 2
    assert routes.hops(again) == routes.hops(tidied)
    assert (left, *routes.measure(fleet, tidied, wanted)[:2]) == (0, 0, 1)


@pytest.mark.parametrize("seed", [0, 2, 4])
def test_with_the_plugin_one_tidying_comes_within_three_percent_of_a_fresh_overlay(seed):
    fleet, wanted, chance = on_a_plane(4, 2, seed)
    (grown, _), fresh = routes.grow(fleet, wanted, chance), make_plan(fleet, View(wanted))
    tidied, again = itertools.islice(tidyings(fleet, wanted, grown, routers=frozenset(fleet.brokers)), 2)
    assert tidied.figures.average_weighted_degree <= 1.03 * fresh.figures.average_weighted_degree
    assert routes.hops(again) == routes.hops(tidied)


def tidyings(fleet, wanted, plan, **view):
    while True:
        yield (plan := make_plan(fleet, View(wanted, live=tuple(plan.connections), tidying=Tidying(0.1), **view)))


def test_a_large_fleets_feeders_stay_local_too():
    brokers = {f"n{n}": {"datacenter": f"dc{n % 5}", "subscribes": [f"t/{n % 7}"] * (n < 21)} for n in range(215)}
    plan = make_plan(fleet_of(brokers, solver={"polish": False}), View())
    assert not plan.notices[1:]  # the first says that no round trips are known
    assert plan.comparison.traffic["plan"].cross_site_copies == plan.comparison.least_copies
