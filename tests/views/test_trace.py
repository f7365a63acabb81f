import pytest
from hypothesis import given

from orchestrator.errors import BadInputError
from orchestrator.planning.plan import make_plan
from orchestrator.planning.view import View
from orchestrator.views.trace import Scene, trace
from tests.support.fleets import TOPICS, documents, fleet_of, simulator_of

FLEET = fleet_of(
    {
        "a": {"datacenter": "eu", "publishes": ["x/#", "patients/#"], "subscribes": ["x/#"]},
        "b": {"datacenter": "eu", "subscribes": ["x/#"]},
        "c": {"datacenter": "us", "subscribes": ["x/#", "y/#", "private", "patients/#"]},
    },
    share=["x/#", "y/#", "z", {"filter": "patients/#", "datacenters": ["eu"]}],
    latency={"eu": {"us": 90}},
    never_link=[["a", "c"]],
)


def scene_of(fleet):
    plan = make_plan(fleet, View())
    return Scene(fleet, View(), plan, plan.connections)


def test_each_subscriber_has_its_path_and_latency():
    found = trace(scene_of(FLEET), "x/1", "a")
    assert found["delivered"]
    assert [(subscriber["path"], subscriber["latency"]) for subscriber in found["subscribers"]] == [
        (["a"], 0),
        (["a", "b"], 1),
        (["a", "b", "c"], 91),
    ]


@pytest.mark.parametrize(
    ("topic", "causes"),
    [
        ("z", []),
        ("private", ["the topic is outside the `share` list"]),
        ("y/1", ["the topic is not in the `publishes` of a"]),
        ("patients/1", ["'patients/#' must stay in eu, and c is elsewhere"]),
    ],
)
def test_the_cause_is_named(topic, causes):
    found = trace(scene_of(FLEET), topic, "a")
    assert (found["delivered"], [subscriber["problem"] for subscriber in found["subscribers"]]) == (False, causes)


@pytest.mark.parametrize(("topic", "source", "fix"), [("x/+", "a", "no wildcards"), ("x", "d", "has a, b and c")])
def test_a_bad_question_is_refused(topic, source, fix):
    with pytest.raises(BadInputError, match=fix):
        trace(scene_of(FLEET), topic, source)


@given(documents(most=4))
def test_a_trace_agrees_with_what_the_files_deliver(document):
    scene = scene_of(fleet_of(**document))
    simulator = simulator_of(scene.fleet, scene.connections)
    for topic in TOPICS[::5]:
        reached = simulator.publish("n0", topic)
        for subscriber in trace(scene, topic, "n0")["subscribers"]:
            assert (subscriber["problem"] is None) == (subscriber["broker"] in reached)
