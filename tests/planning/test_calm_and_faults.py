from dataclasses import replace

from hypothesis import given
from hypothesis import strategies as st

from bridges.mosquitto.generated.config import broker_file
from bridges.mosquitto.handwritten.summary import read_handwritten
from bridges.topics.filters import covers
from bridges.topics.widening import coarsen
from orchestrator.planning.plan import make_plan
from orchestrator.planning.topics.budget import most_lines
from orchestrator.planning.view import Tidying, UnmanagedBridge, View
from tests.support.fleets import TOPICS, assert_delivers_once, documents, files_of, filters, fleet_of, simulator_of
from tests.support.simulator import Simulator


def links(plan):
    return {"".join(link.brokers) for link in plan.links}


@given(documents(), st.data())
def test_a_subscription_on_new_topics_replaces_no_connection(document, data):
    fleet = fleet_of(**document | {"share": ["a/#", "b/#", "new/#"]})
    live = make_plan(fleet, View()).connections
    learned = {data.draw(st.sampled_from(sorted(fleet.brokers))): frozenset({"new/1"})}
    before = {
        connection
        for connection in live
        if not any(topic_filter.startswith("new") for topic_filter in connection.filters)
    }
    assert before <= set(make_plan(fleet, View(learned, live=tuple(live))).connections)


def test_a_lighter_overlay_is_adopted_only_when_tidying_and_only_beyond_the_margin():
    brokers = {name: ["x"] for name in "abc"}
    live = View(
        live=tuple(make_plan(fleet_of(brokers, latency={"a": {"b": 1, "c": 9}, "b": {"c": 1}}), View()).connections)
    )
    fleet = fleet_of(brokers, latency={"a": {"b": 50, "c": 45}, "b": {"c": 50}})
    assert links(make_plan(fleet, live)) == {"ab", "bc"}
    assert links(make_plan(fleet, replace(live, tidying=Tidying(0.1)))) == {"ab", "bc"}
    assert "ac" in links(make_plan(fleet, replace(live, tidying=Tidying(0.04))))


@given(documents(), st.data())
def test_the_others_do_without_a_broker_that_is_down_and_a_link_that_is_cut(document, data):
    fleet = fleet_of(**document)
    names, live = sorted(fleet.brokers), make_plan(fleet, View()).connections
    down = data.draw(st.sampled_from(names))
    cut = {connection.link for connection in live[:1] if len(names) > 3}
    view = View(failed=frozenset([down]), cut=frozenset(cut), live=tuple(live))
    plan = make_plan(fleet, view)
    assert_delivers_once(fleet, plan.connections)
    working = [
        connection for connection in plan.connections if down not in connection.ends and connection.link not in cut
    ]
    assert_delivers_once(fleet, working, among=set(names) - {down})
    assert set(make_plan(fleet, replace(view, live=tuple(plan.connections))).connections) == set(plan.connections)


@given(documents(), st.data())
def test_nothing_loops_with_the_bridges_of_a_broker_that_is_out_of_reach(document, data):
    fleet = fleet_of(**document)
    live = make_plan(fleet, View()).connections
    lost = frozenset([data.draw(st.sampled_from(sorted(fleet.brokers)))])
    frozen = frozenset(connection for connection in live if connection.owner in lost)
    learned = {name: frozenset(data.draw(st.lists(filters, max_size=1))) for name in fleet.brokers}
    plan = make_plan(fleet, View(learned, failed=lost, partitioned=lost, frozen=frozen, live=tuple(live)))
    assert frozen <= set(plan.connections)
    simulator = simulator_of(fleet, plan.connections)
    for topic in TOPICS:
        for source in fleet.brokers:
            simulator.publish(source, topic)


@given(documents(), filters.filter(lambda each: " " not in each), st.sampled_from(["in", "out", "both"]), st.data())
def test_nothing_loops_with_a_handwritten_bridge_or_doubles_it(document, topic_filter, direction, data):
    fleet = fleet_of(**document)
    owner, peer = data.draw(st.permutations(sorted(fleet.brokers)))[:2]
    text = f"connection mine\naddress {fleet.brokers[peer].address}\ntopic {topic_filter} {direction} 1\n"
    (bridge,) = read_handwritten({"mine.conf": text}, whole=False).bridges
    files = files_of(fleet, make_plan(fleet, View(unmanaged=(UnmanagedBridge(owner, (peer,), bridge),))).connections)
    files[owner] += text
    simulator = Simulator(files, {str(broker.address): name for name, broker in fleet.brokers.items()})
    assert all(max(simulator.publish(source, topic).values()) == 1 for topic in TOPICS for source in fleet.brokers)


@given(st.sets(filters.filter(lambda each: each[0] != "$"), max_size=20), st.integers(1, 10))
def test_coarsened_filters_are_few_and_cover_the_given_ones(given_filters, most):
    result = coarsen(given_filters, most, "#")
    assert len(result) <= most
    assert all(any(covers(wide, topic_filter) for wide in result) for topic_filter in given_filters)


@given(documents(), st.integers(2, 8))
def test_delivery_is_exact_under_any_budget(document, lines):
    fleet = fleet_of(**document, limits={"topic_lines": lines, "levels": 2})
    plan = make_plan(fleet, View())
    assert_delivers_once(fleet, plan.connections)
    assert most_lines(plan.connections) <= lines or "over-budget" in [notice.code for notice in plan.notices]


def test_devices_are_widened_at_the_level_that_names_them_and_other_filters_are_left():
    fleet = fleet_of({name: [] for name in "abc"})
    devices = {name: {f"site/{name}/{n}/{leaf}" for n in range(1500) for leaf in ("cmd", "cfg")} for name in "ab"}
    plan = make_plan(fleet, View({name: frozenset({*device, "alerts/fire"}) for name, device in devices.items()}))
    expected = {f"site/{name}/+/{leaf}" for name in "ab" for leaf in ("cmd", "cfg")} | {"alerts/fire"}
    assert {route.channel for route in plan.routes} == expected
    assert "widened-to-fit" in [notice.code for notice in plan.notices]
    assert all(
        broker_file("a", [connection], {}, probes=True).count("\ntopic ") < 10 for connection in plan.connections
    )


def test_a_transit_broker_between_two_hubs_dials_neither_and_so_can_be_routed_around():
    places = {"a1": "a", "a2": "a", "a3": "a", "m": "m", "z1": "z", "z2": "z", "z3": "z"}
    brokers = {name: {"datacenter": place, "subscribes": ["x"]} for name, place in places.items()}
    fleet = fleet_of(brokers, latency={"m": {"a": 10, "z": 10}, "a": {"z": 50}})
    live = tuple(make_plan(fleet, View()).connections)
    assert [connection.peer for connection in live if "m" in connection.ends] == ["m", "m"]
