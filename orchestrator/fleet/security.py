"""The keys that say how to log in to a broker. They point to secrets, and hold none."""

from typing import Any, Self

from pydantic import model_validator

from bridges.mosquitto.syntax import can_fill_line
from orchestrator.fleet.values import FleetPath, Section


class Secret(Section):
    file: FleetPath | None = None
    """A file that holds it."""
    env: str | None = None
    """An environment variable that holds it, in place of `file`."""

    @model_validator(mode="before")
    @classmethod
    def _is_a_reference(cls, value: Any) -> Any:
        if not isinstance(value, dict) or sum(value.get(key) is not None for key in ("file", "env")) != 1:
            raise ValueError("keep the secret out of this file; write {file: PATH} or {env: NAME}")
        return value


class Tls(Section):
    ca: FleetPath
    """The CA that signed the broker's certificate, in PEM form."""
    cert: FleetPath | None = None
    """A client certificate, for mutual TLS."""
    key: FleetPath | None = None
    """Its unencrypted key."""

    @model_validator(mode="after")
    def _has_both_or_neither(self) -> Self:
        if (self.cert is None) != (self.key is None):
            raise ValueError("give both cert and key, or neither")
        return self


class Account(Section):
    """What a client presents to a broker."""

    username: str | None = None
    """The MQTT user name."""
    password: Secret | None = None
    """As {file: PATH} or {env: NAME}."""
    tls: Tls | None = None
    """Turns on TLS, always with verification."""

    @model_validator(mode="after")
    def _can_log_in(self) -> Self:
        if (self.password and not self.username) or (self.username is not None and not can_fill_line(self.username)):
            raise ValueError("give a username, on one line and with no space at either end")
        return self


class Security(Account):
    bridges: Account | None = None
    """An account for the bridges, with the same three keys. Without `tls` it takes `tls.ca` above."""

    @property
    def of_bridges(self) -> Account:
        """They trust the daemon's CA unless they name one, but never get its client certificate."""
        if self.bridges and not self.bridges.tls and self.tls:
            return self.bridges.model_copy(update={"tls": Tls.model_construct(ca=self.tls.ca)})
        return self.bridges or self
