"""One end of the tunnels, whose streams lead to sockets that the test reads, or does not."""

import asyncio
import socket
import struct

import pytest

from bridges.agent.tunnels import Backlog, Tunnels
from tests.support.rig import eventually

OPEN, DATA, CLOSE = range(3)
PIECE = 65_536


def frame(kind, number, data=b""):
    return struct.pack("!BI", kind, number) + data


class End:
    def __init__(self, backlog):
        self.sent, self.sockets = [], []
        self.tunnels = Tunnels(self._send, backlog, self._accept)

    async def _send(self, data):
        self.sent.append(data)

    async def _accept(self):
        near, far = socket.socketpair()
        self.sockets.append(near)
        return await asyncio.open_unix_connection(sock=far)

    async def open(self, number):
        self.tunnels.receive(frame(OPEN, number))
        await eventually(lambda: len(self.sockets) == number)

    async def feed(self, number, pieces):
        for _ in range(pieces):
            self.tunnels.receive(frame(DATA, number, bytes(PIECE)))
            await asyncio.sleep(0)

    async def read_all(self, number):
        self.tunnels.receive(frame(CLOSE, number))
        with self.sockets[number - 1] as near, near.makefile("rb") as file:
            return await asyncio.to_thread(file.read)


async def test_a_burst_of_small_frames_arrives_whole():
    end, lines = End(backlog := Backlog()), [b"%099d\n" % each for each in range(100_000)]
    await end.open(1)
    for line in lines:
        end.tunnels.receive(frame(DATA, 1, line))
    assert await end.read_all(1) == b"".join(lines)
    assert backlog.size == 0


async def test_a_stream_that_is_not_read_is_closed_at_its_limit_and_the_others_go_on():
    end = End(backlog := Backlog(stream_limit=20 * PIECE))
    await end.open(1)
    await end.open(2)
    await end.feed(2, 10)
    await end.feed(1, 40)
    await eventually(lambda: end.sent == [frame(CLOSE, 1)])
    assert backlog.size <= 10 * PIECE
    assert len(await end.read_all(1)) < 20 * PIECE
    assert len(await end.read_all(2)) == 10 * PIECE


async def test_at_the_limit_for_all_agents_the_fullest_stream_is_closed():
    backlog = Backlog(total_limit=50 * PIECE)
    flooding, modest = End(backlog), End(backlog)
    await flooding.open(1)
    await modest.open(1)
    await flooding.feed(1, 48)
    assert not flooding.sent
    await modest.feed(1, 20)
    await eventually(lambda: flooding.sent == [frame(CLOSE, 1)])
    assert len(await modest.read_all(1)) == 20 * PIECE
    assert len(await flooding.read_all(1)) < 48 * PIECE
    assert backlog.size == 0


async def test_a_huge_frame_is_refused_and_a_lost_connection_frees_its_bytes():
    end = End(backlog := Backlog())
    await end.open(1)
    with pytest.raises(ValueError, match="wrong size"):
        end.tunnels.receive(frame(DATA, 1, bytes(PIECE + 1)))
    await end.feed(1, 20)
    assert backlog.size
    end.tunnels.close()
    assert backlog.size == 0
    await end.read_all(1)
