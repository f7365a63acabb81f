"""The check before each start, against the simulator that follows a message through the generated files."""

from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bridges.connection import ROUTED_GENERATION, Connection, Mode, Protocol
from orchestrator.control.connections.changes import handovers
from orchestrator.control.connections.loops import unsafe
from orchestrator.control.evidence.circles import Hop, find_loops
from orchestrator.control.state.attempts import Attempts
from orchestrator.control.state.ledger import Entry, Ledger, Phase
from orchestrator.control.state.situation import Situation
from orchestrator.observe.snapshot import Observed
from tests.support.fleets import fleet_of, simulator_of
from tests.support.simulator import LoopError

FLEET = fleet_of({name: [] for name in "abcd"})
TOPICS = [f"{one}/{other}" for one in "xyz" for other in "xyz"]
carried = st.sampled_from([(), ("#",), ("x/+",), ("+/x",), ("x/x", "y/y"), ("x/y",), ("y/#",)])


def connection(owner, peer, outgoing, incoming):
    return Connection(owner, peer, FLEET.brokers[peer].address, outgoing, incoming, Protocol.V5_DURABLE, Mode.RELOAD)


connections = st.builds(lambda ends, *ways: connection(*ends[:2], *ways), st.permutations("abcd"), carried, carried)


def loops_in_the_simulator(running):
    simulator = simulator_of(FLEET, running)
    try:
        for topic in TOPICS:
            for source in FLEET.brokers:
                simulator.publish(source, topic)
    except LoopError:
        return True
    return False


@given(st.lists(connections, max_size=5, unique=True))
def test_a_loop_is_found_exactly_where_a_message_would_circle(running):
    found = find_loops(tuple(running), ())
    assert bool(found) == loops_in_the_simulator(running)
    assert not loops_in_the_simulator([each for each in running if each.name not in found])


def test_a_bridge_of_unknown_topics_holds_back_only_what_could_close_a_loop_with_it():
    beside, onward = connection("a", "b", ("$x/1",), ()), connection("b", "c", ("x",), ("x",))
    unknown = ((Hop("?", "a", "b"), None), (Hop("?", "b", "a"), None))
    assert find_loops((beside, onward), unknown) == {beside.name: ("$x/1", ("?",))}


@pytest.mark.parametrize(("mode", "could_loop"), [(Mode.RELOAD, True), (Mode.RELAY, False)])
def test_only_a_relay_lets_a_routed_connection_run_beside_plain_ones(mode, could_loop):
    """If a lost the plugin, c would go on sending to it, and x would circle from a through b and c."""
    plain = connection("a", "b", ("x",), ()), connection("b", "c", ("x",), ())
    routed = replace(connection("a", "c", (), ("y",)), mode=mode, generation=ROUTED_GENERATION)
    ledger = Ledger(Entry(live, Phase.LIVE) for live in (*plain, routed))
    assert (routed.name in unsafe(Situation(None, Observed(), ledger, Attempts(), 0))) is could_loop
    (starting,) = (handover for handover in handovers(plain, (routed,)) if handover.new)
    assert starting.old == (plain if could_loop else ())
