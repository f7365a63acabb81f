"""The plugin by itself: what its links carry, and its counts of that."""

import asyncio
import itertools
import random
import signal
from dataclasses import replace

import pytest
from paho.mqtt.client import topic_matches_sub

from bridges.plugin.routing_table import BARE, TABLE_TOPIC, LinkRoutes
from bridges.plugin.status import STATUS_TOPIC, Status, Tally
from tests.plugin import alone
from tests.plugin.alone import EVERYTHING, LINK, OTHER_LINK, ROUTED, from_afar, plain, stamp_of
from tests.support.plugin import install_with_a_wrong_clock
from tests.support.rig import LINES, eventually

bench = alone.bench


def routes(*filters, **rules):
    return replace(ROUTED, links={LINK: LinkRoutes(frozenset(filters), **rules)})


def request(response_topic):
    return from_afar(plain("ask", ResponseTopic=response_topic))


async def test_routes_come_and_go_with_each_table_also_while_the_link_is_away(bench):
    await bench.start(routes("a", "b/#"))
    topics = ("a", "b/1", "c")
    assert await bench.carried(*topics) == ["a", "b/1"]
    assert not (await bench.send(LINK, from_afar(plain("a"))))[LINK]
    await bench.clients[LINK].die()
    await bench.send_table(routes("b/#", "c"))
    await bench.carried(*topics)
    assert [each.topic for each in (await bench.connect(LINK)).got] == ["$bw/b/1", "$bw/c"]
    await bench.send_table(routes("c"), qos=0)
    assert [each.qos for each in (await bench.send("publisher", *map(plain, topics)))[LINK]] == [0]
    await bench.send_table(links={})
    assert await bench.carried(*topics) == []


async def test_a_bridge_in_the_broker_keeps_its_routes_and_loses_nothing_as_it_redials(rig, bench):
    """At each dial the broker wipes its subscriptions. This fails if it ever reads a socket before it calls us."""
    await rig.add("b", "2.1", wan=True)
    name = "bridgewright:a:b:ba9876543210"
    lines = [
        f"connection {name}\naddress {rig.entries['b']['address']}\nlocal_clientid {name}\nremote_clientid {name}",
        "bridge_protocol_version mqttv50\ncleansession false\nrestart_timeout 1\ntopic $bridgewright/probe/2 both 1",
    ]
    await bench.start(replace(ROUTED, links={name: EVERYTHING}), lines=[*LINES, *lines])
    await bench.clients["client"].die()
    far, publisher, sent = await rig.subscribe("b", "x"), bench.clients["publisher"], []

    def dials():
        return bench.broker.log.read_text().count("Connecting bridge")

    rig.wan.cut("a", "b")
    enough = dials() + 3
    while dials() < enough:
        # More than the broker reads in one round, so that there is always one waiting at a dial.
        for _ in range(200):
            sent.append(b"%d" % len(sent))
            publisher.publish(plain("x", sent[-1]))
        await publisher.ping()
        await asyncio.sleep(0.02)  # so that no machine is fast enough to fill the queue
    rig.wan.heal("a", "b")
    await eventually(lambda: far.received["x", sent[-1]])
    assert [message for message in sent if not far.received["x", message]] == []


async def test_a_topic_too_deep_or_too_long_to_wrap_is_refused_and_the_link_goes_on(bench):
    await bench.start()
    await bench.connect(LINK, window=1)
    topics = ("a/" * 200, "a" * 65_532, "a/" * 199, "x")
    got = await bench.send("publisher", *map(plain, topics))
    await eventually(lambda: bench.clients[LINK].got[-1].topic == "$bw/x")
    assert [each.topic for each in bench.clients[LINK].got] == ["$", "$", "$bw/" + topics[2], "$bw/x"]
    assert len(got["client"]) == len(topics)
    assert (await bench.status()).counts.refused == 4  # two on each link


async def test_a_link_on_a_listener_with_a_mount_point_does_not_crash_the_broker(rig, bench):
    mounted = rig.sandbox.free_address()
    await bench.start(lines=[*LINES, f"listener {mounted.port} {mounted.host}", "mount_point m/"])
    await bench.connect(LINK, address=mounted)
    await bench.send(LINK, plain("$bridgewright/probe/1"))
    assert await bench.carried("m/x") == ["x"]


async def test_a_queue_leaves_wrapped_after_a_restart_even_before_the_daemon_is_back(bench):
    await bench.start()
    await bench.clients[LINK].die()
    await bench.carried("x")
    await bench.broker.stop()
    await bench.broker.start()
    assert [each.topic for each in (await bench.connect(LINK)).got] == ["$bw/x"]


