"""Rollouts between random plans, played step by step against the simulator."""

from hypothesis import given
from hypothesis import strategies as st

from orchestrator.planning.plan import make_plan
from orchestrator.planning.view import Tidying, View
from orchestrator.rollout.ledger import MAY_FLOW, UNDER_WAY, Ledger, Phase
from orchestrator.rollout.steps import Action, begin, give_up, markers, steps, under_way
from tests.support.fleets import TOPICS, documents, fleet_of, simulator_of, subscriptions


def next_plan(fleet, ledger, data):
    learned = {name: frozenset(data.draw(subscriptions)) for name in fleet.brokers}
    view = View(
        learned,
        down=frozenset(data.draw(st.sets(st.sampled_from(sorted(fleet.brokers)), max_size=1))),
        frozen=frozenset(ledger.having(Phase.STOPPING)),
        live=tuple(ledger.having(Phase.LIVE, Phase.ARRIVING)),
        tidying=data.draw(st.sampled_from([None, Tidying(0, compact=True)])),
    )
    return make_plan(fleet, view).connections


def play(ledger, running):
    """The ledger and the running connections after each step, saved in the order that the applier saves them."""
    todo, handovers = steps(ledger), under_way(ledger)
    yield ledger, running
    stopping = [step.connection for step in todo if step.action is Action.STOP]
    ledger = ledger.moved(stopping, Phase.STOPPING)
    for step in todo:
        if step.action is Action.STOP:
            yield ledger, (running := running - {step.connection})
    ledger = ledger.moved(stopping, Phase.GONE).moved([c for each in handovers for c in each.new], Phase.LIVE)
    yield ledger, running
    for connection in sorted(set(ledger.having(Phase.LIVE)) - running, key=lambda each: each.name):
        yield ledger, (running := running | {connection})


def assert_no_loop(fleet, running):
    simulator = simulator_of(fleet, running)
    for topic in TOPICS[::3]:
        for source in fleet.brokers:
            simulator.publish(source, topic)


@given(documents(most=5), st.data())
def test_every_prefix_is_loop_free_and_a_rollout_cut_anywhere_resumes(document, data):
    fleet = fleet_of(**document)
    live = next_plan(fleet, Ledger(), data)
    wanted = next_plan(fleet, ledger := Ledger().moved(live, Phase.LIVE), data)
    for saved, running in play(begin(ledger, wanted, lambda _: None)[0], frozenset(live)):
        assert running <= set(saved.having(*MAY_FLOW))
        assert_no_loop(fleet, running)
        *_, (resumed, finally_running) = play(saved, running)
        assert finally_running == set(resumed.having(Phase.LIVE)) == set(wanted)


@given(documents(most=5), st.data())
def test_no_loop_when_new_plans_overtake_rollouts_that_are_stuck_or_held_back(document, data):
    fleet, ledger, running = fleet_of(**document), Ledger(), frozenset()
    for _ in range(4):
        ledger, _ = begin(
            ledger, next_plan(fleet, ledger, data), lambda _: data.draw(st.sampled_from([None, None, "no"]))
        )
        moments = list(play(ledger, running))
        ledger, running = moments[data.draw(st.just(-1) | st.integers(0, len(moments) - 1))]
        for handover in under_way(ledger):
            ledger = give_up(ledger, handover)
        # The worst case: all that the ledger does not know to be gone is running.
        assert_no_loop(fleet, ledger.having(*MAY_FLOW))
        assert_no_loop(fleet, moments[-1][1])


@given(documents(most=5), st.data())
def test_steps_stage_before_they_drain_and_drain_before_they_stop(document, data):
    fleet = fleet_of(**document)
    ledger = Ledger().moved(next_plan(fleet, Ledger(), data), Phase.LIVE)
    ledger, _ = begin(ledger, next_plan(fleet, ledger, data), lambda _: None)
    todo = steps(ledger)
    assert [step.action for step in todo] == sorted((step.action for step in todo), key=list(Action).index)
    assert {step.connection for step in todo if step.action in (Action.STOP, Action.START)} == set(
        ledger.having(*UNDER_WAY)
    )
    drained = {(step.connection, step.broker) for step in todo if step.action is Action.DRAIN}
    assert drained >= {(c, end) for c in ledger.having(Phase.LEAVING) for end in c.ends if c.leaving(end)}


def test_a_marker_follows_the_markers_of_the_hops_that_feed_it():
    line = {"a": {"b": 1, "c": 9, "d": 9}, "b": {"c": 1, "d": 9}, "c": {"d": 1}}
    connections = make_plan(fleet_of({name: ["x"] for name in "abcd"}, latency=line), View()).connections
    last = [each for each in connections if each.link == ("c", "d")]
    order = markers(last, [each for each in connections if each not in last])
    rounds = {source + each.other_end(source): depth for depth, each, source in order}
    assert rounds == {"ab": 0, "dc": 0, "bc": 1, "cd": 2}
