"""The logins that one broker has lately refused, by its log."""

import math
import re

from bridges.connection import NAME

_LATELY_SECONDS = 40  # a bridge redials sooner
_MOST_NAMES = 1_000  # anybody can try any client id
_REFUSAL = re.compile(r"Client (\S+)(?: \[\S+\])? disconnected[,:] not authorised\.")


class RefusedLogins:
    def __init__(self) -> None:
        self._at: dict[str, float] = {}  # by connection
        self._nameless_at = -math.inf

    def on_notice(self, line: bytes, now: float) -> None:
        """For a line without its timestamp. 2.0.11 does not log the id of a client that it refuses."""
        if not (found := _REFUSAL.fullmatch(line.decode(errors="replace"))):
            return
        if found[1] == "<unknown>":
            self._nameless_at = now
        elif name := NAME.match(found[1]):
            self._at = {other: moment for other, moment in self._at.items() if now < moment + _LATELY_SECONDS}
            if name[0] in self._at or len(self._at) < _MOST_NAMES:
                self._at[name[0]] = now

    def on_login(self, connection: str) -> None:
        self._at.pop(connection, None)

    def names(self, connection: str, now: float) -> bool:
        return now < self._at.get(connection, -math.inf) + _LATELY_SECONDS

    def has_nameless(self, now: float) -> bool:
        return now < self._nameless_at + _LATELY_SECONDS
