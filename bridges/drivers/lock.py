"""The lock that makes a broker's host obey one daemon at a time. The kernel frees it when its holder ends."""

import contextlib
import errno
import fcntl
import hashlib
import os
import socket
import struct
from pathlib import Path

from bridges.address import Address
from bridges.drivers import DriverError

_PEER_CREDENTIALS = struct.Struct("iII")  # pid, uid, gid


def aliases(address: Address) -> set[Address]:
    """The address by name and by IP. Two ways of writing the same address have at least one alias in common."""
    hosts = {address.host}
    with contextlib.suppress(OSError, UnicodeError):
        hosts |= {str(found[4][0]) for found in socket.getaddrinfo(address.host, None, type=socket.SOCK_STREAM)}
    loopback = ("127.0.0.1", "::1", "0.0.0.0", "::")
    return {Address("localhost" if host in loopback else host, address.port) for host in hosts}


class HostLock:
    """Abstract Unix sockets named after the broker's address, and a flock on its `include_dir`.

    The sockets work without any directory. The flock also stops a daemon that uses another listener of the broker.
    """

    def __init__(self, address: Address, include_dir: Path | None) -> None:
        self._address, self._include_dir = address, include_dir
        self._held: contextlib.ExitStack | None = None
        self._holder = 0

    def acquire(self) -> None:
        if self._held is None:
            with contextlib.ExitStack() as stack:
                for alias in sorted(aliases(self._address)):
                    self._bind(stack.enter_context(socket.socket(socket.AF_UNIX)), alias)
                if self._include_dir:
                    self._flock(stack, self._include_dir)
                self._held = stack.pop_all()

    def release(self) -> None:
        if self._held is not None:
            self._held.close()
        self._held = None

    def _bind(self, listener: socket.socket, alias: Address) -> None:
        # A digest, because a socket's name is shorter than a host name may be.
        name = f"\0bridgewright-{hashlib.sha256(str(alias).encode()).hexdigest()[:32]}"
        try:
            listener.bind(name)
        except OSError as error:
            if error.errno != errno.EADDRINUSE:
                raise
            raise _taken(f"pid {self._holder}" if self._find_holder(name) else f"it locks {alias}") from None
        listener.listen(16)

    def _find_holder(self, name: str) -> int:
        """The holder accepts no connection. Once its backlog is full, the pid that it last gave is kept."""
        with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX) as asker:
            asker.setblocking(False)
            asker.connect(name)
            credentials = asker.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _PEER_CREDENTIALS.size)
            self._holder = _PEER_CREDENTIALS.unpack(credentials)[0]
        return self._holder

    @staticmethod
    def _flock(stack: contextlib.ExitStack, directory: Path) -> None:
        # Relays need no directory, so one that cannot be opened or locked is no error.
        with contextlib.suppress(OSError):
            stack.callback(os.close, descriptor := os.open(directory, os.O_RDONLY | os.O_DIRECTORY))
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise _taken(f"it locks {directory}") from None


def _taken(detail: str) -> DriverError:
    return DriverError(f"another daemon or agent has this broker's host ({detail})")
