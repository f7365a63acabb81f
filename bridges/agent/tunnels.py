"""The daemon's MQTT connections to a broker, carried over its agent's WebSocket as numbered streams."""

import asyncio
import contextlib
import struct
from collections.abc import Awaitable, Callable
from enum import IntEnum

Streams = tuple[asyncio.StreamReader, asyncio.StreamWriter]
Opener = Callable[[], Awaitable[Streams]]

_HEADER = struct.Struct("!BI")
_PIECE_BYTES = 65_536
_MOST_PIECES = 4_096  # waiting for a reader that does not read; then its stream is closed
_MOST_STREAMS = 512


class _Kind(IntEnum):
    OPEN = 0
    DATA = 1
    CLOSE = 2


class Tunnels:
    """One end. Only the agent's has `accept`, and that leads to its own broker and nowhere else."""

    def __init__(self, send: Callable[[bytes], Awaitable[None]], accept: Opener | None = None) -> None:
        self._send, self._accept = send, accept
        self._streams: dict[int, tuple[asyncio.Queue[bytes], asyncio.Task[None]]] = {}
        self._opened = 0

    def open(self, opener: Opener) -> None:
        self._opened += 1
        self._start(self._opened, opener, announce=True)

    def receive(self, frame: bytes) -> None:
        """Raises ValueError if it is no frame."""
        if len(frame) < _HEADER.size:
            raise ValueError("too short")
        kind, number = _HEADER.unpack_from(frame)
        if _Kind(kind) is _Kind.OPEN:
            if self._accept and number not in self._streams and len(self._streams) < _MOST_STREAMS:
                self._start(number, self._accept, announce=False)
        elif stream := self._streams.get(number):
            inbox, task = stream
            inbox.put_nowait(frame[_HEADER.size :] if kind == _Kind.DATA else b"")
            if inbox.qsize() > _MOST_PIECES:
                task.cancel()

    def close(self) -> None:
        for _, task in self._streams.values():
            task.cancel()

    def _start(self, number: int, opener: Opener, *, announce: bool) -> None:
        inbox: asyncio.Queue[bytes] = asyncio.Queue()
        self._streams[number] = inbox, asyncio.create_task(self._carry(number, opener, inbox, announce))

    async def _carry(self, number: int, opener: Opener, inbox: asyncio.Queue[bytes], announce: bool) -> None:
        try:
            reader, writer = await opener()
            with contextlib.closing(writer):
                if announce:
                    await self._send(_HEADER.pack(_Kind.OPEN, number))
                writing = asyncio.create_task(_write(inbox, writer))
                try:
                    while piece := await reader.read(_PIECE_BYTES):
                        await self._send(_HEADER.pack(_Kind.DATA, number) + piece)
                finally:
                    writing.cancel()
        except OSError:
            pass  # the MQTT client sees its connection end, and says so
        finally:
            del self._streams[number]
            with contextlib.suppress(OSError):
                await self._send(_HEADER.pack(_Kind.CLOSE, number))


async def _write(inbox: asyncio.Queue[bytes], writer: asyncio.StreamWriter) -> None:
    with contextlib.suppress(OSError), contextlib.closing(writer):
        while piece := await inbox.get():
            writer.write(piece)
            await writer.drain()
