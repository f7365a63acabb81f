"""How wide a connection's window is, and what is said of a broker that holds a link back."""

from dataclasses import replace

import pytest

from bridges.limits import BrokerLimits
from bridges.mosquitto.handwritten.summary import Handwritten
from orchestrator.planning.plan import make_plan
from orchestrator.planning.report.capacity import small_windows
from orchestrator.planning.view import View
from tests.support.fleets import fleet_of

STOCK, LONG_QUEUE, JOINED = BrokerLimits(), BrokerLimits(queue=100_000), BrokerLimits(window=4_000, queue=100_000)
ONE_WAY = {"a": {}, "b": {"subscribes": ["t"], "publishes": []}}
TWO_WAY = {"a": {"subscribes": ["t"]}, "b": {"subscribes": ["t"], "inbound": False}}
NEAR = {name: entry | {"datacenter": "a"} for name, entry in ONE_WAY.items()}
ON_2_0 = {name: entry | {"version": "2.0"} for name, entry in ONE_WAY.items()}


def planned(entries, of_a, of_b, round_trip=100, view=None, **settings):
    """b dials a."""
    fleet = fleet_of(entries, **({"latency": {"a": {"b": round_trip}}} if round_trip else {}), **settings)
    view = replace(view or View(), limits={name: known for name, known in {"a": of_a, "b": of_b}.items() if known})
    return make_plan(fleet, view), view


def connection_of(*arguments, **options):
    (connection,) = planned(*arguments, **options)[0].connections
    return connection


@pytest.mark.parametrize(
    ("entries", "of_a", "of_b", "options", "window"),
    [
        (ONE_WAY, LONG_QUEUE, LONG_QUEUE, {}, 4_000),
        (ONE_WAY, LONG_QUEUE, LONG_QUEUE, {"round_trip": None}, 4_000),
        (ONE_WAY, LONG_QUEUE, LONG_QUEUE, {"round_trip": 1}, 4_000),  # so that no edit of it restarts a connection
        (NEAR, LONG_QUEUE, LONG_QUEUE, {"round_trip": None}, 200),
        (ONE_WAY, STOCK, JOINED, {}, 500),
        (ONE_WAY, JOINED, STOCK, {}, 500),
        (ONE_WAY, STOCK, STOCK, {"delivery": {"window": 9_000}}, 9_000),
        (ONE_WAY, None, JOINED, {}, 200),
        (TWO_WAY, JOINED, LONG_QUEUE, {}, 4_000),
        (TWO_WAY, LONG_QUEUE, JOINED, {}, 200),
        (ON_2_0, JOINED, LONG_QUEUE, {"delivery": {"qos": 2}}, 20),
    ],
)
def test_a_window_is_wide_between_data_centers_as_far_as_the_brokers_allow(entries, of_a, of_b, options, window):
    assert connection_of(entries, of_a, of_b, **options).tuning.window == window


def test_a_window_changes_under_its_name_and_neither_for_a_measurement_nor_for_a_broker_out_of_reach():
    earlier = connection_of(ONE_WAY, None, None, None)
    wide = connection_of(ONE_WAY, JOINED, JOINED, None, View(live=(earlier,)))
    assert (wide.name, wide.tuning.window) == (earlier.name, 4_000)
    assert connection_of(ONE_WAY, JOINED, JOINED, None, View(live=(wide,), round_trips={("a", "b"): 1.0})) == wide
    assert connection_of(ONE_WAY, None, JOINED, None, View(live=(wide,))) == wide
    given = connection_of(ONE_WAY, None, JOINED, None, View(live=(wide,)), delivery={"window": 7})
    assert (given.name, given.tuning.window) == (earlier.name, 7)


def said(*arguments, config=None, **options):
    configs = dict.fromkeys("ab", Handwritten(config or {}))
    return [f"{notice.message} {notice.remedy}" for notice in small_windows(*planned(*arguments, **options), configs)]


def test_only_a_setting_that_holds_a_link_back_is_named():
    assert not said(ONE_WAY, LONG_QUEUE, LONG_QUEUE)
    assert not said(TWO_WAY, JOINED, LONG_QUEUE)
    assert not said(TWO_WAY, STOCK, STOCK, 1)
    assert said(TWO_WAY, LONG_QUEUE, LONG_QUEUE) == [
        "The settings of a limit QoS 1 messages a second to 200 from b to a (20 in flight, at 100 ms) and 2,000 from a "
        "to b (200 in flight, at 100 ms). Set `max_inflight_messages 4000` there, and restart the broker."
    ]
    assert said(ONE_WAY, JOINED, STOCK, None) == [
        "The settings of b limit QoS 1 messages a second to 5,000 from a to b (500 in flight, at an assumed 100 ms). "
        "Set `max_queued_messages 100000` there, and restart the broker."
    ]
    (on_2_0,) = said(ON_2_0, STOCK, STOCK)
    assert on_2_0.startswith("The settings of a limit")
    assert "`max_inflight_messages 4000` and `max_queued_messages 100000`" in on_2_0
    (joined,) = said(TWO_WAY, LONG_QUEUE, JOINED, config={"max_inflight_messages": "4000"})
    assert joined.endswith("lifts that already; restart it.")
