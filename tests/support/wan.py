"""A proxy before each broker, which delays, cuts or silences the bridges of one link and leaves the others alone."""

import asyncio
import contextlib
import re
from collections import Counter

DAEMON = "daemon"
_OUR_ID = re.compile(rb"bridgewright:([\w.-]+):([\w.-]+):[0-9a-f]{12}")
_WILL_FLAG = 0x04


class Wan:
    def __init__(self):
        self.delay = 0.0  # one way, on bridges
        self.bytes_a_second = None  # likewise
        self._faults, self._flows, self._servers = {}, {}, []
        self.dials = Counter()  # by link
        self._stalled = {}  # for each link, the event that ends its stall

    async def stand_before(self, name, front, back):
        async def accept(reader, writer):
            with contextlib.suppress(OSError, asyncio.CancelledError), contextlib.closing(writer):
                await self._carry(name, back, reader, writer)

        self._servers.append(await asyncio.start_server(accept, *front))

    def cut(self, *ends):
        """Connections are reset, and new ones too."""
        self._faults[frozenset(ends)] = "cut"
        self._reset(frozenset(ends))

    def silence(self, *ends):
        """Nothing gets through, not even a close."""
        self._faults[frozenset(ends)] = "silent"

    def stall(self, *ends):
        """As lost packets: nothing gets through, and what was sent arrives after `heal` if its connection lives."""
        self._stalled[frozenset(ends)] = asyncio.Event()

    def heal(self, *ends):
        if stall := self._stalled.pop(frozenset(ends), None):
            stall.set()
        elif self._faults.pop(frozenset(ends)) == "silent":
            self._reset(frozenset(ends))  # what was dropped cannot be sent again

    async def close(self):
        for server in self._servers:
            server.close()
        for task in self._flows:
            task.cancel()
        await asyncio.gather(*self._flows, return_exceptions=True)

    def _reset(self, link):
        for task, ends in self._flows.items():
            if ends == link:
                task.cancel()

    async def _carry(self, name, back, reader, writer):
        hello = await reader.read(65536)
        # The daemon borrows a bridge's client id to stage its session, but only the bridge leaves a will.
        found = _OUR_ID.search(hello)
        is_bridge = found and hello[hello.index(b"MQTT") + 5] & _WILL_FLAG
        link = frozenset([name, found[1].decode() if is_bridge else DAEMON])
        self.dials[link] += 1
        if self._faults.get(link) == "cut":
            return
        self._flows[asyncio.current_task()] = link
        try:
            if link in self._faults:
                await asyncio.Future()
            if link in self._stalled:
                await self._stalled[link].wait()
                if reader.at_eof():  # it has given up, so its handshake would never have arrived
                    return
            back_reader, back_writer = await asyncio.open_connection(*back)
            with contextlib.closing(back_writer):
                back_writer.write(hello)
                is_wide = is_bridge and len(link) == 2
                await asyncio.gather(
                    self._pump(link, reader, back_writer, is_wide), self._pump(link, back_reader, writer, is_wide)
                )
        finally:
            del self._flows[asyncio.current_task()]

    async def _pump(self, link, reader, writer, is_wide):
        def deliver(data):
            if link not in self._faults and not writer.is_closing():
                writer.write(data) if data else writer.close()

        data, delay = True, self.delay if is_wide else 0
        while data:
            rate = self.bytes_a_second if is_wide else None
            try:
                data = await reader.read(4096 if rate else 65536)
            except OSError:
                data = b""
            if link in self._stalled:
                await self._stalled[link].wait()
            if rate:
                await asyncio.sleep(len(data) / rate)
            asyncio.get_running_loop().call_later(delay, deliver, data) if delay else deliver(data)
        await asyncio.sleep(delay)
