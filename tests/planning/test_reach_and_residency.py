import pytest
from hypothesis import given
from hypothesis import strategies as st

from orchestrator.fleet.load import load_fleet
from orchestrator.planning.plan import make_plan
from orchestrator.planning.view import View
from tests.support.fleets import (
    TOPICS,
    allowed_for,
    assert_delivers_once,
    fleet_of,
    is_shared,
    may_link,
    may_publish,
    restricted,
    simulator_of,
    subscriptions,
    wants,
)
from tests.support.reference import reference_files
from tests.support.simulator import matches


def notices(plan, code):
    return [notice.message for notice in plan.notices if notice.code == code]


def assert_residency(fleet, connections):
    simulator = simulator_of(fleet, connections)
    for topic in TOPICS:
        allowed = allowed_for(fleet, topic)
        for source in fleet.brokers:
            assert simulator.publish(source, topic).keys() <= (allowed if source in allowed else {source}), (
                topic,
                source,
            )


@given(restricted())
def test_only_allowed_links_are_dialled_and_all_who_can_be_reached_are(document):
    fleet = fleet_of(**document)
    plan = make_plan(fleet, View())
    assert all(
        may_link(fleet, *connection.ends) and fleet.brokers[connection.peer].inbound for connection in plan.connections
    )
    assert_residency(fleet, plan.connections)
    simulator = simulator_of(fleet, plan.connections)
    named = " ".join(notices(plan, "residency") + notices(plan, "unspellable"))
    for topic in filter(lambda topic: is_shared(fleet, topic), TOPICS):
        allowed = allowed_for(fleet, topic)
        for source in (name for name in allowed if may_publish(fleet.brokers[name], topic)):
            island = [source]
            for one in island:
                island += [other for other in allowed if other not in island and may_link(fleet, one, other)]
            copies = simulator.publish(source, topic)
            assert max(copies.values()) == 1
            missed = {name for name in allowed if wants(fleet.brokers[name].subscribes, topic)} - copies.keys()
            assert all(
                f" on {name} " in named or (name not in island and notices(plan, "cut-off")) for name in missed
            ), topic


@given(restricted(), st.data())
def test_residency_holds_through_widening_failover_and_every_mix_of_two_plans(document, data):
    fleet = fleet_of(
        **document,
        limits={"topic_lines": data.draw(st.sampled_from([3, 2000])), "levels": data.draw(st.sampled_from([2, 32]))},
    )
    live = make_plan(fleet, View()).connections
    learned = {name: frozenset(data.draw(subscriptions)) for name in fleet.brokers}
    down = frozenset([data.draw(st.sampled_from(sorted(fleet.brokers)))])
    after = make_plan(
        fleet, View(learned, failed=down, cut=frozenset(connection.link for connection in live[:2]), live=tuple(live))
    ).connections
    for topic in TOPICS:
        carriers = {
            end
            for each in (*live, *after)
            if any(matches(topic_filter, topic) for topic_filter in each.filters)
            for end in each.ends
        }
        assert carriers <= allowed_for(fleet, topic), topic


def test_the_cheapest_allowed_broker_relays_and_is_named():
    brokers = {name: {"subscribes": ["n/#"], "inbound": False} for name in "ac"} | {
        name: {"publishes": []} for name in ("near", "far")
    }
    latency = {"a": {"c": 1, "near": 10, "far": 50}, "c": {"near": 10, "far": 5}, "near": {"far": 20}}
    plan = make_plan(fleet_of(brokers, latency=latency), View())
    assert {connection.ends for connection in plan.connections} == {("a", "near"), ("c", "near")}
    assert "'n/#' is forwarded by near" in notices(plan, "outsider")[0]


def test_what_cannot_be_joined_is_named_and_the_rest_is_routed():
    brokers = {f"{center}{n}": {"datacenter": center, "subscribes": ["x"]} for center in ("eu", "cn") for n in (1, 2)}
    plan = make_plan(fleet_of(brokers, never_link=[["eu", "cn"]]), View())
    assert [link.brokers for link in plan.links] == [("cn1", "cn2"), ("eu1", "eu2")]
    assert "'x' is routed within each of (cn1 and cn2) and (eu1 and eu2)" in notices(plan, "cut-off")[0]


def test_a_wide_subscriber_elsewhere_gets_what_has_a_name_and_nothing_that_must_stay():
    share = ["#", "telemetry/#", {"filter": "patients/#", "datacenters": ["eu"]}]
    fleet = fleet_of({"eu": [], "us": ["#", "alerts/+"]}, share=share)
    plan = make_plan(fleet, View())
    assert [connection.filters for connection in plan.connections] == [("alerts/+", "telemetry/#")]
    assert "'#' on us is not routed in full" in notices(plan, "residency")[0]


def test_prices_stand_in_for_latency_and_zero_is_free():
    fleet = fleet_of({name: ["x"] for name in "abc"}, prices={"a": {"b": 0, "c": "$0.02"}, "b": {"c": 0.09}})
    assert [link.brokers for link in make_plan(fleet, View()).links] == [("a", "b"), ("a", "c")]


@pytest.mark.parametrize("path", reference_files("fleets/plants.yaml"), ids=lambda path: path.stem)
def test_plants_behind_nat(path):
    fleet = load_fleet(path)
    connections = make_plan(fleet, View()).connections
    assert all(fleet.brokers[connection.peer].inbound for connection in connections)
    topics = [f"spBv1.0/{name}/{kind}/n/d" for name in fleet.brokers for kind in ("DDATA", "NCMD", "DCMD")] + [
        "maintenance/1",
        "spBv1.0/STATE/scada",
    ]
    assert_delivers_once(fleet, connections, topics=topics)
    inside = allowed_for(fleet, "staff/1")
    assert_delivers_once(fleet, connections, topics=["staff/1"], among=inside)
    assert {
        end
        for connection in connections
        if any(matches(topic_filter, "staff/1") for topic_filter in connection.filters)
        for end in connection.ends
    } <= inside
