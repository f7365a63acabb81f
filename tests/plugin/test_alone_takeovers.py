"""The plugin by itself: the will of a client that has connected to another broker, and of one that only seems to."""

import asyncio
import time
from dataclasses import replace

import pytest
from paho.mqtt.packettypes import PacketTypes

from bridges.mqtt.message import Message
from bridges.plugin.routing_table import MOVED_TOPIC, LinkRoutes
from tests.plugin import alone
from tests.plugin.alone import (
    ASKS,
    EVERYTHING,
    LINK,
    OTHER_LINK,
    ROUTED,
    announcement,
    clock_of,
    from_afar,
    plain,
    properties,
    stamp_of,
)
from tests.support.rig import eventually

bench = alone.bench

TAKING_OVER = replace(ROUTED, takeover=True)
WILL, ONLINE = plain("state", b"offline", retained=True), plain("state", b"online", retained=True)


async def connect_device(bench, client_id="device", will=WILL, **options):
    """Returns the key and the clock that are announced."""
    link, other = bench.clients[LINK], bench.clients[OTHER_LINK]
    await bench.connect(client_id, will=will, **options)
    assert (link.got[-1].topic, link.got[-1].tags) == ("$bw/" + MOVED_TOPIC, other.got[-1].tags)
    key, clock = link.got[-1].payload.split()
    return key, int(clock, 16)


def now():
    return time.time_ns() // 1_000


def states(client):
    return [message for message in client.got if message.topic.endswith("state")]


async def sends_its_will(bench, client_id="device"):
    assert not bench.clients[client_id].reading.done()
    return bool((await bench.during(bench.clients[client_id].die()))["client"])


async def stored(bench):
    return [message.payload for message in (await bench.connect("late", "state")).got]


@pytest.mark.parametrize("client_id", ["device", "d" * 60_000], ids=["short", "long"])
async def test_a_later_connect_is_passed_on_once_and_withholds_the_will_but_ends_nothing(bench, client_id):
    await bench.start(TAKING_OVER)
    key, clock = await connect_device(bench, client_id)
    got = await bench.send(LINK, *[announcement(key, clock + 1)] * 2)
    assert (got["client"], len(got[OTHER_LINK])) == ([], 1)
    assert not await sends_its_will(bench, client_id)
    assert (await bench.status()).counts.taken_over == 1


async def test_nothing_else_withholds_a_will(bench):
    await bench.start(TAKING_OVER)
    of_another_account, _ = await connect_device(bench, user="other")
    await bench.clients["device"].die()
    key, clock = await connect_device(bench)
    await bench.send(LINK, announcement(of_another_account, clock + 1), announcement(key, clock - 1))
    await bench.send("publisher", announcement(key, clock + 1))
    malformed = (b"", key, key + b" ", key + b" x", key + b" " + b"f" * 16, b"g" * 16 + b" 1", key + b" 1\0")
    assert not (await bench.send(LINK, *(from_afar(plain(MOVED_TOPIC, each)) for each in malformed)))[OTHER_LINK]
    await bench.send_table(takeover=False)
    await bench.send(LINK, announcement(key, clock + 1))
    assert await sends_its_will(bench)


async def test_a_connect_counts_as_later_than_one_that_a_fast_clock_has_announced(bench):
    await bench.start(TAKING_OVER)
    key, clock = await connect_device(bench)
    await bench.send(LINK, announcement(key, ahead := clock + 10**10))
    assert (await connect_device(bench))[1] > ahead


async def test_a_client_that_publishes_after_its_namesake_has_connected_has_its_will(bench):
    await bench.start(TAKING_OVER)
    key, _ = await connect_device(bench)
    await bench.send(LINK, announcement(key, now()))
    await bench.send("device", plain("x"))
    assert await sends_its_will(bench)


async def test_a_client_that_only_pings_has_its_will_once_it_has_outlived_its_keepalive(bench):
    await bench.start(TAKING_OVER)
    key, _ = await connect_device(bench, keepalive=2)
    await bench.send(LINK, announcement(key, moved_at := now()))
    while now() < moved_at + 5_200_000:
        await bench.clients["device"].ping()
        await asyncio.sleep(0.2)
    await bench.settle()
    assert await sends_its_will(bench)


@pytest.mark.parametrize("lasts", [True, False], ids=["a session", "none"])
async def test_a_delayed_will_is_not_sent_if_its_client_connects_elsewhere_meanwhile(bench, lasts):
    await bench.start(TAKING_OVER)
    keys = []
    for name, seconds in (("moves", 3), ("stays away", 4)):
        will = Message("state", name.encode(), True, 1, properties(PacketTypes.WILLMESSAGE, WillDelayInterval=seconds))
        keys.append((await connect_device(bench, name, will, lasts=lasts))[0])
        await bench.clients[name].die()
    await bench.send(LINK, announcement(keys[0], now()))
    await eventually(lambda: states(bench.clients["client"]))
    assert [message.payload for message in states(bench.clients["client"])] == [b"stays away"]


