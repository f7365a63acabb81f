"""The plugin by itself: of two retained values both are delivered, and the newest is stored."""

import time

import pytest

from bridges.plugin.routing_table import DELETIONS_TOPIC, STAMP, RoutingTable
from tests.plugin import alone
from tests.plugin.alone import (
    ANSWERS,
    ASKS,
    LINK,
    OTHER_LINK,
    TELLS,
    announcement,
    clock_of,
    from_afar,
    plain,
    stamp_of,
)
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
    return [(each.payload, clock_of(each)) for each in (await bench.connect(COPIER, topic)).got if each.retained]


def payloads(messages):
    return [message.payload for message in messages]


async def test_an_older_value_is_delivered_and_passed_on_but_not_stored_and_the_newest_follows_it(bench):
    await bench.start()
    own = await bench.stamped(plain("x", b"own", retained=True, ContentType="text", MessageExpiryInterval=600))
    got = await bench.send(LINK, older := from_afar(value(b"older"), clock_of(own) - 1))
    assert [(each.payload, each.retained) for each in got["client"]] == [(b"older", False), (b"own", False)]
    assert (got["client"][1].properties.ContentType, got["client"][1].tags) == ("text", [])
    assert [(stamp_of(each), each.retained) for each in got[OTHER_LINK]] == [
        (stamp_of(older), True),
        (stamp_of(own), True),
    ]
    assert not await bench.is_delivered(older, OTHER_LINK)
    (kept,) = (await bench.connect("late", "x")).got
    assert (kept.payload, kept.properties.MessageExpiryInterval > 0) == (b"own", True)
    assert (await bench.status()).counts.superseded == 1


@pytest.mark.parametrize("newer_at", [0, 20, 40])
async def test_in_a_burst_of_older_and_newer_values_none_is_missed_and_the_newest_comes_last(bench, newer_at):
    await bench.start()
    clock = clock_of(await bench.stamped(value(b"own")))
    burst = [from_afar(value(b"%d" % number), number + 1) for number in range(40)]
    burst.insert(newer_at, from_afar(value(b"newer"), clock + 1))
    got = payloads((await bench.send(LINK, *burst))["client"])
    assert [each for each in got if each.isdigit()] == [b"%d" % number for number in range(40)]
    await eventually(lambda: bench.clients["client"].got[-1].payload == b"newer", "the repeat")
    assert await stored(bench) == [(b"newer", clock + 1)]


async def test_a_backlog_that_trickles_in_has_few_repeats_and_ends_on_one(bench):
    await bench.start()
    await bench.stamped(value(b"own"))
    client, began = bench.clients["client"], time.monotonic()
    for number in range(50):
        await bench.send(LINK, from_afar(value(b"%d" % number), number + 1))
    await eventually(lambda: client.got[-1].payload == b"own")
    assert payloads(client.got[1:]).count(b"own") <= 2 + (time.monotonic() - began) / 0.3


async def test_a_deletion_outdates_an_older_value_also_after_a_restart(bench):
    await bench.start()
    assert await bench.is_delivered(from_afar(value(b"newer"), ahead := in_an_hour()))
    deleted_at = clock_of(await bench.stamped(value(b"")))
    assert deleted_at > ahead
    for _ in ("before", "after"):
        assert payloads((await bench.send(LINK, from_afar(value(b"older"), ahead)))["client"]) == [b"older", b""]
        assert await stored(bench) == []
        await bench.restart()
    await bench.connect(COPIER)
    await bench.stamped(value(b"1", "kept"))
    got = await bench.send(COPIER, plain(DELETIONS_TOPIC, b"kept\nx\nunknown"))
    assert [(each.topic, each.payload) for each in got[COPIER]] == [(DELETIONS_TOPIC, b"0\n%x\n0\n" % deleted_at)]


@pytest.mark.parametrize("lost_by", ["a restart", "the bound"])
async def test_a_value_that_the_plugin_no_longer_holds_is_repeated_once_the_daemon_reads_it(bench, lost_by):
    await bench.start()
    clock = clock_of(await bench.stamped(value(b"own")))
    if lost_by == "a restart":
        await bench.restart()
    else:
        await bench.send_table(links={})
        await bench.clients["client"].die()
        await bench.send("publisher", *(value(bytes(1_900_000), f"$large/{number}") for number in range(20)))
        await bench.send_table()
    client = await bench.connect("client", "x")
    await bench.send(LINK, from_afar(value(b"older"), clock - 1))
    assert payloads(client.got) == [b"own", b"older"]
    for _ in range(2):
        assert await stored(bench) == [(b"own", clock)]
    assert payloads(client.got) == [b"own", b"older", b"own"]


async def test_a_message_that_its_copy_has_overtaken_is_not_delivered_again(bench):
    await bench.start()
    await bench.connect(COPIER)
    assert await bench.is_delivered(copy(b"1", 7), COPIER)
    assert not await bench.is_delivered(from_afar(value(b"1"), 7))


async def test_the_brokers_time_follows_the_fastest_clock_that_it_hears_of_also_over_a_restart(bench):
    await bench.start()
    link = await bench.bring_up()
    assert [each.payload[:16] for each in link.times] == [ASKS]
    await bench.send(LINK, announcement(TELLS, 2**60 - 1), announcement(ASKS, ahead := in_an_hour()))
    assert [int(each.payload[16:], 16) > ahead for each in link.times if each.payload.startswith(ANSWERS)] == [True]
    await eventually(lambda: bench.clients[OTHER_LINK].times, "news of the jump")
    assert {each.payload[:16] for each in bench.clients[OTHER_LINK].times} == {TELLS}
    assert ahead < clock_of(await bench.stamped(value(b"1", "first"))) < ahead + 600 * 10**6
    await bench.restart()
    assert ahead < clock_of(await bench.stamped(value(b"1", "second"))) < ahead + 600 * 10**6


async def test_of_two_values_with_one_clock_the_same_wins_in_either_order(bench):
    await bench.start()
    for topic, both in (("x", (b"1", b"2")), ("y", (b"2", b"1"))):
        await bench.send(LINK, *(from_afar(value(each, topic), 5) for each in both))
    assert await stored(bench, "x") == await stored(bench, "y") != []


async def test_a_copy_keeps_its_clock_and_is_dropped_where_it_is_no_news(bench):
    await bench.start()
    await bench.connect(COPIER)
    (passed_on,) = (await bench.send(COPIER, copy(b"1", 7)))[LINK]
    assert stamp_of(passed_on).endswith("=7")
    copies = (copy(b"1", 7), copy(b"0", 6), copy(b"", 8), copy(b"1", 7))
    assert [await bench.is_delivered(number, COPIER) for number in copies] == [False, False, True, False]


async def test_a_broker_that_has_lost_its_database_takes_a_copy_of_what_it_had(bench):
    await bench.start()
    clock = clock_of(await bench.stamped(value(b"1")))
    await bench.restart(meanwhile=(bench.broker.home / "mosquitto.db").unlink)
    assert await stored(bench) == []
    assert [await bench.is_delivered(copy(b"1", clock), COPIER) for _ in range(2)] == [True, False]


async def test_a_value_from_before_the_table_loses_to_any_other(bench):
    await bench.start(RoutingTable())
    await bench.send("publisher", value(b"old"))
    await bench.send_table()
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