async def test_what_comes_from_a_broker_without_the_plugin_is_stamped_if_it_is_shared(bench):
    await bench.start(replace(ROUTED, links={LINK: LinkRoutes(allow=("a/#",), deny=("a/no",)), OTHER_LINK: EVERYTHING}))
    got = await bench.send(LINK, *(plain(BARE + each) for each in ("a/1", "a/no", "b", "", TABLE_TOPIC)))
    assert [each.topic for each in got["client"]] == ["a/1"]
    assert [bool(stamp_of(each)) for each in got[OTHER_LINK]] == [True]


async def test_an_answer_goes_back_only_where_the_share_list_allows(bench):
    await bench.start(routes(allow=("r/#",), deny=("r/home/#",)))
    longest, deepest = "r/" + "x" * 510, "r" + "/x" * 15
    topics = ("r/1", "r/2", longest, deepest, longest + "x", deepest + "/x", "r/home/1", "other")
    await bench.send(LINK, *map(request, topics))
    await bench.send("publisher", plain("ask", ResponseTopic="r/local"))
    assert await bench.carried(*topics, "r/local") == list(topics[:4])
    assert (await bench.status()).counts.requests == 4

    await bench.send_table(routes("r/1", allow=("r/#",), deny=("r/2",)))
    await bench.send_table(routes(allow=("r/#",), deny=("r/2",)))
    await bench.restart()
    assert await bench.carried("r/1", "r/2") == ["r/1"]
    assert not (await bench.status()).surplus


@pytest.mark.parametrize("wildcard", ["r/#", "r/+"])
async def test_a_wildcard_as_response_topic_fetches_nothing(bench, wildcard):
    await bench.start(routes(allow=("r/#",)))
    await bench.send(LINK, request(wildcard))
    await bench.connect(LINK)  # Mosquitto 2.1.2 hangs up on such a request
    assert await bench.carried("r/1") == []


async def test_at_the_bound_the_reply_route_that_was_used_longest_ago_goes(bench):
    await bench.start(routes("r/2", allow=("r/#",)))
    await bench.clients["client"].die()
    await bench.send(LINK, *(request(f"r/{number}") for number in (*range(5_000), 0, 5_000, 5_001)))
    assert await bench.carried("r/0", "r/1", "r/2", "r/3", "r/5001") == ["r/0", "r/2", "r/3", "r/5001"]


async def test_a_route_that_only_the_brokers_database_has_after_a_crash_is_reported(bench):
    await bench.start(routes("a", "b"))
    bench.broker.process.send_signal(signal.SIGUSR1)
    await eventually((bench.broker.home / "mosquitto.db").exists)
    await bench.send_table(routes("a"))
    assert not (await bench.status()).surplus
    file = bench.broker.home / "bridgewright.order"
    await eventually(lambda: file.exists() and file.read_bytes().endswith(routes("a").text()))
    await bench.restart(kill=True)
    assert (await bench.status()).surplus == {LINK}


async def test_the_counts_of_links_and_channels_agree_with_a_plain_matcher(bench):
    await bench.start()
    await bench.clients["client"].die()
    chance = random.Random(1)
    topics = ["/".join(each) for depth in (1, 2, 3, 4) for each in itertools.product(("a", "b", ""), repeat=depth)]
    topics = [*filter(None, topics), "$a", "$a/b"]
    for _ in range(6):
        counted = []
        for _ in range(20):
            levels = chance.choices(("a", "b", "", "+"), k=chance.randrange(4))
            new = "/".join([*levels, chance.choice(("a", "+", "#"))])
            if not any(topic_matches_sub(new, t) and topic_matches_sub(old, t) for old in counted for t in topics):
                counted.append(new)
        await bench.send_table()
        bench.clients["daemon"].got.clear()
        messages = [from_afar(plain(topic, b"abc")) for topic in topics]
        for _ in ("first", "duplicate"):
            await bench.send_table(counted=tuple(counted))  # the counts of a filter that stays go on
            await bench.send(LINK, *messages)
        status = await bench.status()
        expected = {f: sum(topic_matches_sub(f, topic) for topic in topics) for f in counted}
        reported = {f: n for report in bench.reports(STATUS_TOPIC) for f, n in Status.parse(report).channels.items()}
        assert reported == {f: Tally(2 * count, 6 * count, count) for f, count in expected.items()}
    firsts, shared = 6 * len(topics), 6 * (len(topics) - 2)
    assert status.received == {LINK: Tally(2 * firsts, 6 * firsts, firsts)}
    assert status.sent == {OTHER_LINK: Tally(shared, 3 * shared)}


async def test_with_the_clock_set_back_a_new_session_still_gets_its_routes(rig, bench):
    """The broker then stops calling its plugins' timers, until its clock has caught up."""
    await rig.add("a", "2.1", start=False)
    flag = install_with_a_wrong_clock(bench.broker, -3_600)
    await bench.broker.start()
    await bench.connect_all()
    late = "bridgewright:a:d:0123456789ab"
    await bench.send_table(links={late: EVERYTHING})
    flag.touch()
    await bench.connect(late)
    assert await bench.carried("x", link=late) == ["x"]