@pytest.mark.parametrize("links", [ROUTED.links, {LINK: LinkRoutes(), OTHER_LINK: LinkRoutes()}])
async def test_the_will_of_a_client_that_has_moved_is_made_good_if_it_is_sent_before_we_hear_of_it(bench, links):
    """That is the table of events in each disconnect after Mosquitto 2.1.2, and in a takeover on one broker before."""
    await bench.start(replace(TAKING_OVER, links=links))
    key, _ = await connect_device(bench)
    await bench.send("device", ONLINE)
    await bench.send(LINK, announcement(key, now()), from_afar(plain("state", b"there", retained=True), there := now()))
    await bench.connect("device", user="another")
    assert [message.payload for message in states(bench.clients["client"])[-2:]] == [b"offline", b"there"]
    assert await stored(bench) == [b"there"]
    assert all(clock_of(message) < there for message in states(bench.clients[LINK]) if message.payload == b"offline")


@pytest.mark.parametrize("has_written", [True, False])
async def test_a_queued_will_has_its_own_clients_time_and_the_same_stamp_on_a_link_that_was_down(bench, has_written):
    await bench.start(TAKING_OVER)
    await connect_device(bench)
    await bench.send("device", ONLINE if has_written else plain("x"))
    await bench.clients[LINK].die()
    (first,) = (await bench.during(bench.clients["device"].die()))[OTHER_LINK]
    died_by = now()
    await bench.leave_will(plain("unrelated"))
    late = states(await bench.bring_up())[-1]
    assert (late.payload, stamp_of(late)) == (b"offline", stamp_of(first))
    assert clock_of(late) < died_by


@pytest.mark.parametrize("has_written", [True, False])
@pytest.mark.parametrize("is_outdated", [True, False])
async def test_a_will_that_no_link_has_seen_yet_loses_only_to_a_later_value(bench, has_written, is_outdated):
    await bench.start(TAKING_OVER)
    await connect_device(bench)
    earlier = now()
    await bench.send("device", ONLINE if has_written else plain("x"))
    await bench.send_table(TAKING_OVER, links={LINK: EVERYTHING, OTHER_LINK: LinkRoutes()})
    await bench.clients[LINK].die()
    await bench.clients["device"].die()
    await bench.send(
        OTHER_LINK, from_afar(plain("state", b"there", retained=True), there := now() if is_outdated else earlier)
    )
    await bench.leave_will(plain("unrelated"))
    will = next(message for message in states(await bench.bring_up()) if message.payload == b"offline")
    assert (clock_of(will) < there) == is_outdated
    assert (
        [states(bench.clients["client"])[-1].payload]
        == await stored(bench)
        == [b"there" if is_outdated else b"offline"]
    )


async def test_a_repeat_that_is_queued_behind_a_will_is_not_taken_for_a_value_that_followed_it(bench):
    await bench.start()
    await bench.send_table(links={LINK: EVERYTHING, OTHER_LINK: LinkRoutes()})
    await bench.clients[LINK].die()
    await bench.send("publisher", ONLINE)
    await bench.clients["publisher"].die()
    await bench.connect("publisher")
    await bench.leave_will(WILL)
    await bench.send(OTHER_LINK, from_afar(plain("state", b"older", retained=True), 1))
    assert max(states(await bench.bring_up()), key=clock_of).payload == b"offline"
    assert [states(bench.clients["client"])[-1].payload] == await stored(bench) == [b"offline"]


async def test_a_will_that_was_in_flight_keeps_its_stamp_and_the_next_gets_another(bench):
    await bench.start(TAKING_OVER)
    await connect_device(bench)
    await bench.send("device", ONLINE)
    bench.clients[LINK].hold()
    (first,) = (await bench.during(bench.clients["device"].die()))[LINK]
    await bench.clients[LINK].die()
    assert [stamp_of(message) for message in states(await bench.bring_up())] == [stamp_of(first)]
    await connect_device(bench)
    await bench.clients[LINK].die()
    await bench.clients["device"].die()
    (second,) = states(await bench.bring_up())
    assert clock_of(second) > clock_of(first)


async def test_the_connects_that_a_link_has_missed_are_sent_again_with_their_stamps(bench):
    await bench.start(TAKING_OVER)
    await bench.clients[LINK].die()
    missed = [announcement(b"%016x" % (100 + number), now()) for number in range(600)]
    await bench.send(OTHER_LINK, *missed)
    link = await bench.bring_up()
    assert not link.got
    await bench.send(LINK, announcement(ASKS, now()))
    await eventually(lambda: len(link.got) >= len(missed))
    assert [stamp_of(message) for message in link.got[: len(missed)]] == [stamp_of(message) for message in missed[::-1]]
