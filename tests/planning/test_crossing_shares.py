"""Share lists whose entries cross, by what the generated files would deliver. tests/daemon has the real brokers."""

import re
from collections import defaultdict

import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from bridges.address import Address
from bridges.connection import Mode
from bridges.mosquitto.generated.config import relay_file
from bridges.mosquitto.generated.readback import read_connections
from orchestrator.fleet.text import FleetError
from orchestrator.planning.plan import make_plan
from orchestrator.planning.view import View
from tests.support.fleets import TOPICS, allowed_for, documents, filters, fleet_of, is_shared, may_publish, wants
from tests.support.simulator import Bridge, Simulator, matches

CROSSING = ["events/+/data/#", "events/health/#"]
ENTRIES = st.sampled_from(["a/+/b", "a/b/#", "+/a", "+/b/a", "b/#", "a/+", "+/+/a"]) | filters
LINE = re.compile(r'^topic (?:"([^"]+)"|([^ ]+)) (in|out|both) \d(?: (\S+) "")?$', re.MULTILINE)


class Relay(Bridge):
    """Follows a message through both bridges of a relay's config, whose lines Mosquitto takes in their order."""

    def __init__(self, connection):
        super().__init__(connection.owner, connection.peer)
        _, far, near = relay_file(connection, Address("h", 1), "user", {}).split("\nconnection ")
        self.lines, self.held = {}, defaultdict(set)
        for end, block in ((self.peer, far), (self.owner, near)):
            self.lines[end] = [(quoted or bare, way, prefix) for quoted, bare, way, prefix in LINE.findall(block)]
            self.held[end].update(connection.leaving(end))  # as it is staged
            for pattern, way, _ in self.lines[end]:
                if way != "out":
                    self.held[end].add(pattern)
                elif "bridge_attempt_unsubscribe true" in block:
                    self.held[end].discard(pattern)

    def copies(self, source, topic):
        taking, giving = self.lines[source], self.lines[self.peer if source == self.owner else self.owner]
        prefixes = (prefix for pattern, way, prefix in taking if way != "out" and prefix and matches(pattern, topic))
        inside = next(prefixes, "") + topic
        taken = sum(matches(pattern, topic) for pattern in self.held[source])
        return taken * sum(way != "in" and matches(prefix + pattern, inside) for pattern, way, prefix in giving)


def simulator_of(connections):
    """A bridge inside a broker delivers what a relay with the same lines does."""
    simulator = Simulator({}, {})
    simulator.bridges = list(map(Relay, connections))
    return simulator


@given(documents(most=5), st.data())
def test_what_is_shared_comes_once_and_nothing_else_leaves_its_broker_or_its_data_centers(document, data):
    centers = sorted({broker["datacenter"] for broker in document["brokers"].values()})
    fences = st.sampled_from([{}, {}, {}, {"datacenters": centers[:1]}, {"datacenters": centers[-2:]}])
    share = [{"filter": entry} | data.draw(fences) for entry in data.draw(st.lists(ENTRIES, min_size=2, max_size=4))]
    limits = {"topic_lines": data.draw(st.sampled_from([3, 2000])), "levels": data.draw(st.sampled_from([2, 32]))}
    try:
        fleet = fleet_of(**document | {"share": share, "limits": limits})
    except FleetError as error:
        assume(" crosses " not in str(error))
        raise
    plan = make_plan(fleet, View())
    if limits["topic_lines"] > 3:
        assert make_plan(fleet, View(live=tuple(plan.connections))).connections == plan.connections
    for relay in (connection for connection in plan.connections if connection.mode is Mode.RELAY):
        assert read_connections(relay_file(relay, Address("h", 1), "user", {}), Mode.RELAY) == [relay]
    simulator = simulator_of(plan.connections)
    named = " ".join(notice.message for notice in plan.notices if notice.code in ("residency", "unspellable"))
    for topic in TOPICS:
        allowed = allowed_for(fleet, topic) if is_shared(fleet, topic) else set()
        wanting = {name for name in allowed if wants(fleet.brokers[name].subscribes, topic)}
        # Not even a relay's host may see what must stay in other data centers.
        sifting = (
            connection
            for connection in plan.connections
            for end in connection.ends
            for hull in connection.sifted(end)
            if matches(hull, topic)
        )
        assert {end for connection in sifting for end in connection.ends} <= allowed_for(fleet, topic), topic
        for source, broker in fleet.brokers.items():
            copies = simulator.publish(source, topic)
            assert max(copies.values()) == 1, (topic, source)
            assert copies.keys() <= (allowed if source in allowed else {source}), (topic, source)
            if source in allowed and may_publish(broker, topic):
                assert all(f" on {name} " in named for name in wanting - copies.keys()), (topic, source)


def one_way(no_relays=""):
    brokers = {"a": {"publishes": CROSSING}, "b": {"subscribes": ["#"], "publishes": []}}
    return make_plan(fleet_of(brokers, share=CROSSING), View(no_relays=dict.fromkeys(no_relays, "it may not")))


@pytest.mark.parametrize(("no_relays", "owner"), [("", "a"), ("a", "b")])
def test_the_sender_sifts_if_it_can_run_a_relay_and_otherwise_the_receiver(no_relays, owner):
    (connection,) = one_way(no_relays).connections
    assert (connection.owner, connection.mode, list(connection.leaving("a"))) == (owner, Mode.RELAY, CROSSING)


def test_without_any_relay_the_filters_are_carried_as_they_are_and_the_plan_says_what_that_costs():
    plan = one_way("ab")
    assert [list(connection.filters) for connection in plan.connections] == [CROSSING]
    assert ["can come twice" in notice.message for notice in plan.notices if "cross" in notice.code] == [True]


@pytest.mark.parametrize(
    ("second", "others", "fix"),
    [("us", [], "give both the same"), ("eu", ["#"], r"write 'events/\+/#' in their place")],
)
def test_entries_that_cross_are_refused_where_no_bridge_could_keep_both_in_their_data_centers(second, others, fix):
    fenced = [
        {"filter": entry, "datacenters": [center]} for entry, center in zip(CROSSING, ["eu", second], strict=True)
    ]
    with pytest.raises(FleetError, match=rf"share\[1\].*crosses.*{fix}"):
        fleet_of({"eu": [], "us": []}, share=[*fenced, *others])


def test_entries_that_cross_may_stay_in_the_same_data_centers():
    brokers = {name: {"datacenter": name[:2], "subscribes": ["#"]} for name in ("eu1", "eu2", "us1")}
    plan = make_plan(fleet_of(brokers, share=[{"filter": entry, "datacenters": ["eu"]} for entry in CROSSING]), View())
    assert [(connection.link, list(connection.outgoing)) for connection in plan.connections] == [
        (("eu1", "eu2"), CROSSING)
    ]
