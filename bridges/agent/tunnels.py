"""The daemon's MQTT connections to a broker, carried over its agent's WebSocket as numbered streams."""

import asyncio
import contextlib
import logging
import struct
from collections.abc import Awaitable, Callable
from enum import IntEnum

Streams = tuple[asyncio.StreamReader, asyncio.StreamWriter]
Opener = Callable[[], Awaitable[Streams]]

log = logging.getLogger(__name__)
_HEADER = struct.Struct("!BI")
_PIECE_BYTES = 65_536
_MOST_STREAMS = 512
_REFUSAL_BYTES = 200


def cut_off(transport: asyncio.WriteTransport) -> None:
    """Ends a connection at once. Python 3.11.2 raises for a TLS one that has ended already, and was closed twice."""
    with contextlib.suppress(AttributeError):
        transport.abort()


class _Kind(IntEnum):
    OPEN = 0
    DATA = 1
    CLOSE = 2  # with the cause, if the stream could not be opened


class Backlog:
    """The bytes that wait for their readers, in all the streams that share this object.

    Over a limit, the fullest stream is closed, and its MQTT client connects again. The default for one stream holds
    some 500,000 log lines.
    """

    def __init__(self, stream_limit: int = 64 * 2**20, total_limit: int = 256 * 2**20) -> None:
        self._stream_limit, self._total_limit = stream_limit, total_limit
        self._waiting: dict[_Stream, bytearray] = {}
        self.size = 0

    def add(self, stream: "_Stream", data: bytes) -> None:
        waiting = self._waiting.setdefault(stream, bytearray())
        waiting += data
        self.size += len(data)
        if len(waiting) > self._stream_limit or self.size > self._total_limit:
            fullest = max(self._waiting, key=lambda number: len(self._waiting[number]))
            log.warning("A tunnel was closed, because %d bytes in it were not read.", len(self._waiting[fullest]))
            self.discard(fullest)
            fullest.abort()

    def take(self, stream: "_Stream") -> bytearray:
        waiting = self._waiting.get(stream, bytearray())
        piece = waiting[:_PIECE_BYTES]
        del waiting[:_PIECE_BYTES]
        self.size -= len(piece)
        return piece

    def discard(self, stream: "_Stream") -> None:
        self.size -= len(self._waiting.pop(stream, b""))


class _Stream:
    def __init__(self) -> None:
        self.writer: asyncio.StreamWriter | None = None  # once it is open
        self.ended = False  # no more data is accepted
        self.changed = asyncio.Event()

    def abort(self) -> None:
        self.ended = True
        self.changed.set()
        if self.writer:
            self.writer.transport.abort()


class Tunnels:
    """One end. Only the agent's end has `accept`, which connects to its own broker and to nothing else."""

    def __init__(
        self, send: Callable[[bytes], Awaitable[None]], backlog: Backlog, accept: Opener | None = None
    ) -> None:
        self._send, self._backlog, self._accept = send, backlog, accept
        self._streams: dict[int, tuple[_Stream, asyncio.Task[None]]] = {}
        self._opened = 0
        self.refusal: str | None = None  # why the far end could not open the last stream, until one carries data

    def open(self, opener: Opener) -> None:
        self._opened += 1
        self._start(self._opened, opener, announce=True)

    def receive(self, frame: bytes) -> None:
        """Raises ValueError if it is not a frame."""
        if not 0 <= len(frame) - _HEADER.size <= _PIECE_BYTES:
            raise ValueError("a tunnel frame of the wrong size")
        kind, number = _HEADER.unpack_from(frame)
        if _Kind(kind) is _Kind.OPEN:
            if self._accept and number not in self._streams and len(self._streams) < _MOST_STREAMS:
                self._start(number, self._accept, announce=False)
        elif number in self._streams and not (stream := self._streams[number][0]).ended:
            stream.changed.set()
            if kind == _Kind.DATA:
                self.refusal = None
                self._backlog.add(stream, frame[_HEADER.size :])
            else:
                why = frame[_HEADER.size :][:_REFUSAL_BYTES].decode(errors="replace")
                self.refusal = "".join(filter(str.isprintable, why)) or None
                stream.ended = True

    def close(self) -> None:
        for stream, task in self._streams.values():
            self._backlog.discard(stream)
            stream.abort()
            task.cancel()

    def _start(self, number: int, opener: Opener, *, announce: bool) -> None:
        stream = _Stream()
        self._streams[number] = stream, asyncio.create_task(self._carry(number, opener, stream, announce))

    async def _carry(self, number: int, opener: Opener, stream: _Stream, announce: bool) -> None:
        refusal = ""
        try:
            reader, stream.writer = await opener()
            if announce:
                await self._send(_HEADER.pack(_Kind.OPEN, number))
            writing = asyncio.create_task(self._write(stream, stream.writer))
            try:
                while piece := await reader.read(_PIECE_BYTES):
                    await self._send(_HEADER.pack(_Kind.DATA, number) + piece)
            finally:
                writing.cancel()
        except OSError as error:
            # The MQTT client sees only that its connection ends, which would pass for the broker's doing.
            refusal = "" if stream.writer else str(error)
        finally:
            del self._streams[number]
            self._backlog.discard(stream)
            stream.abort()
            with contextlib.suppress(OSError):
                await self._send(_HEADER.pack(_Kind.CLOSE, number) + refusal.encode()[:_REFUSAL_BYTES])

    async def _write(self, stream: _Stream, writer: asyncio.StreamWriter) -> None:
        with contextlib.suppress(OSError), contextlib.closing(writer):
            while (piece := self._backlog.take(stream)) or not stream.ended:
                if piece:
                    writer.write(piece)
                    await writer.drain()
                else:
                    stream.changed.clear()
                    await stream.changed.wait()
