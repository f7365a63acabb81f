"""Collectors greet each other through their broker, and so find out who else is there."""

import secrets
import time

from bridges.topics.filters import OWN_ROOT

HELLO = f"{OWN_ROOT}/hello"
_ALREADY_HERE = "already-here"


class Presence:
    """Shared by the collectors of one daemon, or of one command that only looks."""

    def __init__(self, *, changes_things: bool) -> None:
        self._role = "daemon" if changes_things else "onlooker"
        # The earlier start sorts first.
        self._run = f"{time.time_ns():020}{secrets.token_hex(4)}"
        self.twins: set[tuple[str, str]] = set()  # entries of the fleet file that lead to one broker
        self.rivals: set[str] = set()  # brokers on which another daemon is at work
        self.established = False

    def greeting(self, broker: str) -> bytes:
        return f"{self._role} {self._run} {broker}".encode()

    def hear(self, broker: str, payload: bytes) -> bytes | None:
        """Returns the answer, if one is due."""
        role, run, name = [*payload.decode(errors="replace").split(" ", 2), "", ""][:3]
        if run == self._run and role == _ALREADY_HERE:
            self.rivals.add(broker)
        elif run == self._run and name != broker:
            self.twins.add((min(name, broker), max(name, broker)))
        elif run != self._run and role == self._role == "daemon" and (self.established or self._run < run):
            return f"{_ALREADY_HERE} {run[:64]}".encode()
        return None
