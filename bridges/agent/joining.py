"""How a broker's host joins a fleet and leaves it: the token that lets it in, and what it tells the daemon."""

import base64
import hashlib
import hmac
import re
import ssl
from typing import Annotated, Literal, NamedTuple

from pydantic import AfterValidator, BaseModel, ConfigDict, Field

from bridges.address import Address
from bridges.agent.requests import Name

JOIN_PATH = "/join"
DAEMON_USER, BRIDGE_USER = "bridgewright-daemon", "bridgewright-bridge"
_TOKEN = re.compile(r"(?P<daemon>[^/]+)/(?P<fingerprint>[\w-]{43})/(?P<invitation>\d{1,12}\.[\w-]{22})", re.ASCII)


class JoinToken(NamedTuple):
    """The fingerprint lets a host trust the daemon, and the invitation lets the daemon trust the host."""

    daemon: Address
    fingerprint: str
    invitation: str

    @classmethod
    def parse(cls, text: str) -> "JoinToken":
        if not (found := _TOKEN.fullmatch(text.strip())):
            raise ValueError("copy the whole of it from the output of `bridgewright setup`")
        return cls(Address.parse(found["daemon"]), found["fingerprint"], found["invitation"])

    def __str__(self) -> str:
        return "/".join(map(str, self))


def fingerprint(certificate: bytes) -> str:
    """Of a certificate in DER form."""
    return _text(hashlib.sha256(certificate).digest())


def invitation(daemon_key: str, until: int) -> str:
    """Its end, signed with the daemon's private key. So the daemon needs no list of those that it gave out."""
    return f"{until}.{_text(hmac.digest(daemon_key.encode(), f'join until {until}'.encode(), 'sha256')[:16])}"


def invitation_fault(shown: str, daemon_key: str, now: float) -> str | None:
    until = re.match(r"[0-9]{1,12}", shown)
    if not until or not hmac.compare_digest(shown.encode(), invitation(daemon_key, int(until[0])).encode()):
        return "is not from this daemon"
    return "has expired" if now > int(until[0]) else None


def password_of(user: str, agent_token: str) -> str:
    """Both ends derive a broker's two passwords, so a second `join` gives the same ones. Neither reveals the other."""
    return hmac.digest(agent_token.encode(), user.encode(), "sha256").hex()


def _text(digest: bytes) -> str:
    return base64.urlsafe_b64encode(digest).decode().rstrip("=")


def _certificates(text: str) -> str:
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(cadata=text)
    except (ssl.SSLError, TypeError):
        raise ValueError("not a certificate in PEM form") from None
    return text


class Member(BaseModel):
    """A broker, as its host describes it."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    name: Name
    datacenter: Annotated[str, Field(pattern=r"^\S([^\p{C}]{0,61}\S)?$")]
    address: Annotated[str, AfterValidator(lambda text: str(Address.parse(text)))]
    inbound: bool = True
    has_accounts: bool  # if not, it lets anybody in
    ca: Annotated[str, Field(min_length=1), AfterValidator(_certificates)] | None = None  # with one, it speaks TLS


class JoinRequest(BaseModel):
    """The steps come in this order. The host changes its broker between `ask` and `join`."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    step: Literal["ask", "join", "confirm", "leave"]
    member: Member
    agent_token: Annotated[str, Field(pattern=r"^[0-9a-f]{64}$", repr=False)]
    invitation: str = Field("", repr=False)  # needed to join, and to change what the daemon has on record
    private_network: bool = False  # the operator says so of the network between this broker and other data centers


class JoinAnswer(BaseModel):
    # The lines that the broker's acl_file needs. They can name no user of the operator's.
    acl: tuple[Annotated[str, Field(pattern=rf"^(user ({DAEMON_USER}|{BRIDGE_USER})|topic [^\r\n]+)$")], ...] = ()
    recorded: Member | None = None  # what the daemon has on record now
    is_served: bool = False  # it is on record as described, and the daemon is connected to it
    has_plugin: bool = False  # the daemon hears from it
    notes: tuple[str, ...] = ()
