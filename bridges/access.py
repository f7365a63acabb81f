"""What it takes to connect to a broker. No repr, message or name made here reveals a secret."""

import contextlib
import hashlib
import json
import os
import socket
import ssl
from collections.abc import Callable, Iterator
from dataclasses import astuple, dataclass, field
from functools import cached_property, lru_cache
from typing import NamedTuple

from bridges.address import Address


@dataclass(frozen=True)
class Access:
    """With a `ca` the connection uses TLS, and the broker's certificate must name its address. All are PEM text."""

    username: str | None = None
    password: str | None = field(default=None, repr=False)
    ca: str | None = field(default=None, repr=False)
    cert: str | None = field(default=None, repr=False)
    key: str | None = field(default=None, repr=False)

    @cached_property
    def fingerprint(self) -> str:
        """Changes with any part. It ends up in names that clients can see, so it is slow to guess a password from."""
        if self == Access():
            return ""
        return hashlib.scrypt(json.dumps(astuple(self)).encode(), salt=b"bridgewright", n=2**13, r=8, p=1).hex()[:8]

    def tls_context(self) -> ssl.SSLContext | None:
        """Raises ssl.SSLError if a part is not what it should be."""
        return _context(self.ca, self.cert, self.key) if self.ca else None


@lru_cache(maxsize=1024)
def _context(ca: str, cert: str | None, key: str | None) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.load_verify_locations(cadata=ca)
    if cert and key:
        use_certificate(context, cert, key)
    return context


def use_certificate(context: ssl.SSLContext, cert: str, key: str) -> None:
    with _as_file(f"{cert}\n{key}") as path:
        context.load_cert_chain(path, password="")  # an encrypted key fails, rather than prompts


@contextlib.contextmanager
def _as_file(text: str) -> Iterator[str]:
    """OpenSSL takes a key only from a path. This one is on no disk."""
    with os.fdopen(os.memfd_create("pem"), "w") as file:
        file.write(text)
        file.flush()
        yield f"/proc/self/fd/{file.fileno()}"


class Endpoint(NamedTuple):
    address: Address
    access: Access = Access()
    dial: Callable[[], socket.socket] | None = None  # gives a socket that leads there, where TCP does not
