from orchestrator.control.handovers import markers
from orchestrator.planning.plan import make_plan
from orchestrator.planning.view import View
from tests.support.fleets import fleet_of


def test_a_marker_follows_the_markers_of_the_hops_that_feed_it():
    line = {"a": {"b": 1, "c": 9, "d": 9}, "b": {"c": 1, "d": 9}, "c": {"d": 1}}
    connections = make_plan(fleet_of({name: ["x"] for name in "abcd"}, latency=line), View()).connections
    last = [each for each in connections if each.link == ("c", "d")]
    order = markers(last, [each for each in connections if each not in last])
    rounds = {source + each.other_end(source): depth for depth, each, source in order}
    assert rounds == {"ab": 0, "dc": 0, "bc": 1, "cd": 2}
