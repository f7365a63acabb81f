"""Bounds are checked on the paths that the generated files give."""

import random
from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

from orchestrator.planning.plan import make_plan
from orchestrator.planning.view import View
from orchestrator.solver import ALGORITHMS
from tests.support.fleets import TOPICS, assert_delivers_once, documents, fleet_of, may_publish, simulator_of, wants


def worst_paths(fleet, plan, topics):
    simulator, hops, stretch = simulator_of(fleet, plan.connections), 0, 1
    for topic in topics:
        for source in (name for name, broker in fleet.brokers.items() if may_publish(broker, topic)):
            for target, path in simulator.paths(source, topic).items():
                if target != source and wants(fleet.brokers[target].subscribes, topic):
                    weight = sum(map(fleet.weights.of, path, path[1:]))
                    hops, stretch = max(hops, len(path) - 1), max(stretch, weight / fleet.weights.of(source, target))
    return hops, stretch


def degrees(plan):
    return Counter(end for link in {connection.link for connection in plan.connections} for end in link)


def unmet(plan):
    return " ".join(notice.message for notice in plan.notices if notice.code == "bound-not-met")


def scattered(size=24, topics=6, **settings):
    chance = random.Random(5)
    places = {f"n{number:02}": complex(chance.random(), chance.random()) for number in range(size)}
    latency = {
        one: {other: 5 + round(200 * abs(p - q)) for other, q in places.items() if other > one}
        for one, p in places.items()
    }
    brokers = {name: [f"t/{topic}" for topic in range(topics) if chance.random() < 0.6] for name in places}
    return fleet_of(brokers, latency={name: row for name, row in latency.items() if row}, **settings)


T = [f"t/{topic}" for topic in range(6)]


@given(
    documents(),
    st.fixed_dictionaries(
        {}, optional={"hops": st.integers(1, 3), "stretch": st.sampled_from([1, 1.5, 3]), "degree": st.integers(1, 3)}
    ),
)
def test_a_bound_holds_or_is_named_and_delivery_stays_exact(document, bounds):
    fleet = fleet_of(**document, bounds=bounds)
    plan = make_plan(fleet, View())
    assert_delivers_once(fleet, plan.connections)
    hops, stretch = worst_paths(fleet, plan, TOPICS[::2])
    for kind, found in {"hops": hops, "stretch": stretch, "degree": max(degrees(plan).values(), default=0)}.items():
        assert found <= bounds.get(kind, found) + 1e-6 or kind in unmet(plan)
    assert "hops" not in unmet(plan) or bounds["hops"] == 1 or len(bounds) > 1


@pytest.mark.parametrize(
    "bounds", [{"hops": 2}, {"hops": 3}, {"hops": 4}, {"stretch": 6}, {"degree": 4}, {"degree": 6, "hops": 5}], ids=str
)
def test_a_bound_that_can_be_met_is_met_and_the_plan_shows_its_price_and_settles(bounds):
    def figures(fleet, plan):
        return dict(zip(["hops", "stretch"], worst_paths(fleet, plan, T), strict=True)) | {
            "degree": max(degrees(plan).values())
        }

    free, fleet = scattered(), scattered(bounds=bounds)
    unbounded, plan = make_plan(free, View()), make_plan(fleet, View())
    assert any(figures(free, unbounded)[kind] > most for kind, most in bounds.items())
    assert not unmet(plan)
    assert all(figures(fleet, plan)[kind] <= most for kind, most in bounds.items())
    assert plan.baselines["without_bounds"] == unbounded.figures
    assert set(make_plan(fleet, View(live=tuple(plan.connections))).connections) == set(plan.connections)


def test_a_share_entrys_bound_holds_for_its_topics_alone():
    fleet = scattered(share=["t/#", {"filter": "t/0", "bounds": {"hops": 2}}])
    plan = make_plan(fleet, View())
    assert worst_paths(fleet, plan, T[:1])[0] == 2 < worst_paths(fleet, plan, T[1:])[0]


def test_a_bound_that_cannot_be_met_is_named():
    plan = make_plan(fleet_of({"a": ["x", "y"], "b": ["x"], "c": ["y", "x"]}, bounds={"hops": 1, "degree": 1}), View())
    assert "for 'x' with hops of at most 1; the one in the plan has 2" in unmet(plan)
    assert "bound on degree" in unmet(plan)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_any_algorithm_makes_a_plan_that_lies_above_its_lower_bound(algorithm):
    fleet = scattered(8, solver={"algorithm": algorithm})
    plan = make_plan(fleet, View())
    assert_delivers_once(fleet, plan.connections, topics=T)
    best = make_plan(scattered(8, solver={"algorithm": "exact"}), View()).figures.average_weighted_degree
    assert 0.5 * best < plan.lower_bound <= best


def test_a_large_fleets_feeders_all_reach_the_subscribers():
    brokers = {f"n{n}": {"datacenter": f"dc{n % 5}", "subscribes": [f"t/{n % 6}"] * (n < 18)} for n in range(230)}
    fleet = fleet_of(brokers | {"sink": {"publishes": []}}, solver={"polish": False})
    assert_delivers_once(
        fleet, make_plan(fleet, View()).connections, topics=T[-1:], among={"n5", "n11", "n100", "n229"}
    )
