"""A long line before a port: a delay each way, and perhaps a rate. It moves large chunks, so it costs next to nothing.

python -m benchmarks.line PORT TO_PORT SECONDS_EACH_WAY [BYTES_A_SECOND]
"""

import contextlib
import math
import queue
import socket
import sys
import threading
import time

from orchestrator.lab.sandbox import LOOPBACK

_GATHER_SECONDS = 0.001  # Mosquitto writes each packet by itself, and would otherwise wake us for each
_SLOW_BUFFER_BYTES = 65_536


def _take(source: socket.socket, under_way: queue.SimpleQueue[tuple[float, bytes]], delay: float, rate: float) -> None:
    free_at = 0.0
    with contextlib.suppress(OSError):
        while data := source.recv(int(min(1 << 22, rate / 100))):
            now = time.monotonic()
            free_at = max(free_at, now - _GATHER_SECONDS) + len(data) / rate
            under_way.put((max(now, free_at) + delay, data))
            time.sleep(max(_GATHER_SECONDS if rate == math.inf else 0, free_at - now))
    under_way.put((time.monotonic() + delay, b""))


def _carry(source: socket.socket, target: socket.socket, delay: float, rate: float) -> None:
    under_way: queue.SimpleQueue[tuple[float, bytes]] = queue.SimpleQueue()
    threading.Thread(target=_take, args=(source, under_way, delay, rate), daemon=True).start()
    with contextlib.suppress(OSError):
        for due, data in iter(under_way.get, None):
            time.sleep(max(0, due - time.monotonic()))
            if not data:
                break
            target.sendall(data)
    with contextlib.suppress(OSError):
        target.shutdown(socket.SHUT_RDWR)


def _socket(rate: float) -> socket.socket:
    end = socket.socket()
    end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    if rate < math.inf:  # or the kernel would hold minutes of a slow line for us
        end.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _SLOW_BUFFER_BYTES)
        end.setsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG, 1_448)  # a sender sizes its buffer by this
    return end


def serve(port: int, to_port: int, delay: float, rate: float = math.inf) -> None:
    listener = _socket(rate)
    listener.bind((LOOPBACK, port))
    listener.listen()
    while True:
        near, far = listener.accept()[0], _socket(rate)
        if far.connect_ex((LOOPBACK, to_port)):
            near.close()
            continue
        for ends in ((near, far), (far, near)):
            threading.Thread(target=_carry, args=(*ends, delay, rate), daemon=True).start()


if __name__ == "__main__":
    serve(int(sys.argv[1]), int(sys.argv[2]), *map(float, sys.argv[3:]))
