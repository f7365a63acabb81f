from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from orchestrator.planning.amending import Planned, amend
from orchestrator.planning.plan import make_plan
from orchestrator.planning.view import Tidying, View
from tests.support.fleets import documents, filters, fleet_of

FOUR = {name: {"datacenter": name[0], "subscribes": ["x", f"y/{name}"]} for name in ("a1", "a2", "b1", "b2")}


def planned(fleet, view=View()):  # noqa: B008
    return Planned(fleet, view, make_plan(fleet, view))


def next_view(earlier, **learned):
    learned = {**earlier.view.learned, **{name: frozenset(each) for name, each in learned.items()}}
    return replace(earlier.view, learned=learned, live=tuple(earlier.plan.connections))


def assert_same(amended, whole):
    assert set(amended.connections) == set(whole.connections)
    assert [(link.brokers, link.channels) for link in amended.links] == [(e.brokers, e.channels) for e in whole.links]
    assert sorted(amended.routes, key=repr) == sorted(whole.routes, key=repr)
    assert vars(amended.figures) == pytest.approx(vars(whole.figures))
    assert {(notice.code, notice.channel) for notice in amended.notices} == {(n.code, n.channel) for n in whole.notices}


@pytest.mark.parametrize("routed", [False, True], ids=["bridges alone", "with the plugin"])
@given(documents(), st.data())
@settings(max_examples=settings().max_examples * 3 // 5)
def test_an_amended_plan_is_the_one_that_planning_it_whole_gives(routed, document, data):
    document["brokers"]["n0"] |= {"subscribes": ["$y/steady"], "inbound": data.draw(st.booleans())}
    fleet = fleet_of(**document | {"share": [*document["share"], "$y/#"]})
    down = data.draw(st.frozensets(st.sampled_from(sorted(fleet.brokers)), max_size=1))
    earlier = planned(fleet, View(failed=down, routers=frozenset(fleet.brokers if routed else ())))
    for name, wanted in data.draw(
        st.lists(
            st.tuples(st.sampled_from(sorted(fleet.brokers)), st.sets(filters, max_size=2)), min_size=1, max_size=4
        )
    ):
        whole = make_plan(fleet, view := next_view(earlier, **{name: wanted}))
        if amended := amend(earlier, fleet, view):
            assert_same(amended, whole)
        earlier = Planned(fleet, view, amended or whole)


def test_who_dials_goes_by_subscribers_that_came_without_changing_the_link():
    brokers = {
        "n0": {"datacenter": "us", "subscribes": ["$y/steady"], "inbound": False},
        "n1": {"datacenter": "eu", "subscribes": ["c d/a/#"]},
        "n2": {"datacenter": "eu", "subscribes": ["a", "c d"]},
        "n3": {"datacenter": "us", "subscribes": ["c d", "a/+"], "publishes": []},
        "n4": {"datacenter": "ap", "subscribes": ["b/c d/c d", "a/+/b", "b/+/a"], "publishes": ["a/#"]},
        "n5": {"datacenter": "ap", "subscribes": ["a/+"]},
        "n6": {"datacenter": "ap", "subscribes": ["b"]},
    }
    fleet = fleet_of(brokers, share=["#", "$y/#"], latency={"eu": {"us": 165, "ap": 300}, "us": {"ap": 77}})
    earlier = planned(fleet, View(failed=frozenset({"n3"})))
    for learned in ({"n2": {"a/c d/b", "b/a"}}, {"n5": {"b/b/a/#", "a"}}):
        amended = amend(earlier, fleet, view := next_view(earlier, **learned))
        assert_same(amended, make_plan(fleet, view))
        earlier = Planned(fleet, view, amended)


@pytest.mark.parametrize("others", [{"b": {"#"}}, {"c": {"$share/g/#"}}], ids=["handed on", "spelled otherwise"])
def test_the_warning_of_a_wide_filter_outlasts_the_subscription_that_it_named(others):
    fleet = fleet_of({"a": ["$y/steady"], "b": [], "c": [], "d": []}, share=["#", "$y/#"])
    earlier = planned(fleet, View({"a": frozenset({"#"}), **{name: frozenset(own) for name, own in others.items()}}))
    amended = amend(earlier, fleet, view := next_view(earlier, a=[]))
    assert_same(amended, make_plan(fleet, view))
    assert [notice.code for notice in amended.notices if notice.channel == "#"] == ["wide-filter"]


@pytest.mark.parametrize("wanted", [["y/a1"], ["z"], ["y/+"], ["x", "z/1", "z/2"]], ids=" ".join)
def test_a_subscription_that_comes_and_goes_is_amended(wanted):
    earlier = planned(fleet := fleet_of({**FOUR, "c1": ["steady"]}))
    for each in (wanted, []):
        amended = amend(earlier, fleet, view := next_view(earlier, b2=each))
        assert_same(amended, make_plan(fleet, view))
        assert set(amended.connections) != set(earlier.plan.connections)
        earlier = Planned(fleet, view, amended)


@pytest.mark.parametrize(
    "change",
    [{"live": ()}, {"failed": frozenset({"a1"})}, {"tidying": Tidying(0.1)}],
    ids=lambda each: next(iter(each)),
)
def test_any_other_change_takes_a_whole_plan(change):
    earlier = planned(fleet := fleet_of(FOUR))
    assert amend(earlier, fleet, view := next_view(earlier, a1="z"))
    assert not amend(earlier, fleet, replace(view, **change))
    assert not amend(earlier, fleet_of(FOUR, linger=1), view)


def test_a_subscription_that_breaks_the_budget_takes_a_whole_plan():
    earlier = planned(fleet := fleet_of(FOUR, limits={"topic_lines": 20}))
    assert not amend(earlier, fleet, next_view(earlier, a1=[f"z/{number}" for number in range(30)]))
