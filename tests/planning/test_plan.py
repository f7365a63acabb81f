import pytest

from bridges.connection import Mode
from orchestrator.planning.plan import make_plan
from orchestrator.planning.view import View
from tests.support.fleets import assert_delivers_once, fleet_of

LINE = {"a": {"b": 10, "c": 25}, "b": {"c": 20}}


def plan_of(brokers, **settings):
    return make_plan(fleet_of(brokers, **settings), View())


def carried(plan):
    return {
        (source, connection.other_end(source)): connection.leaving(source)
        for connection in plan.connections
        for source in connection.ends
        if connection.leaving(source)
    }


def notice(plan, code):
    (found,) = (each for each in plan.notices if each.code == code)
    assert found.remedy
    return found.message


def test_a_direction_carries_only_what_is_wanted_beyond_it():
    plan = plan_of({"a": ["x/#"], "b": ["x/1"], "c": ["x/2"]}, latency=LINE)
    assert carried(plan) == {
        ("a", "b"): ("x/1", "x/2"),
        ("b", "a"): ("x/#",),
        ("b", "c"): ("x/2",),
        ("c", "b"): ("x/#",),
    }


def test_a_broker_that_subscribes_to_nothing_feeds_one_way_and_is_dialled_by_the_receiver():
    (connection,) = plan_of({"a": [], "b": ["x"]}).connections
    assert (connection.owner, connection.incoming, connection.outgoing) == ("b", ("x",), ())


def test_a_pure_consumer_gets_no_feeder():
    assert carried(plan_of({"a": ["x"], "b": [], "c": {"publishes": []}})) == {("b", "a"): ("x",)}


def test_subscriptions_are_cut_to_the_share_list_and_to_what_others_publish():
    brokers = {"a": {"subscribes": ["#"], "publishes": []}, "b": {"publishes": ["+/b/#", "secret/#"]}}
    assert carried(plan_of(brokers, share=["t/#"])) == {("b", "a"): ("t/b/#",)}


@pytest.mark.parametrize("local", ["$SYS/#", "$CONTROL/x", "$share/g/$SYS/#", "$bridgewright/probe/+"])
def test_system_topics_never_leave(local):
    plan = plan_of({"a": [local], "b": []})
    assert not plan.connections
    assert "never leave" in notice(plan, "not-routed")


def test_crossing_filters_are_widened_and_named():
    plan = plan_of({"a": [], "b": ["p/+/temp", "p/1/#"]})
    assert carried(plan) == {("a", "b"): ("p/+/#",)}
    assert "'p/+/temp' on b" in notice(plan, "crossing-filters")


def test_a_wide_subscriber_is_named():
    assert "'#' on c joins 2 channels" in notice(plan_of({"a": ["x"], "b": ["y"], "c": ["#"]}), "wide-filter")


def test_declared_publishers_keep_channels_apart_under_a_wide_subscriber():
    plan = plan_of(
        {"a": {"publishes": ["x/#"]}, "b": {"publishes": ["y/#"]}, "c": {"subscribes": ["#"], "publishes": []}}
    )
    assert {route.channel: route.members for route in plan.routes} == {"x/#": ("a", "c"), "y/#": ("b", "c")}


@pytest.mark.parametrize(("version", "expected"), [("2.1", "z/Living Room/#"), ("2.0", "z/+/#")])
def test_a_space_is_widened_only_where_it_cannot_be_spelled(version, expected):
    plan = plan_of({"a": {"version": version}, "b": ["z/Living Room/#"]})
    assert carried(plan) == {("a", "b"): (expected,)}


def test_widening_never_reaches_outside_the_share_list():
    plan = plan_of({"a": {"version": "2.0"}, "b": ["z/Living Room/#"]}, share=["z/Living Room/#"])
    assert not plan.connections
    assert "not routed" in notice(plan, "unspellable")


def test_a_2_1_broker_dials_in_preference_to_a_2_0_one_and_runs_only_what_receives_itself():
    (two_way,) = plan_of({"a": {"version": "2.0", "subscribes": ["x"]}, "b": ["x"]}).connections
    (receiving,) = plan_of({"a": [], "b": ["x"]}).connections
    (sending,) = plan_of({"a": {"inbound": False}, "b": ["x"]}).connections
    found = [(each.owner, each.mode) for each in (two_way, receiving, sending)]
    assert found == [("b", Mode.RELAY), ("b", Mode.RELOAD), ("a", Mode.RELAY)]


def test_figures_and_baselines_of_a_line():
    plan = plan_of({"a": ["x", "y"], "b": ["x"], "c": ["x", "y"]}, latency=LINE)
    assert [link.brokers for link in plan.links] == [("a", "b"), ("a", "c")]
    assert plan.figures.average_weighted_degree == pytest.approx(2 * 35 / 3)
    assert {r.channel: (r.weighted_diameter, r.hop_diameter) for r in plan.routes} == {"x": (35, 2), "y": (25, 1)}
    weights = {name: round(3 * baseline.average_weighted_degree / 2) for name, baseline in plan.baselines.items()}
    assert weights == {"full_mesh": 55, "single_hub": 30, "tree_per_topic": 55}
    assert plan.baselines["single_hub"].channels_through_outsiders == 1


def test_without_a_latency_table_the_plan_says_what_it_assumes():
    plan = plan_of({"a": {"datacenter": "x", "subscribes": ["t"]}, "b": {"datacenter": "x"}, "c": []})
    assert sorted(link.weight for link in plan.links) == [1, 10]
    assert "1 inside a data center and 10 across" in notice(plan, "no-latency")


def test_a_new_channel_gets_a_connection_beside_the_old_one():
    fleet = fleet_of({"a": [], "b": ["old/#"]})
    before = make_plan(fleet, View()).connections
    after = make_plan(fleet, View({"b": frozenset({"new/#"})}, live=tuple(before))).connections
    assert [each.incoming for each in after] == [("old/#",), ("new/#",)]
    assert after[0] == before[0]


@pytest.mark.parametrize("divide", ["kmeans", "datacenters"])
def test_brokers_with_their_own_latencies_are_divided_either_way(divide):
    names = [f"{center}{number}" for center in "xy" for number in range(3)]
    latency = {one: {other: 2 if one[0] == other[0] else 100 for other in names if other != one} for one in names}
    brokers = {name: {"datacenter": name[0], "subscribes": ["a"]} for name in names}
    fleet = fleet_of(brokers, latency=latency, solver={"divide": divide})
    plan = make_plan(fleet, View())
    assert sorted(link.weight for link in plan.links) == [2, 2, 2, 2, 100]
    assert_delivers_once(fleet, plan.connections)
