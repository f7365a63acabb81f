"""Fleets on paper: given ones, random ones, and what their files would deliver."""

import itertools
import tempfile
from pathlib import Path

import yaml
from hypothesis import strategies as st

from bridges.mosquitto.generated.config import broker_file
from orchestrator.fleet.load import load_fleet
from tests.support.simulator import Simulator, matches

LEVELS = ("a", "b", "c d")
# A level that no filter names stands for all the others.
TOPICS = ["/".join(levels) for depth in (1, 2, 3) for levels in itertools.product((*LEVELS, "z"), repeat=depth)]
TOPICS += ["a/b/a/z", "$x/a", "$SYS/a"]
CENTERS = ("eu", "us", "ap")

filters = st.one_of(
    st.builds(
        lambda levels, ending: "/".join([*levels, *ending]) or "#",
        st.lists(st.sampled_from([*LEVELS, "a", "b", "+"]), max_size=3),
        st.sampled_from([[], [], ["#"]]),
    ).filter(lambda topic_filter: topic_filter != "#"),
    st.sampled_from(["a/a", "a/b", "b/a", "b/b", "a/+", "a/#", "b/+/a", "#", "$x/#"]),
)
subscriptions = st.lists(filters | filters.map("$share/g/".__add__) | st.just("$SYS/#"), max_size=3)
SHARE_LISTS = (["#", "$x/#"], ["#"], ["a/#", "b/+"], ["a/+/b", "b/#", "b/a/#"])


@st.composite
def documents(draw, most=7):
    names = [f"n{number}" for number in range(draw(st.integers(2, most)))]
    brokers = {
        name: {"datacenter": draw(st.sampled_from(CENTERS)), "subscribes": draw(subscriptions)}
        | draw(st.sampled_from([{}, {}, {}, {"version": "2.0"}]))
        | draw(st.just({}) | st.fixed_dictionaries({"publishes": st.lists(filters, max_size=2)}))
        for name in names
    }
    trip = st.integers(1, 300)
    latency = {"eu": {"us": draw(trip), "ap": draw(trip)}, "us": {"ap": draw(trip)}}
    return {"latency": latency, "share": draw(st.sampled_from(SHARE_LISTS)), "brokers": brokers}


@st.composite
def restricted(draw):
    document = draw(documents())
    names, centers = (
        sorted(document["brokers"]),
        sorted({broker["datacenter"] for broker in document["brokers"].values()}),
    )
    for entry in document["brokers"].values():
        entry["inbound"] = draw(st.sampled_from([True, True, False]))
    pairs = draw(st.lists(st.lists(st.sampled_from(names + centers), min_size=2, max_size=2), max_size=3))
    inner = draw(st.lists(st.sampled_from(["a/#", "a/b/#", "b/+/a", "b/a/a"]), max_size=3, unique=True))
    resident = [
        {"filter": topic_filter, "datacenters": draw(st.lists(st.sampled_from(centers), min_size=1, max_size=2))}
        for topic_filter in inner
    ]
    return document | {
        "never_link": pairs,
        "share": [*draw(st.sampled_from([["#"], ["a/#", "b/#"], ["#", "b/b/#", "z/+"]])), *resident],
    }


def allowed_for(fleet, topic):
    entries = [share for share in fleet.share if matches(share.filter, topic)]
    return {
        name
        for name, broker in fleet.brokers.items()
        if all(s.datacenters is None or broker.datacenter in s.datacenters for s in entries)
    }


def may_link(fleet, one, other):
    named = [{name, fleet.brokers[name].datacenter} for name in (one, other)]
    forbidden = any((a in named[0] and b in named[1]) or (a in named[1] and b in named[0]) for a, b in fleet.never_link)
    return not forbidden and (fleet.brokers[one].inbound or fleet.brokers[other].inbound)


def fleet_of(brokers, **settings):
    """A broker may be given as its subscriptions alone. It gets an address, and a data center if it has none."""
    ports = {name: port for port, name in enumerate(sorted(brokers), 1000)}
    entries = {
        name: {"datacenter": name, "address": f"127.0.0.1:{ports[name]}"}
        | (entry if isinstance(entry, dict) else {"subscribes": entry})
        for name, entry in brokers.items()
    }
    with tempfile.TemporaryDirectory() as directory:
        path = Path(directory, "fleet.yaml")
        path.write_text(yaml.safe_dump(settings | {"brokers": entries}, sort_keys=False))
        return load_fleet(path)


def files_of(fleet, connections):
    return {
        name: broker_file(
            name, [connection for connection in connections if connection.owner == name], {}, probes=False
        )
        for name in fleet.brokers
    }


def simulator_of(fleet, connections):
    return Simulator(
        files_of(fleet, connections), {str(broker.address): name for name, broker in fleet.brokers.items()}
    )


def may_publish(broker, topic):
    return broker.publishes is None or any(matches(topic_filter, topic) for topic_filter in broker.publishes)


def wants(subscriptions, topic):
    plain = (
        subscription.split("/", 2)[2] if subscription.startswith("$share/") else subscription
        for subscription in subscriptions
    )
    return any(matches(topic_filter, topic) for topic_filter in plain)


def is_shared(fleet, topic):
    return not topic.startswith("$SYS") and any(matches(share.filter, topic) for share in fleet.share)


def assert_delivers_once(fleet, connections, learned=None, topics=TOPICS, among=None):
    simulator = simulator_of(fleet, connections)
    brokers = {name: broker for name, broker in fleet.brokers.items() if among is None or name in among}
    for topic in topics:
        wanting = {n for n, b in brokers.items() if wants([*b.subscribes, *(learned or {}).get(n, ())], topic)}
        for source, broker in brokers.items():
            copies = simulator.publish(source, topic)
            assert max(copies.values()) == 1, (topic, source, copies)
            if not is_shared(fleet, topic):
                assert copies == {source: 1}, (topic, source, copies)
            elif may_publish(broker, topic):
                assert wanting <= copies.keys(), (topic, source, copies)
