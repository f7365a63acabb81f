"""The plugin by itself: a client that connects to another broker loses its connection to this one."""

from dataclasses import replace

import pytest

from bridges.plugin.orders import MOVED_TOPIC
from tests.plugin import alone
from tests.plugin.alone import LINK, OTHER_LINK, ROUTED, from_afar, plain

bench = alone.bench

TAKING_OVER = replace(ROUTED, takeover=True)


async def connect_device(bench, client_id="device", **options):
    """Returns the hash and the clock that are announced."""
    got = await bench.during(bench.connect(client_id, will=plain("offline"), **options))
    (announcement,) = got[LINK]
    assert (announcement.topic, announcement.tags) == ("$bw/" + MOVED_TOPIC, got[OTHER_LINK][0].tags)
    key, clock = announcement.payload.split()
    return key, int(clock, 16)


def moved(key, clock):
    return from_afar(plain(MOVED_TOPIC, b"%s %x" % (key, clock), qos=0))


def is_connected(bench, client_id="device"):
    return not bench.clients[client_id].reading.done()


@pytest.mark.parametrize("client_id", ["device", "d" * 60_000], ids=["short", "long"])
async def test_a_later_connect_ends_the_connection_without_its_will_and_is_passed_on_once(bench, client_id):
    await bench.start(TAKING_OVER)
    key, clock = await connect_device(bench, client_id)
    await bench.send(LINK, moved(key, clock - 1), moved(b"0" * 16, clock + 1))
    assert is_connected(bench, client_id)
    got = await bench.send(LINK, *[moved(key, clock + 1)] * 2)
    assert not is_connected(bench, client_id)
    assert (got["client"], len(got[OTHER_LINK])) == ([], 1)
    assert (await bench.status()).counts.taken_over == 1


async def test_nothing_else_ends_a_connection(bench):
    await bench.start(TAKING_OVER)
    of_another_account, _ = await connect_device(bench, user="other")
    await bench.clients["device"].die()
    key, clock = await connect_device(bench)
    await bench.send(LINK, moved(of_another_account, clock + 1))
    await bench.send("publisher", moved(key, clock + 1))
    malformed = (b"", key, key + b" ", key + b" x", key + b" " + b"f" * 16, b"g" * 16 + b" 1", key + b" 1\0")
    assert not (await bench.send(LINK, *(from_afar(plain(MOVED_TOPIC, each)) for each in malformed)))[OTHER_LINK]
    await bench.order(takeover=False)
    await bench.send(LINK, moved(key, clock + 1))
    assert is_connected(bench)


async def test_a_connect_counts_as_later_than_one_that_a_fast_clock_has_announced(bench):
    await bench.start(TAKING_OVER)
    key, clock = await connect_device(bench)
    await bench.send(LINK, moved(key, ahead := clock + 10**10))
    assert await connect_device(bench) == (key, ahead + 1)


async def test_two_clients_that_share_an_id_are_left_alone_after_three_takeovers(bench):
    await bench.start(TAKING_OVER)
    survived = []
    for _ in range(4):
        key, clock = await connect_device(bench)
        await bench.send(LINK, moved(key, clock + 1))
        survived.append(is_connected(bench))
    assert survived == [False, False, False, True]
    assert (await bench.status()).counts[-2:] == (3, 1)
