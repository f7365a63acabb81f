"""What the daemon may ask of an agent: values that the agent checks and makes into config itself."""

import re
from typing import Annotated, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    SerializerFunctionWrapHandler,
    TypeAdapter,
    ValidationError,
    WrapSerializer,
    model_validator,
)

from bridges.access import Access
from bridges.address import Address
from bridges.connection import BROKER_NAME, NAME, NO_LIMITS, Connection, Protocol
from bridges.drivers import Review
from bridges.limits import LARGEST_PACKET
from bridges.mosquitto.handwritten.summary import Handwritten
from bridges.mosquitto.relay_record import RelayRecord
from bridges.mosquitto.syntax import can_fill_line
from bridges.topics.filters import fault, stays_local

PATH = "/agent/{name}"
SESSION_HEADER = "Bridgewright-Session"
# An agent of release 0.1 sends no such header, and refuses any operation or field that it does not know.
PROTOCOL_HEADER, PROTOCOL = "Bridgewright-Protocol", "3"
MAX_MESSAGE_BYTES = 16 * 2**20
HEARTBEAT_SECONDS = 5

Operation = Literal[
    "running",
    "installed",
    "handwritten",
    "check",
    "write_bridges",
    "reload",
    "restart",
    "start_relay",
    "stop_relay",
    "follow_output",
    "print_subscriptions",
    "new_output",
    "round_trip",
    # From protocol 2 on:
    "lock",
    "unlock",
    "stop_unknown_relay",
    "try_login",
    "check_relays",
    "try_relay",
    # From protocol 3 on:
    "shelve_relay",
    "review",
    "relay_record",
]
RELAY_RECORD = TypeAdapter(RelayRecord)  # which a reply holds as its output
Name = Annotated[str, Field(pattern=f"^{BROKER_NAME}$")]


def _address(address: Address) -> Address:
    if Address.parse(str(address)) != address:
        raise ValueError("not an address")
    return address


def _connection(connection: Connection) -> Connection:
    _address(connection.peer_address)
    if not all(re.fullmatch(BROKER_NAME, end) for end in connection.ends) or connection.owner == connection.peer:
        raise ValueError("not two brokers' names")
    if any(
        fault(topic_filter) or stays_local(topic_filter) for topic_filter in (*connection.filters, *connection.stranded)
    ):
        raise ValueError("a filter that may not be bridged")
    qos, *others = connection.tuning
    if qos not in (0, 1, 2) or not all(0 < other < 2**31 for other in others) or connection.generation not in range(6):
        raise ValueError("tuning out of range")
    if not re.fullmatch(r"[0-9a-f]{0,16}", connection.credentials):
        raise ValueError("not a fingerprint")
    if not all(0 <= limits.packet <= LARGEST_PACKET and limits.qos in (0, 1, 2) for limits in connection.limits):
        raise ValueError("limits out of range")
    if not NAME.fullmatch(connection.name):
        raise ValueError("not a connection's name")
    return connection


def _as_sent(connection: Connection, serialize: SerializerFunctionWrapHandler) -> dict[str, object]:
    """Before protocol 3, either side refuses the newer fields. So they are left out where they say nothing."""
    newer = {"stranded": connection.stranded, "suffix": connection.suffix, "limits": connection.limits != NO_LIMITS}
    return {key: value for key, value in serialize(connection).items() if newer.get(key, True)}


_Connection = Annotated[Connection, AfterValidator(_connection), WrapSerializer(_as_sent)]


def _access(access: Access) -> Access:
    if not all(secret is None or can_fill_line(secret) for secret in (access.username, access.password)):
        raise ValueError("a user name or password that is not one line")
    try:
        access.tls_context()
    except OSError:
        raise ValueError("not a certificate and its key") from None
    if (access.cert or access.key) and not (access.ca and access.cert and access.key):
        raise ValueError("only part of a certificate, its key and a CA")
    return access


class _Message(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, ser_json_bytes="base64", val_json_bytes="base64")


class Request(_Message):
    """The agent picks a new session for each connection, and numbers must rise within it. So a replay is refused."""

    session: str
    number: int
    operation: Operation
    connections: tuple[_Connection, ...] = ()
    on_demand: tuple[str, ...] = ()
    access: dict[Name, Annotated[Access, AfterValidator(_access)]] = {}
    peer: tuple[Name, Annotated[Address, AfterValidator(_address)]] | None = None
    relay: str | None = None  # a connection's name; from protocol 2 on
    protocol: Protocol = Protocol.V5_DURABLE  # of the relay to try; likewise

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        if self.operation in ("start_relay", "stop_relay", "shelve_relay") and len(self.connections) != 1:
            raise ValueError("a relay has one connection")
        if self.operation in ("stop_unknown_relay", "relay_record") and not self.relay:
            raise ValueError("no relay is named")
        if self.operation in ("round_trip", "try_login") and not self.peer:
            raise ValueError("no peer is named")
        return self


class Reply(_Message):
    number: int
    error: str | None = None
    flag: bool | None = None
    connections: tuple[_Connection, ...] = ()
    handwritten: Handwritten = Handwritten()
    review: Review = Review()  # from protocol 3 on
    output: bytes = b""
    milliseconds: Annotated[float, Field(ge=0, lt=1e6)] = 0


def fault_in(error: ValidationError) -> str:
    """Describes the first fault. The input is left out, because it may hold a secret."""
    first = error.errors(include_input=False)[0]
    return f"{'.'.join(repr(part)[:40] for part in first['loc']) or 'the message'}: {first['msg'][:200]}"
