"""Reading the secrets that a fleet file points to. No message here holds one."""

import os
import re
import ssl
from collections.abc import Mapping
from pathlib import Path

from bridges.access import Access, use_certificate
from bridges.mosquitto.syntax import can_fill_line
from orchestrator.fleet.document import Document, Place
from orchestrator.fleet.model import Agents, Broker, Credentials
from orchestrator.fleet.security import Account, Secret, Security
from orchestrator.fleet.text import FleetError, Mistake, read_text

MIN_TOKEN_LENGTH = 20


class SecretError(Exception):
    def __init__(self, place: Place, text: str) -> None:
        super().__init__(text)
        self.place = place


def read_all(document: Document, brokers: Mapping[str, Broker], mistakes: list[Mistake]) -> dict[str, Credentials]:
    found: dict[str, Credentials] = {}
    known: dict[Account, Access] = {}
    for name, broker in brokers.items():
        try:
            found[name] = read_credentials(broker, known)
        except SecretError as error:
            inherited = error.place[0] == "security" and "security" not in document.data["brokers"][name]
            mistakes.append(document.mistake(error.place if inherited else ("brokers", name, *error.place), str(error)))
    holders: dict[str, str] = {}
    for name, credentials in found.items():
        if credentials.token and (other := holders.setdefault(credentials.token, name)) != name:
            text = f"is also that of {other}; give each agent its own"
            mistakes.append(document.mistake(("brokers", name, "apply", "token"), text))
    return found


def read_credentials(broker: Broker, known: dict[Account, Access]) -> Credentials:
    """`known` saves reading the files of an account again for each broker."""
    security = broker.security or Security()
    for account, place in ((security, ("security",)), (security.of_bridges, ("security", "bridges"))):
        if account not in known:
            known[account] = _access(account, place)
    token = _secret(broker.apply.token, ("apply", "token")) if broker.apply and broker.apply.token else None
    if token and not re.fullmatch(f"[!-~]{{{MIN_TOKEN_LENGTH},}}", token):
        text = (
            f"must be {MIN_TOKEN_LENGTH} ASCII characters or more, without spaces; make one with `openssl rand -hex 32`"
        )
        raise SecretError(("apply", "token"), text)
    return Credentials(known[security], token, known[security.of_bridges] if security.bridges else None)


def read_certificate(agents: Agents) -> tuple[str, str]:
    cert, key = _file(agents.cert, ("agents", "cert")), _file(agents.key, ("agents", "key"))
    try:
        use_certificate(ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), cert, key)
    except ssl.SSLError:
        raise SecretError(
            ("agents",), "cert and key must be a certificate and its unencrypted key, in PEM form"
        ) from None
    return cert, key


def _access(account: Account, place: Place) -> Access:
    password = _secret(account.password, (*place, "password")) if account.password else None
    paths = dict(account.tls) if account.tls else {}
    pems = {part: _file(path, (*place, "tls", part)) for part, path in paths.items() if path}
    access = Access(account.username, password, **pems)
    try:
        access.tls_context()
    except (ssl.SSLError, ValueError, TypeError):
        text = "ca and cert must be certificates, and key the unencrypted key of cert, all in PEM form"
        raise SecretError((*place, "tls"), text) from None
    return access


def _secret(secret: Secret, place: Place) -> str:
    value = _file(secret.file, place) if secret.file else os.environ.get(secret.env or "")
    if value is None:
        raise SecretError(place, f"the environment has no {secret.env}; set it")
    if not can_fill_line(value := value.rstrip("\n")):
        raise SecretError(place, "must be one line of text, with no space at either end")
    return value


def _file(path: Path, place: Place) -> str:
    try:
        text = read_text(path)
    except FleetError as error:
        raise SecretError(place, f"{path} {error.mistakes[0].text}") from None
    if not text.strip():
        raise SecretError(place, f"{path} is empty; fill it")
    return text
