"""The plan's figures are those of the paths through the generated files."""

import itertools
from collections import Counter
from dataclasses import asdict

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from orchestrator.cli.operating.comparison import comparison
from orchestrator.fleet.load import load_fleet
from orchestrator.planning.plan import make_plan
from orchestrator.planning.view import View
from orchestrator.views.comparison import verdict
from tests.support.fleets import CENTERS, fleet_of, may_publish, simulator_of, wants
from tests.support.reference import EXAMPLES

TOPICS = "x", "y", "z"
some_topics = st.lists(st.sampled_from(TOPICS), unique=True)
entries = st.fixed_dictionaries(
    {"datacenter": st.sampled_from(CENTERS), "subscribes": some_topics}, optional={"publishes": some_topics}
)


def measured(fleet, plan, path_of):
    center, weight = {name: broker.datacenter for name, broker in fleet.brokers.items()}, fleet.weights.of
    messages, hops, paths = 0, [], []
    for topic, source in itertools.product([route.channel for route in plan.routes], center):
        if may_publish(fleet.brokers[source], topic):
            targets = [name for name in center if name != source and wants(fleet.brokers[name].subscribes, topic)]
            own = [path_of(source, topic, target) for target in targets]
            messages, paths = messages + bool(own), paths + own
            hops += {hop for path in own for hop in itertools.pairwise(path)}
    lengths, direct = [sum(map(weight, path, path[1:])) for path in paths], [weight(p[0], p[-1]) for p in paths]
    return {
        "cross_site_copies": sum(center[one] != center[other] for one, other in hops) / messages,
        "mean_delay_ratio": sum(lengths) / sum(direct),
        "worst_extra_delay": max(0, *(length - least for length, least in zip(lengths, direct, strict=True))),
        "busiest_broker_share": max(Counter(end for hop in hops for end in hop).values()) / len(hops),
        "worst_failure_share": max(Counter(name for path in paths for name in path).values()) / len(paths),
        "cost_per_gb": None,
    }


@given(st.lists(entries, min_size=1, max_size=6))
@settings(max_examples=settings().max_examples // 2)
def test_each_figure_is_what_following_the_paths_gives(drawn):
    brokers = {f"n{n}": each for n, each in enumerate([*drawn, {"datacenter": "eu", "subscribes": ["x"]}])}
    fleet = fleet_of(brokers | {"open": {"datacenter": "us"}}, latency={"eu": {"us": 80, "ap": 190}, "us": {"ap": 140}})
    plan = make_plan(fleet, View())
    simulator, hub = simulator_of(fleet, plan.connections), plan.comparison.hub
    for name, path_of in {
        "plan": lambda source, topic, target: simulator.paths(source, topic)[target],
        "full_mesh": lambda source, topic, target: [source, target],
        "single_hub": lambda source, topic, target: [source, *{hub} - {source, target}, target],
    }.items():
        assert asdict(plan.comparison.traffic[name]) == pytest.approx(measured(fleet, plan, path_of)), name


def test_a_narrow_filter_beside_a_wide_one_counts_as_a_topic_of_its_own():
    plan = make_plan(
        fleet_of(
            {"a": {"publishes": ["t/#"]}}
            | {n: {"subscribes": [f], "publishes": []} for n, f in (("b", "t/#"), ("c", "t/1"))}
        ),
        View(),
    )
    assert plan.comparison.least_copies == (1 + 2) / 2


def test_prices_give_the_cost_of_a_gb_with_all_their_digits_and_local_links_are_free():
    brokers = {name: {"datacenter": name[0], "subscribes": ["x"]} for name in ("a1", "a2", "b1", "c1")}
    plan = make_plan(fleet_of(brokers, prices={"a": {"b": 0.02, "c": 0.09}, "b": {"c": 0.025}}), View())
    traffic = plan.comparison.traffic
    assert traffic["plan"].cost_per_gb == pytest.approx(0.02 + 0.025)
    assert traffic["full_mesh"].cost_per_gb == pytest.approx(2 * (2 * 0.02 + 2 * 0.09 + 0.025) / 4)
    assert "0.045" in comparison(plan).splitlines()[1].split()
    assert "delay" not in comparison(plan) + verdict(plan)


def test_the_verdict_says_when_a_hub_would_do_as_well():
    plants = {name: {"publishes": [f"{name}/#"]} for name in ("p1", "p2", "p3")}
    fleet = fleet_of(plants | {"hq": {"subscribes": ["#"], "publishes": []}})
    assert verdict(make_plan(fleet, View())).startswith("A single hub on hq would serve this fleet as well")


def test_the_example_shows_a_gain_over_each_simpler_overlay():
    plan = make_plan(load_fleet(EXAMPLES / "three-regions.yaml"), View())
    traffic = plan.comparison.traffic
    assert all(
        traffic["plan"].cross_site_copies < 0.6 * traffic[name].cross_site_copies
        for name in ("full_mesh", "single_hub")
    )
    assert plan.figures.average_weighted_degree < 0.8 * plan.baselines["tree_per_topic"].average_weighted_degree
    assert verdict(plan).startswith("Against the best single hub")
