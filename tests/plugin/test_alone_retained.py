"""The plugin by itself: of two retained values the newest wins."""

import time

from bridges.plugin.orders import DELETIONS_TOPIC, STAMP, Order
from tests.plugin import alone
from tests.plugin.alone import LINK, OTHER_LINK, clock_of, from_afar, plain, stamp_of
from tests.support.rig import eventually

bench = alone.bench

COPIER = "bridgewright:copier:1"


def value(payload, topic="x"):
    return plain(topic, payload, retained=True)


def copy(payload, clock):
    return value(payload).tagged(STAMP, f"{clock:x}")


def in_an_hour():
    return int(time.time() + 3_600) * 10**6


async def stored(bench, topic="x"):
    """As the daemon reads it."""
    return [(each.payload, clock_of(each)) for each in (await bench.connect(COPIER, topic)).got]


async def test_an_older_value_is_dropped_also_after_a_deletion_and_a_restart(bench):
    await bench.start()
    clock = clock_of(await bench.stamped(value(b"own")))
    assert not await bench.is_delivered(from_afar(value(b"older"), clock - 1))
    assert await bench.is_delivered(from_afar(value(b"newer"), ahead := in_an_hour()))
    assert await stored(bench) == [(b"newer", ahead)]
    assert clock_of(await bench.stamped(value(b""))) == ahead + 1
    assert (await bench.status()).counts.superseded == 1
    await bench.restart()
    assert not await bench.is_delivered(from_afar(value(b"newer"), ahead))
    assert await stored(bench) == []
    await bench.stamped(value(b"1", "kept"))
    got = await bench.send(COPIER, plain(DELETIONS_TOPIC, b"kept\nx\nunknown"))
    assert [(each.topic, each.payload) for each in got[COPIER]] == [(DELETIONS_TOPIC, b"0\n%x\n0\n" % (ahead + 1))]


async def test_of_two_values_with_one_clock_the_same_wins_in_either_order(bench):
    await bench.start()
    for topic, payloads in (("x", (b"1", b"2")), ("y", (b"2", b"1"))):
        await bench.send(LINK, *(from_afar(value(each, topic), 5) for each in payloads))
    assert await stored(bench, "x") == await stored(bench, "y") != []


async def test_a_copy_keeps_its_clock_and_is_dropped_where_it_is_no_news(bench):
    await bench.start()
    await bench.connect(COPIER)
    (passed_on,) = (await bench.send(COPIER, copy(b"1", 7)))[LINK]
    assert stamp_of(passed_on).endswith("=7")
    copies = (copy(b"1", 7), copy(b"0", 6), copy(b"", 8), copy(b"1", 7))
    assert [await bench.is_delivered(each, COPIER) for each in copies] == [False, False, True, False]


async def test_a_broker_that_has_lost_its_database_takes_a_copy_of_what_it_had(bench):
    await bench.start()
    clock = clock_of(await bench.stamped(value(b"1")))
    await bench.restart(meanwhile=(bench.broker.home / "mosquitto.db").unlink)
    assert await stored(bench) == []
    assert [await bench.is_delivered(copy(b"1", clock), COPIER) for _ in range(2)] == [True, False]


async def test_a_value_from_before_the_order_loses_to_any_other(bench):
    await bench.start(Order())
    await bench.send("publisher", value(b"old"))
    await bench.order()
    assert await stored(bench) == [(b"old", 1)]


async def test_a_retained_will_replaces_the_value_before_it_and_cannot_choose_its_clock(bench):
    await bench.start()
    clock = clock_of(await bench.stamped(value(b"online")))
    got = await bench.leave_will(from_afar(value(b"offline"), in_an_hour()))
    assert clock < clock_of(got[LINK][0]) == clock_of(got[OTHER_LINK][0]) <= time.time() * 10**6
    assert await stored(bench) == [(b"offline", clock_of(got[LINK][0]))]


async def queue_a_will(bench):
    link = await bench.connect(LINK, window=1)
    link.hold()
    await bench.stamped(plain("fills/the/window"))
    assert not (await bench.leave_will(value(b"offline")))[LINK]
    return link


async def test_a_will_that_waits_in_a_links_queue_loses_to_the_value_that_follows_it(bench):
    await bench.start()
    link = await queue_a_will(bench)
    await bench.send("publisher", value(b"booting"), value(b"online"))
    link.release()
    await eventually(lambda: len(link.got) == 4)
    newest = max(link.got[1:] + bench.clients[OTHER_LINK].got[1:], key=clock_of)
    assert max(link.got[1:], key=clock_of).payload == b"online"
    assert await stored(bench) == [(b"online", clock_of(newest))]


async def test_a_will_that_waits_loses_in_the_copy_to_a_value_that_came_by_that_link(bench):
    await bench.start()
    link = await queue_a_will(bench)
    await bench.send(LINK, from_afar(value(b"online"), in_an_hour()))
    link.release()
    await eventually(lambda: len(link.got) == 2)
    ((payload, clock),) = await stored(bench)
    assert payload == b"online"
    assert clock > clock_of(link.got[1])
