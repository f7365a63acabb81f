"""Which `Host` headers the listener answers.

A web page can point a name of its own at this machine, and then have the browser read our pages (DNS rebinding). Its
requests still carry that name. So we answer only to names that no stranger can register, and to the operator's own.
"""

import contextlib
import ipaddress
from collections.abc import Collection

from bridges.address import Address

# Prometheus and health checks reach a listener on the network by whatever name their discovery gives them.
_MONITORING = ("/metrics", "/healthz", "/readyz")
_LOCAL_SUFFIXES = (".localhost", ".local", ".internal", ".svc")


def is_answered(host: str, path: str, listen: Address, own_names: Collection[str]) -> bool:
    """`host` is the header without its port."""
    name = host.lower().removesuffix(".")
    if "." not in name or name.endswith(_LOCAL_SUFFIXES) or _is_numeric(name):
        return True
    if name in {own.lower().removesuffix(".") for own in (listen.host, *own_names)}:
        return True
    return path in _MONITORING and not _is_loopback(listen.host)


def _is_numeric(name: str) -> bool:
    with contextlib.suppress(ValueError):
        return bool(ipaddress.ip_address(name.strip("[]")))
    return False


def _is_loopback(name: str) -> bool:
    return name == "localhost" or (_is_numeric(name) and ipaddress.ip_address(name).is_loopback)
