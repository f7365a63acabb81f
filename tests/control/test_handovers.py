from orchestrator.control.connections.changes import difference
from orchestrator.control.evidence.markers import markers
from orchestrator.control.state.attempts import Attempts
from orchestrator.control.state.ledger import Entry, Ledger, Phase
from orchestrator.control.state.situation import Situation
from orchestrator.control.state.wanted import Wanted
from orchestrator.planning.plan import make_plan
from orchestrator.planning.view import View
from tests.support.fleets import fleet_of


def test_a_marker_follows_the_markers_of_the_hops_that_feed_it():
    line = {"a": {"b": 1, "c": 9, "d": 9}, "b": {"c": 1, "d": 9}, "c": {"d": 1}}
    connections = make_plan(fleet_of({name: ["x"] for name in "abcd"}, latency=line), View()).connections
    last = [connection for connection in connections if connection.link == ("c", "d")]
    order = markers(last, [connection for connection in connections if connection not in last])
    rounds = {source + each.other_end(source): depth for depth, each, source in order}
    assert rounds == {"ab": 0, "dc": 0, "bc": 1, "cd": 2}


def test_a_connection_that_could_not_be_stopped_is_not_started_again_once_it_is_gone():
    """An agent can report one that never was, and would then be sent the other broker's password."""
    (found,) = make_plan(fleet_of({"a": ["x"], "b": ["x"]}), View()).connections

    def to_start(frozen, *entries):
        wanted = Wanted({found.name: found}, frozenset(frozen))
        return [handover.new for handover in difference(Situation(wanted, None, Ledger(entries), Attempts(), 0))]

    assert to_start([found.name]) == []
    assert to_start([found.name], Entry(found, Phase.LEAVING)) == to_start([]) == [(found,)]
