"""How a bridge gets its credentials: as lines in its block, and files beside its config."""

from collections.abc import Mapping
from pathlib import PurePath
from typing import NamedTuple

from bridges.access import Access

PEM_FILES = "bridgewright-*.pem"


class Login(NamedTuple):
    """Each field is a directive."""

    remote_username: str | None = None
    remote_password: str | None = None
    bridge_cafile: str | None = None
    bridge_certfile: str | None = None
    bridge_keyfile: str | None = None

    def __repr__(self) -> str:
        return f"Login({self.remote_username!r}, ...)"


def pem_names(broker: str) -> dict[str, str]:
    return {part: PEM_FILES.replace("*", f"{broker}.{part}") for part in ("ca", "cert", "key")}


def logins_in(directory: PurePath, access: Mapping[str, Access]) -> tuple[dict[str, Login], dict[str, str]]:
    """The login for each broker, and the files, by name, that the directory must hold for them."""
    logins = {}
    files: dict[str, str] = {}
    for broker, other in access.items():
        parts = {"ca": other.ca, "cert": other.cert, "key": other.key}
        names = pem_names(broker)
        files |= {names[part]: text for part, text in parts.items() if text}
        paths = (str(directory / names[part]) if text else None for part, text in parts.items())
        logins[broker] = Login(other.username, other.password, *paths)
    return logins, files
