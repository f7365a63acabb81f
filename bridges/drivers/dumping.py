"""Having a broker list its subscriptions, with as few signals as will do."""

import asyncio
from collections.abc import Awaitable, Callable, Container

from bridges.drivers import Driver, DriverError
from bridges.mosquitto import dump

# A small dump is about 400 bytes, and a buffer of 4,096 has to fill before any of it is written. So while nothing
# comes, the dump may be small or the source slow. After each of these signals, a slow source is given time.
_WAIT_AFTER = (2, 4, 8, 16)
_MAX_SIGNALS = 40
# A large dump is flushed by the next one. More would stall the broker, and use up journald's rate limit.
_LARGE_LINES, _MAX_LARGE_SIGNALS = 1_000, 4
_BUSY_BYTES = 2**16  # with so much output, the reader may be behind
_SHORT_SECONDS, _LONG_SECONDS, _POLL_SECONDS = 0.2, 2.0, 0.02
_MAX_SECONDS, _MAX_BYTES = 120, 256 * 2**20
_NO_DUMP = (
    "no whole dump appeared in the broker's standard output; check that what is read (apply.stdout or the agent's "
    "--stdout, the journal, or the container's log) is that output, and that it drops no lines"
)


async def take_dump(
    driver: Driver, marker: str, known_clients: Container[str], settle: Callable[[], Awaitable[None]]
) -> dump.Dump | None:
    """None if its output cannot be read. `settle` returns once the broker has acted on a signal."""
    if not await driver.follow_output():
        return None
    reader = _Reader(driver, marker, known_clients)
    for signals in range(1, _MAX_SIGNALS + 1):
        await driver.print_subscriptions()
        await settle()
        # The first dump is known to be whole only once the second has begun.
        if signals > 1 and (found := await reader.read(signals)):
            return found
        if signals >= _MAX_LARGE_SIGNALS and reader.lines > signals * _LARGE_LINES:
            break
    raise DriverError(_NO_DUMP)


class _Reader:
    def __init__(self, driver: Driver, marker: str, known_clients: Container[str]) -> None:
        self._driver, self._marker, self._known_clients = driver, marker, known_clients
        self._now = asyncio.get_running_loop().time
        self._output, self._deadline = bytearray(), self._now() + _MAX_SECONDS
        self._bytes_read = self._bytes_since_dump = self._runs = 0
        self.lines = 0  # of dumps

    async def read(self, signals: int) -> dump.Dump | None:
        """Reads while lines of a dump arrive. Other lines do not count, for on a busy broker they never end."""
        latest, before, parsed = self._now(), self.lines, self.lines
        while len(self._output) < _MAX_BYTES and self._now() < self._deadline:
            piece = await self._driver.new_output()
            self._output += dump.thinned(piece)
            self._bytes_read += len(piece)
            self._bytes_since_dump += len(piece)
            if arrived := dump.count_lines(piece):
                self.lines, latest, self._bytes_since_dump = self.lines + arrived, self._now(), 0
            # Parsing starts from the beginning, so while lines keep coming it is done only as often as they double.
            if self.lines > parsed and (not arrived or self.lines >= 2 * parsed):
                parsed = self.lines
                if found := await asyncio.to_thread(dump.parse, bytes(self._output), self._marker, self._known_clients):
                    return found
                self._runs = dump.count_runs(self._output)
            elif self._runs == signals and self._bytes_since_dump > _BUSY_BYTES:
                # What each signal printed has arrived, so the unread output holds only log lines. Following the output
                # again skips to its end. Docker can store lines faster than it sends them, and a reader that falls
                # behind misses whole files as the log is rotated.
                await self._driver.follow_output()
                return None
            elif not arrived and self._now() >= latest + self._patience(signals, is_arriving=self.lines > before):
                return None
            if not piece:
                await asyncio.sleep(_POLL_SECONDS)
        raise DriverError(_NO_DUMP)

    def _patience(self, signals: int, *, is_arriving: bool) -> float:
        """The seconds without a line of a dump after which no more is expected for the signals so far."""
        is_busy = self._bytes_read > _BUSY_BYTES
        if signals == _MAX_SIGNALS:
            return _MAX_SECONDS if is_busy else _LONG_SECONDS
        if self.lines > _LARGE_LINES or (is_busy and signals in _WAIT_AFTER):
            return _LONG_SECONDS
        return _SHORT_SECONDS if is_arriving or signals in _WAIT_AFTER else 0
