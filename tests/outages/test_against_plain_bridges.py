"""Short runs of what `benchmarks/outages.py` compares with plain bridges. The simulation has the long outages."""

import re

import pytest

from tests.support import trials
from tests.support.rig import LINES, eventually
from tests.support.trials import OURS, trial, under_traffic

pytestmark = pytest.mark.either_version


@pytest.mark.parametrize(
    ("outage", "seconds", "two_way"),
    [
        (trials.restart, 3, True),
        (trials.restart, 3, False),
        (trials.silence_after_logrotate, 11, True),
        (trials.cut_after_a_change, 2, True),
        (trials.shut_down_hosts, 0, True),
    ],
)
async def test_an_outage_loses_nothing(rig, version, outage, seconds, two_way):
    async with trial(rig, OURS, version, two_way=two_way) as chain:
        assert set(await under_traffic(chain, outage, seconds)) <= {1, 2, 3}
        assert await rig.metric("given_up_queues_total") == {"": 0}


async def test_an_unrelated_subscription_leaves_a_queue_alone(rig, version):
    async with trial(rig, OURS, version, names="ab", two_way=False) as pair:
        assert await trials.unrelated_subscription_during_a_cut(pair, 2) == 100


async def test_failed_dials_do_not_queue_retained_values_again(rig, version):
    async with trial(rig, OURS, version, names="ab", two_way=False) as pair:
        assert await trials.retained_values_during_a_cut(pair, 4, values=50) == (0, 20)


async def test_a_broker_that_restarts_without_its_retained_values_gets_them_again(rig, version):
    forgetful = [line for line in LINES if line != "persistence true"]
    async with trial(rig, OURS, version, names="ab", lines=forgetful) as pair:
        await rig.retain("a", "t/lamp", b"on")
        await pair.flows_again()
        await trials.restart(pair, 0)
        late = await rig.subscribe("b", "t/lamp")
        await eventually(lambda: late.received["t/lamp", b"on"], "the retained value")


async def test_a_message_may_take_longer_to_cross_than_a_failure_takes_to_be_noticed(rig):
    async with trial(rig, OURS, "2.1", names="ab", two_way=False) as pair:
        assert await trials.large_message_on_a_slow_link(pair, 600_000, 40) == 11
        assert "Messages queue for a/b" in rig.log


async def test_a_relay_sets_no_limit_of_its_own(rig):
    async with trial(rig, OURS, "2.1", names="ab", lines=(*LINES, "max_packet_size 10000000")) as pair:
        assert await trials.large_message(pair, 3_000_000, 40) == 11


async def test_the_first_redial_after_lost_packets_works(rig):
    """With topic aliases, 2.1 sends its old ones over the new connection, and is cut off."""
    async with trial(rig, OURS, "2.1", names="ab", delivery={"keepalive": 5}) as pair:
        async with pair.streaming():
            rig.wan.stall("a", "b")
            await eventually(lambda: "exceeded timeout" in rig.brokers["b"].log.read_text(), "a timeout")
            await eventually(lambda: rig.wan.dials[frozenset("ab")] > 1, "a new dial")
            rig.wan.heal("a", "b")
        assert set(await pair.copies()) <= {1, 2}
    assert not re.search("alias|before session is active", rig.brokers["b"].log.read_text())


async def test_housekeeping_leaves_a_busy_connection_alone(rig, version):
    async with trial(rig, OURS, version, names="ab", two_way=False, linger=1, tidy={"after": 1}) as pair:
        assert set(await trials.other_subscriptions_come_and_go(pair, qos=0, count=4)) == {1}
