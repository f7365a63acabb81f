from hypothesis import given, settings
from hypothesis import strategies as st

from bridges.topics.filters import covers, intersect
from orchestrator.observe.broker.demand import Demand, Rules
from orchestrator.observe.broker.outermost import Scope
from orchestrator.observe.broker.table import Table
from orchestrator.planning.plan import make_plan
from orchestrator.planning.view import View
from tests.support.fleets import documents, filters, fleet_of

comings_and_goings = st.lists(st.tuples(st.booleans(), st.sets(filters, max_size=5)), max_size=6)


def after(steps, rules):
    demand = Demand(rules)
    for is_coming, some in steps:
        if is_coming:
            demand.add_live([("client", each) for each in sorted(some)], now=0)
        else:
            demand.doubt()
            demand.expired(Table(), now=0)
            demand.release({*some, *sorted(demand.filters)[:1]}, held=())
    return demand


@given(documents(), comings_and_goings)
@settings(max_examples=settings().max_examples // 2)
def test_the_outermost_filters_bring_a_broker_all_that_its_filters_do(document, steps):
    fleet = fleet_of(**document)
    demand = after(steps, Rules.of(fleet, fleet.brokers["n0"]))

    def brought(learned):
        workings = make_plan(fleet, View({"n0": learned})).workings
        node = workings.network.node["n0"]
        return {want for channel in workings.channels for want, by in channel.wants.items() if by >> node & 1}

    of_all = brought(demand.filters)
    for fewer in map(brought, (demand.outermost.filters, demand.outermost.for_any_fleet_file())):
        assert fewer <= of_all
        assert all(any(covers(wide, want) for wide in fewer) for want in of_all)


@given(comings_and_goings)
def test_widening_to_fit_leaves_no_shared_filter_uncovered(steps):
    demand = after(steps, Rules(0, scope=Scope(open=("#",), most=2)))
    shared = (each for each in demand.filters if intersect(each, "#"))
    assert all(any(covers(wide, each) for wide in demand.outermost.filters) for each in shared)
    assert len(demand.outermost.filters) <= 2


def test_a_filter_inside_a_wildcard_that_residency_holds_back_keeps_its_route():
    fleet = fleet_of(
        {"a": {"datacenter": "eu"}, "b": {"datacenter": "us"}}, share=["#", {"filter": "p/#", "datacenters": ["eu"]}]
    )
    assert Demand(Rules.of(fleet, fleet.brokers["b"]), ["#", "x"]).outermost.filters == {"#", "x"}


def test_what_only_subscribes_covers_keeps_its_route_when_that_is_edited():
    before, edited = (fleet_of({"a": [], "b": standing}) for standing in (["t/#"], []))
    demand = Demand(Rules.of(before, before.brokers["b"]), ["t/1"])
    assert demand.outermost.filters == {"t/#"}  # which is what a restart would find
    demand.rules = Rules.of(edited, edited.brokers["b"])
    assert demand.outermost.filters == {"t/1"}
