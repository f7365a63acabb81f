"""`paths: 2`, judged by following a message along every hop that carries it, as the plugins do."""

from hypothesis import given, settings

from orchestrator.planning.plan import make_plan
from orchestrator.planning.view import View
from tests.support.fleets import (
    TOPICS,
    allowed_for,
    documents,
    fleet_of,
    is_shared,
    may_link,
    may_publish,
    restricted,
    wants,
)
from tests.support.simulator import matches


def routed_plan(fleet):
    return make_plan(fleet, View(routers=frozenset(fleet.brokers)))


def with_two_paths(document):
    share = [(each if isinstance(each, dict) else {"filter": each}) | {"paths": 2} for each in document["share"]]
    return fleet_of(**document | {"share": share})


def hops_of(plan, topic):
    in_trees = [
        ((end, connection.other_end(end)), connection.leaving(end))
        for connection in plan.connections
        for end in connection.ends
    ]
    every = [*in_trees, *plan.second_paths.items()]
    return {hop for hop, filters in every if any(matches(topic_filter, topic) for topic_filter in filters)}


def reached(source, hops):
    found = [source]
    for one in found:
        found += {target for start, target in hops if start == one} - set(found)
    return set(found)


def codes(plan):
    return {notice.code for notice in plan.notices}


def assert_no_link_is_needed(fleet, plan):
    # A filter that the plan says is not routed in full can still get a topic by chance, with no promise.
    refused = " ".join(notice.message for notice in plan.notices if notice.code in ("residency", "unspellable"))
    served = {name: broker for name, broker in fleet.brokers.items() if f" on {name} " not in refused}
    for topic in filter(lambda topic: is_shared(fleet, topic), TOPICS):
        hops = hops_of(plan, topic)
        wanting = {name for name, each in served.items() if wants(each.subscribes, topic)}
        for source in (name for name, broker in fleet.brokers.items() if may_publish(broker, topic)):
            for hop in hops:
                assert wanting & reached(source, hops) <= reached(source, hops - {hop, hop[::-1]}), (topic, source, hop)


@given(documents())
@settings(max_examples=settings().max_examples * 3 // 5)
def test_no_one_link_parts_a_publisher_from_a_subscriber(document):
    plan = routed_plan(fleet := with_two_paths(document))
    links = [connection.link for connection in plan.connections]
    assert len(links) == len(set(links))
    assert {tuple(sorted(hop)) for hop in plan.second_paths} <= set(links)
    if len(fleet.brokers) > 2:
        assert "one-path" not in codes(plan)
        assert_no_link_is_needed(fleet, plan)


@given(restricted())
@settings(max_examples=settings().max_examples * 3 // 5)
def test_second_paths_keep_residency_and_forbidden_links_and_one_that_is_missing_is_named(document):
    plan = routed_plan(fleet := with_two_paths(document))
    assert all(may_link(fleet, *hop) for hop in plan.second_paths)
    for topic in TOPICS:
        carriers = {end for hop in hops_of(plan, topic) for end in hop}
        assert carriers <= (allowed_for(fleet, topic) if is_shared(fleet, topic) else set()), topic
    if "one-path" not in codes(plan):
        assert_no_link_is_needed(fleet, plan)


def test_a_filter_that_cannot_be_spelled_clear_of_a_resident_one_is_named_and_has_no_promise():
    brokers = {name: {"datacenter": "eu"} for name in ("n0", "n1", "n2")} | {
        "n3": {"datacenter": "eu", "subscribes": ["a", "a/#"]},
        "n4": {"datacenter": "us", "subscribes": ["a", "+/a/c d"], "version": "2.0"},
    }
    share = ["#", {"filter": "b/+/a", "datacenters": ["eu"]}]
    fleet = with_two_paths({"brokers": brokers, "share": share, "latency": {"eu": {"us": 1}}})
    plan = routed_plan(fleet)
    assert "unspellable" in codes(plan)
    assert_no_link_is_needed(fleet, plan)


def test_only_the_entry_that_asks_gets_a_second_path():
    fleet = fleet_of({name: ["safe", "other"] for name in "abc"}, share=[{"filter": "safe", "paths": 2}, "other"])
    assert set().union(*routed_plan(fleet).second_paths.values()) == {"safe"}


def test_without_the_plugin_there_is_one_path_and_a_warning():
    plan = make_plan(fleet_of({name: ["x"] for name in "abc"}, share=[{"filter": "x", "paths": 2}]), View())
    assert (len(plan.connections), plan.second_paths) == (2, {})
    assert "one-path" in codes(plan)
