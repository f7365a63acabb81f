import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bridges.topics.filters import intersect, split_shared
from orchestrator.planning.plan import make_plan
from orchestrator.planning.view import View
from tests.support.fleets import (
    TOPICS,
    assert_delivers_once,
    documents,
    files_of,
    fleet_of,
    may_publish,
    simulator_of,
    subscriptions,
)
from tests.support.simulator import LoopError, Simulator, matches


@given(documents())
def test_no_loop_and_each_subscriber_gets_one_copy(document):
    fleet = fleet_of(**document)
    assert_delivers_once(fleet, make_plan(fleet, View()).connections)


@given(documents())
def test_what_members_publish_passes_through_members_only(document):
    fleet = fleet_of(**document)
    plan = make_plan(fleet, View())
    simulator = simulator_of(fleet, plan.connections)
    for route in plan.routes:
        assert not route.outsiders
        for member in route.members:
            broker = fleet.brokers[member]
            own = [split_shared(topic_filter)[1] for topic_filter in broker.subscribes] + list(broker.publishes or ())
            assert any(intersect(each, route.channel) for each in own)
            for topic in TOPICS:
                if matches(route.channel, topic) and may_publish(broker, topic):
                    assert simulator.publish(member, topic).keys() <= set(route.members)


@given(documents())
def test_no_topic_belongs_to_two_channels(document):
    routes = make_plan(fleet_of(**document), View()).routes
    assert all(sum(matches(route.channel, topic) for route in routes) <= 1 for topic in TOPICS)


@given(documents(), st.integers())
def test_the_order_of_the_fleet_file_does_not_change_a_byte(document, seed):
    def shuffled(value):
        if isinstance(value, dict):
            return dict(shuffled([(key, shuffled(item)) for key, item in value.items()]))
        return random.Random(seed).sample(value, len(value)) if isinstance(value, list) else value

    one, other = fleet_of(**document), fleet_of(**shuffled(document))
    assert files_of(one, make_plan(one, View()).connections) == files_of(other, make_plan(other, View()).connections)


@given(documents(), st.data())
def test_plans_on_top_of_live_connections_are_right_and_settle(document, data):
    fleet = fleet_of(**document)
    live = make_plan(fleet, View()).connections
    for _ in range(2):
        learned = {name: frozenset(data.draw(subscriptions)) for name in fleet.brokers}
        live = make_plan(fleet, View(learned, live=tuple(live))).connections
        assert_delivers_once(fleet, live, learned)
        assert set(make_plan(fleet, View(learned, live=tuple(live))).connections) == set(live)


def test_the_simulator_sees_loops_and_double_copies():
    bridge = "connection x\naddress {}\ntopic a/# both 1\n"
    addresses = {name: name for name in "abc"}
    with pytest.raises(LoopError):
        Simulator({"a": bridge.format("b"), "b": bridge.format("c"), "c": bridge.format("a")}, addresses).publish(
            "a", "a"
        )
    with pytest.raises(LoopError):
        Simulator({"a": bridge.format("b") * 2}, addresses).publish("a", "a")
    assert Simulator({"a": bridge.format("b") + "topic a/+ out 1"}, addresses).publish("a", "a/1") == {"a": 1, "b": 2}
