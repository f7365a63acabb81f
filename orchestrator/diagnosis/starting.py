"""What would keep this user from starting the daemon on this host."""

import os
import socket
from collections.abc import Iterator
from pathlib import Path

from bridges.address import Address
from orchestrator.diagnosis.checks import Finding
from orchestrator.fleet.load import load_fleet
from orchestrator.fleet.text import FleetError


def start_findings(path: Path, *, is_running: bool) -> Iterator[Finding]:
    """`is_running` says that a daemon answers already, and so holds the addresses."""
    fleet = load_fleet(path)
    try:
        load_fleet(path, to_apply=True)
    except FleetError as error:
        yield from (Finding("fleet file", "failed", str(mistake)) for mistake in error.mistakes)
    nearest = next(file for file in (fleet.state_dir, *fleet.state_dir.parents) if os.path.exists(file))  # noqa: PTH110 (never raises)
    if nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK):
        yield Finding("state_dir", "ok", str(fleet.state_dir))
    else:
        yield Finding("state_dir", "failed", f"this user cannot write to {nearest}; grant that, or name another")
    addresses = {"listen": fleet.listen} | ({"agents": fleet.agents.listen} if fleet.agents else {})
    for key, address in () if is_running else addresses.items():
        yield _listening(key, address)


def _listening(key: str, address: Address) -> Finding:
    try:
        family = socket.getaddrinfo(*address, type=socket.SOCK_STREAM)[0][0]
        socket.create_server(address, family=family).close()
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
        return Finding(key, "failed", f"nothing can listen at {address}: {cause}; free it, or name another address")
    return Finding(key, "ok", str(address))
