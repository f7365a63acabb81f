"""Proxies that count the TCP payload of a site's line, by connection and by what each MQTT packet is about."""

import asyncio
import contextlib
import re
from collections import Counter
from typing import NamedTuple

from bridges.connection import RELAY_NEAR_SUFFIX, RELAY_NOTICES_SUFFIX

UP, DOWN = "up", "down"  # from the site, and to it
_KINDS = "? CONNECT CONNACK PUBLISH PUBACK PUBREC PUBREL PUBCOMP SUBSCRIBE SUBACK UNSUBSCRIBE UNSUBACK PINGREQ PINGRESP"
_KIND_NAMES = (*_KINDS.split(), "DISCONNECT", "AUTH")
_PUBLISH, _TLS_HANDSHAKE = 3, b"\x16"
_ON_THE_HOST = re.compile(f"{RELAY_NEAR_SUFFIX}/state|{RELAY_NOTICES_SUFFIX}".encode())
_DAEMONS = re.compile(rb"bridgewright:(collector|reader)")


class Item(NamedTuple):
    connection: str
    way: str
    what: str  # a topic, or the kind of another packet


class _Packets:
    """One direction of an MQTT connection. A topic alias is resolved, so a message counts under its topic."""

    def __init__(self):
        self._buffer, self._aliases = bytearray(), {}

    def feed(self, data):
        """Yields what each packet that is now whole is about, and its size."""
        self._buffer += data
        while (bounds := self._bounds()) and len(self._buffer) >= bounds[1]:
            start, end = bounds
            first, body = self._buffer[0], bytes(self._buffer[start : min(end, start + 1024)])
            del self._buffer[:end]
            yield self._topic(first, body) if first >> 4 == _PUBLISH else _KIND_NAMES[first >> 4], end

    def _bounds(self):
        length = 0
        for place, byte in enumerate(self._buffer[1:5]):
            length |= (byte & 0x7F) << 7 * place
            if byte < 0x80:
                return place + 2, place + 2 + length
        return None

    def _topic(self, first, body):
        end = 2 + int.from_bytes(body[:2])
        topic, properties = body[2:end].decode(errors="replace"), body[end + (2 if first & 6 else 0) :]
        alias = re.search(rb"\x23(..)", properties[1 : 1 + properties[0]], re.DOTALL) if properties else None
        if alias and topic:
            self._aliases[alias[1]] = topic
        return re.sub(r"[0-9a-f]{12,}", "ID", topic or self._aliases.get(alias and alias[1], "?"))


class Meter:
    def __init__(self):
        self.total = 0  # of the line, both ways
        self.items = Counter()  # the line's bytes, by Item
        self.tunnelled = Counter()  # what an agent's connection holds, before it is framed and encrypted
        self._cut, self._is_silent, self._servers, self._flows = None, False, [], {}

    def reset(self):
        self.total, self.items, self.tunnelled = 0, Counter(), Counter()

    async def stand_before(self, front, back, name, *, at_site=False, tunnelled=False):
        """`name` is for the connections that are not the daemon's. `at_site` says that `back` is the site's broker."""

        async def accept(reader, writer):
            with contextlib.suppress(OSError, asyncio.CancelledError), contextlib.closing(writer):
                await self._carry(reader, writer, back, name, at_site, tunnelled)

        self._servers.append(await asyncio.start_server(accept, *front))

    def cut(self, only=""):
        """The line's connections are reset, and new ones too. `only` names some, as in `stand_before`."""
        self._cut = only
        self._end_flows(only)

    def silence(self):
        """Nothing gets through, not even a close."""
        self._is_silent = True

    def heal(self):
        if self._is_silent:
            self._end_flows()  # what was dropped cannot be sent again
        self._cut, self._is_silent = None, False

    async def aclose(self):
        for server in self._servers:
            server.close()
        for task in self._flows:
            task.cancel()
        await asyncio.gather(*self._flows, return_exceptions=True)

    def _end_flows(self, only=""):
        for task, (is_on_line, name) in self._flows.items():
            if is_on_line and only in name:
                task.cancel()

    async def _carry(self, reader, writer, back, name, at_site, tunnelled):
        hello = await reader.read(65536)
        # A relay dials its own broker at the address that the daemon does, but stays on the host.
        is_local = at_site and bool(_ON_THE_HOST.search(hello))
        is_on_line = not (is_local or tunnelled)
        if self._cut is not None and self._cut in name and is_on_line:
            return
        name = f"daemon's {found[1].decode()}" if (found := _DAEMONS.search(hello)) else name

        async def pump(source, target, way, data):
            packets = None if hello.startswith(_TLS_HANDSHAKE) else _Packets()
            with contextlib.suppress(OSError):
                while data := data or await source.read(65536):
                    if not (self._is_silent and is_on_line):
                        self.total += len(data) * is_on_line
                        for what, size in () if is_local else packets.feed(data) if packets else [("TLS", len(data))]:
                            (self.tunnelled if tunnelled else self.items)[Item(name, way, what)] += size
                        target.write(data)
                        await target.drain()
                    data = b""
            if not (self._is_silent and is_on_line):
                target.close()

        self._flows[asyncio.current_task()] = is_on_line, name
        try:
            back_reader, back_writer = await asyncio.open_connection(*back)
            there, home = (DOWN, UP) if at_site else (UP, DOWN)
            with contextlib.closing(back_writer):
                await asyncio.gather(pump(reader, back_writer, there, hello), pump(back_reader, writer, home, b""))
        finally:
            del self._flows[asyncio.current_task()]
