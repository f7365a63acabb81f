"""Taking a dump from a source that is slow, busy or lossy, in virtual time. tests/docker has the real broker."""

import asyncio
import bisect
import math

import pytest
from hypothesis import assume, example, given, settings
from hypothesis import strategies as st

from bridges.drivers import DriverError
from bridges.drivers.dumping import take_dump
from tests.simulation.model.clock import run

DATED = "1797645683: ", "2026-12-20T14:00:18: ", "Dec 20 14:00: ", " 5 Dec: "


class Source:
    """A broker's output. Its lines come `delay` after they are written, and at most `rate` a second.

    It logs all the time, or with `lone` just one line after each signal.
    """

    def __init__(self, clients, *, buffer=1, log="", lone=False, delay=0.0, rate=10**9, limit=None):
        self.subscriptions = {(f"c{number}", f"plant/{number}/state") for number in range(clients)}
        levels = "".join(f"          {number}\n            state (c{number}, 1)\n" for number in range(clients))
        self.dump = f"    \n      \n        plant\n{levels}    $m\n      $m\n        1 (us, 1)\n    \n"
        self._buffer, self._log, self._delay, self._rate, self._limit = buffer, log, delay, rate, limit
        self._unflushed, self._coming, self._last, self.signals, self._lone = "", [], 0, 0, lone

    def take(self):
        return run(take_dump(self, "$m/1", (), lambda: asyncio.sleep(0.001)))

    async def follow_output(self):
        return True

    async def print_subscriptions(self):
        self.signals += 1
        text = self._unflushed + self.dump
        cut = len(text) - len(text) % self._buffer
        self._unflushed = text[cut:]
        self._write(text[:cut] + (1 if self._lone else 9) * self._log)

    async def new_output(self):
        await asyncio.sleep(0.005)
        self._write("" if self._lone else self._log)
        count = bisect.bisect(self._coming, asyncio.get_running_loop().time(), key=lambda coming: coming[0])
        due, self._coming[:count] = self._coming[:count], []
        return "".join(line for _, line in due).encode()

    def _write(self, text):
        lines = text.splitlines(keepends=True)[: self._limit]
        self._limit = self._limit and self._limit - len(lines)
        for line in lines:
            self._last = max(self._last + 1 / self._rate, asyncio.get_running_loop().time() + self._delay)
            self._coming.append((self._last, line))


@pytest.mark.parametrize("buffer", [1, 4096])
@pytest.mark.parametrize("log", ["", "1797645683: New connection from 127.0.0.1:5 on port 1883.\n"])
def test_a_large_dump_that_comes_slowly_takes_two_signals_and_fits_in_a_rate_limit(buffer, log):
    source = Source(2_400, buffer=buffer, log=log, delay=0.1, rate=1_000, limit=10_000)
    assert (source.take().subscriptions, source.signals) == (source.subscriptions, 2)


def test_a_small_dump_takes_as_many_signals_as_fill_the_buffer():
    source = Source(8, buffer=4096)
    assert (source.take().subscriptions, source.signals) == (source.subscriptions, math.ceil(4096 / len(source.dump)))


def test_a_dump_is_waited_for_behind_a_backlog_of_log_lines():
    source = Source(3, log=f"1797645683: {'x' * 900}\n" * 50, rate=1_000)
    assert source.take().subscriptions == source.subscriptions


class Rotated(Source):
    """As Docker's log: a reader that is over 5 s behind loses what it has yet to read, and a new one starts at now."""

    async def follow_output(self):
        self._coming, self._last = [], 0
        return True

    async def new_output(self):
        if self._last > asyncio.get_running_loop().time() + 5:
            self._coming = [(at, line) for at, line in self._coming if line == self._log.splitlines(True)[0]]
        return await super().new_output()


def test_the_log_lines_between_dumps_are_skipped_where_they_come_faster_than_they_can_be_read():
    source = Rotated(300, buffer=4096, log=f"Received PUBLISH from {'x' * 900}\n" * 30, rate=2_000)
    assert source.take().subscriptions == source.subscriptions


def test_a_dump_that_the_source_cuts_off_is_an_error_and_is_not_asked_for_again_and_again():
    source = Source(6_000, limit=10_000)
    with pytest.raises(DriverError, match="drops no lines"):
        source.take()
    assert source.signals == 4


@settings(max_examples=settings().max_examples // 2)
@given(
    clients=st.integers(1, 400),
    buffer=st.sampled_from([1, 1024, 4096]),
    timestamp=st.sampled_from([*DATED, "at: ", ""]),
    lone=st.booleans(),
)
@example(clients=12, buffer=1024, timestamp="1797645683: ", lone=False)
@example(clients=12, buffer=1024, timestamp=" 5 Dec: ", lone=False)
@example(clients=50, buffer=1024, timestamp=" 5 Dec: ", lone=False)
@example(clients=46, buffer=1024, timestamp="2026-12-20T14:00:18: ", lone=True)
@example(clients=41, buffer=1024, timestamp="", lone=True)
def test_log_lines_of_any_format_change_nothing_wherever_they_land(clients, buffer, timestamp, lone):
    log = f"{timestamp}Client c1 [127.0.0.1:5] disconnected: exceeded timeout.\n"
    source = Source(clients, buffer=buffer, log=log, lone=lone)
    # Without whole log lines that show a timestamp, a cut line is taken from a dump that is cut elsewhere.
    assume((timestamp in DATED and not lone) or buffer == 1 or 100 < len(source.dump) % buffer < buffer - 100)
    found = source.take()
    assert (found.subscriptions, found.shared) == (source.subscriptions, set())


@pytest.mark.parametrize("buffer", [1, 4096])
@pytest.mark.parametrize("clients", [3, 2_400])
def test_a_level_that_reads_like_a_log_line_is_a_level(clients, buffer):
    source = Source(clients, buffer=buffer)
    source.dump = source.dump.replace("    $m", "        Client c1 disconnected.\n          x (odd, 1)\n    $m", 1)
    assert source.take().subscriptions == {*source.subscriptions, ("odd", "Client c1 disconnected./x")}
