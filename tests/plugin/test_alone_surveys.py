"""The plugin by itself: it tells the daemon what its broker has stored, and sends none of it."""

import asyncio
import contextlib
from functools import partial
from types import SimpleNamespace

import pytest

from bridges.mqtt.client import connect
from bridges.mqtt.protocol import MqttError
from bridges.plugin import survey
from bridges.plugin.routing_table import RoutingTable
from bridges.plugin.survey import SURVEY_TOPIC, SURVEYOR_IDS, short_hash
from orchestrator.runtime.act.retained.surveying import TooManyError, surveying
from tests.plugin import alone
from tests.plugin.alone import clock_of, plain

bench = alone.bench
BIRTH = "spBv1.0/g/NBIRTH/n"


def value(topic, payload=b"1", **options):
    return plain(topic, payload, retained=True, **options)


@contextlib.asynccontextmanager
async def surveyed(bench, *filters):
    tokens = vars(bench).setdefault("tokens", map(str, range(100)))
    monitor = SimpleNamespace(connect=partial(connect, bench.broker.address), token=partial(next, tokens))
    async with surveying(monitor) as surveyor:
        await surveyor.take(filters)
        yield surveyor


async def listed(bench, *filters):
    async with surveyed(bench, *filters) as surveyor, surveyed(bench, "nothing") as empty:
        return (await surveyor.differences(empty, 2_000))[0]


async def test_it_lists_what_a_copier_would_read_however_that_was_stored(bench):
    await bench.start(RoutingTable())
    await bench.send("publisher", value("before/the/table", b"old"))
    await bench.send_table()
    alike = [value("é" * 200 + end, end.encode() * 9, qos=qos) for qos, end in enumerate(("a", "ä", "ö/"))]
    await bench.send("publisher", *alike, value(BIRTH), value("gone"), value("gone", b""), value("state", b"online"))
    await bench.leave_will(value("state", b"offline"))
    for _ in ("before a restart", "and after"):
        found, copier = await listed(bench, "#"), await bench.connect("bridgewright:copier:1", "#")
        assert len(found) == 6
        assert found == {
            each.topic: (clock_of(each) if each.tags else 0, short_hash(each.payload), len(each.payload))
            for each in copier.got
        }
        assert (found[BIRTH][0], found["state"][1:]) == (0, (short_hash(b"offline"), 7))
        await bench.restart()


async def test_a_value_that_has_expired_is_left_out(bench):
    await bench.start()
    await bench.send("publisher", value("brief", MessageExpiryInterval=1), value("lasting", MessageExpiryInterval=600))
    async with asyncio.timeout(10):
        while list(await listed(bench, "#")) != ["lasting"]:
            await asyncio.sleep(0.1)


async def test_of_many_values_few_are_listed_beside_those_that_differ_and_none_is_sent(bench):
    await bench.start()
    await bench.send_table(links={})
    await bench.send("publisher", *(value(f"x/{number}", qos=0) for number in range(3_000)))
    async with surveyed(bench, "#") as before, surveyed(bench, "#") as same:
        got = []
        async with connect(bench.broker.address, SURVEYOR_IDS + "watched", got.append) as session:
            await session.subscribe("#", qos=0, as_published=False)
            await bench.send("publisher", value("x/1"), value("x/2", b""), value("x/new"), plain("x/live"))
            await session.ping()
        assert not got
        assert await before.differences(same, 2_000) == [{}, {}]
        async with surveyed(bench, "#") as after:
            old, new = await before.differences(after, 2_000)
    assert {topic for topic in old | new if old.get(topic) != new.get(topic)} == {"x/1", "x/2", "x/new"}
    assert len(old) < 100


async def test_it_rules_out_the_topics_that_were_not_deleted_also_after_a_restart(bench):
    await bench.start()
    await bench.send("publisher", value("kept"), *(value(f"gone/é{number}", b"") for number in range(8)))
    await bench.restart()
    async with surveyed(bench, "nothing") as surveyor:
        assert await surveyor.perhaps_deleted(["kept", "gone/é7", "unknown"]) == ["gone/é7"]
        assert await surveyor.perhaps_deleted(["kept", "gone/é7"]) == ["kept", "gone/é7"]  # too few to be worth it


async def test_one_survey_too_many_is_put_off_and_is_not_taken_for_an_empty_one(bench):
    await bench.start()
    await bench.send("publisher", value("x"))
    async with contextlib.AsyncExitStack() as stack:
        for _ in range(32):
            await stack.enter_async_context(surveyed(bench, "#"))
        with pytest.raises(MqttError, match="just now"):
            await listed(bench, "#")
    await bench.settle()
    assert list(await listed(bench, "#")) == ["x"]


async def test_a_survey_that_outgrows_its_bound_says_so_and_frees_its_room(bench):
    await bench.start()
    await bench.send("publisher", value("x/" + "t" * 60_000), value("y"))
    with pytest.raises(TooManyError):
        await listed(bench, *["x/#"] * 2_300)
    assert list(await listed(bench, "y")) == ["y"]


async def test_only_the_daemon_is_answered_and_only_a_proper_question(bench):
    await bench.start()
    await bench.send("publisher", value("x"))
    stranger = await bench.connect(SURVEYOR_IDS + "stranger", "x", user="stranger")
    await bench.connect(ours := SURVEYOR_IDS + "ours")
    await bench.send(SURVEYOR_IDS + "stranger", plain(SURVEY_TOPIC, survey.deleted_question(1)))
    assert [(each.topic, each.tags) for each in stranger.got] == [("x", [])]
    wrong = b"", b"s", survey.sums_question(0), survey.sums_question(4_097), b"l" + bytes(8), b"l" + bytes(521)
    assert not (await bench.send(ours, *(plain(SURVEY_TOPIC, question) for question in wrong)))[ours]
    assert (await bench.status()).counts.refused == 1 + len(wrong)
