"""Where a broker listens."""

import ipaddress
import re
from typing import NamedTuple

_ADDRESS = re.compile(r"(?:\[(?P<ipv6>[0-9A-Fa-f:.]+)\]|(?P<name>[\w.-]+))(?::(?P<port>\d{1,5}))?", re.ASCII)


class Address(NamedTuple):
    host: str
    port: int

    @classmethod
    def parse(cls, text: str, default_port: int | None = None) -> "Address":
        found = _ADDRESS.fullmatch(text)
        port = int(found["port"] or default_port or 0) if found else 0
        if not found or not 0 < port < 65536 or (found["name"] or "").isdigit():
            raise ValueError("write host:port, as in mqtt.example.org:1883 or [::1]:1883")
        host = (found["name"] or str(ipaddress.IPv6Address(found["ipv6"]))).lower()
        if not all(0 < len(label) < 64 for label in host.removesuffix(".").split(".")):
            raise ValueError("each part of a host name has 1 to 63 characters")
        return cls(host, port)

    @property
    def needs_lookup(self) -> bool:
        """Whether dialling it may have to wait for a name server."""
        return self.host != "localhost" and not re.fullmatch(r"[\d.]+|.*:.*", self.host)

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"
