"""Where the daemon of a fleet file is. That must be found even while the file has mistakes."""

import contextlib
import os
import re
from pathlib import Path
from typing import NamedTuple

from bridges.address import Address
from orchestrator.fleet.document import Document, with_ordinary_spaces
from orchestrator.fleet.load import load_fleet
from orchestrator.fleet.model import Settings
from orchestrator.fleet.text import FleetError, read_text

LISTENING_FILE = "listening"  # in `state_dir`; the file's `listen` may have been edited since the daemon started
TOKEN_FILE = "token"  # in `state_dir`; whoever can read it may make requests of the daemon
_FLEET_KEYS = {"brokers", "agents"}
_OWN_LINE = re.compile(r"""^["']?(?:listen|state_dir)["']?\s*:.*""", re.MULTILINE)


class Whereabouts(NamedTuple):
    listen: Address
    state_dir: Path
    mistakes: FleetError | None = None  # of the fleet file


def whereabouts(path: Path) -> Whereabouts:
    """Raises FleetError only if the file does not tell where the daemon listens, and no daemon has left word."""
    try:
        fleet = load_fleet(path)
    except FleetError as mistakes:
        if not os.path.exists(path):  # noqa: PTH110 (never raises)
            raise  # a wrong path must not lead to some other fleet's daemon
        keys = _readable_keys(path)
        state_dir = path.absolute().parent / keys.get("state_dir", Settings.model_fields["state_dir"].default)
        given = keys.get("listen", str(Settings.model_fields["listen"].default) if keys.keys() & _FLEET_KEYS else "")
        if listen := _recorded(state_dir) or _address(given):
            return Whereabouts(listen, state_dir, mistakes)
        raise
    return Whereabouts(_recorded(fleet.state_dir) or fleet.listen, fleet.state_dir)


def _readable_keys(path: Path) -> dict[str, str]:
    """The top-level keys, with the text of each that has one. If the file is not YAML, single lines may still be."""
    try:
        text = with_ordinary_spaces(read_text(path))
    except FleetError:
        return {}
    if keys := _keys_in(path, text):
        return keys
    found = {"brokers": ""} if re.search(r"^brokers\s*:", text, re.MULTILINE) else {}
    for line in _OWN_LINE.findall(text):
        found |= _keys_in(path, line) or {"listen" if "listen" in line[:8] else "state_dir": ""}
    return found


def _keys_in(path: Path, text: str) -> dict[str, str]:
    with contextlib.suppress(FleetError):
        if isinstance(data := Document(path, text).data, dict):
            return {key: value if isinstance(value, str) else "" for key, value in data.items()}
    return {}


def _recorded(state_dir: Path) -> Address | None:
    try:
        return _address((state_dir / LISTENING_FILE).read_text())
    except (OSError, ValueError):
        return None


def _address(text: str) -> Address | None:
    try:
        return Address.parse(text)
    except ValueError:
        return None
