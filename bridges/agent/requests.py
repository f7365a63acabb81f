"""What the daemon may ask of an agent: values that the agent checks and makes into config itself."""

import re
from typing import Annotated, Any, Generic, NamedTuple, TypeVar

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationError

from bridges.access import Access
from bridges.address import Address
from bridges.connection import BROKER_NAME, NAME, Connection, Protocol
from bridges.drivers import Review
from bridges.limits import LARGEST_PACKET
from bridges.mosquitto.handwritten.summary import Handwritten
from bridges.mosquitto.relay_record import RelayRecord
from bridges.mosquitto.syntax import can_fill_line
from bridges.topics.filters import fault, stays_local

# An agent and a daemon work together only if they have the same version. Raise it with any change to what they send.
# It is in the path, so that a daemon from before that refuses a newer agent too.
PROTOCOL = 4
PATH = "/agent/{name}/{protocol}"
SESSION_HEADER = "Bridgewright-Session"
MAX_MESSAGE_BYTES = 16 * 2**20
HEARTBEAT_SECONDS = 5  # of silence, after which an end pings the other
HEARTBEAT_HEADER = "Bridgewright-Heartbeat"  # the daemon's, for an agent that is to wait longer
Name = Annotated[str, Field(pattern=f"^{BROKER_NAME}$")]
_T = TypeVar("_T")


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


class Request(_Message, Generic[_T]):
    """The agent picks a new session for each connection, and numbers must rise within it. So a replay is refused."""

    session: str
    number: int
    operation: str
    arguments: _T
    access: dict[Name, Annotated[Access, AfterValidator(_access)]] = {}


class Reply(_Message, Generic[_T]):
    number: int  # 0 if the request was refused, and then the daemon ends the connection
    result: _T
    error: str | None = None


class Operation(NamedTuple):
    """The types of a call's arguments and result. Each end checks what it gets against them."""

    arguments: Any = tuple[()]
    result: Any = None
    takes_turns: bool = True  # otherwise it changes nothing, and need not wait for those before it


_Address = Annotated[Address, AfterValidator(_address)]
_Connection = Annotated[Connection, AfterValidator(_connection)]
# By the name of the method of `Driver`.
OPERATIONS = {
    "lock": Operation(result=bool),
    "unlock": Operation(),
    "running": Operation(result=bool | None, takes_turns=False),
    "installed": Operation(result=list[_Connection]),
    "review": Operation(result=Review),
    "handwritten": Operation(result=Handwritten),
    "check": Operation(tuple[list[_Connection]]),
    "write_bridges": Operation(tuple[list[_Connection], list[str]]),
    "reload": Operation(),
    "restart": Operation(),
    "check_relays": Operation(takes_turns=False),
    "try_relay": Operation(tuple[Protocol], takes_turns=False),
    "start_relay": Operation(tuple[_Connection]),
    "stop_relay": Operation(tuple[_Connection, bool]),
    "stop_unknown_relay": Operation(tuple[str], bool),
    "relay_record": Operation(tuple[Annotated[str, Field(min_length=1)]], RelayRecord, takes_turns=False),
    "follow_output": Operation(result=bool),
    "print_subscriptions": Operation(),
    "new_output": Operation(result=bytes),
    "round_trip": Operation(tuple[_Address], Annotated[float, Field(ge=0, lt=1e6)], takes_turns=False),
    "try_login": Operation(tuple[Name, _Address], takes_turns=False),
}


def read_request(text: str) -> Request[Any]:
    """Raises ValueError unless it is one of the operations, with the arguments that it takes."""
    if not (operation := OPERATIONS.get(Request.model_validate_json(text).operation)):
        raise ValueError("for an unknown operation")
    return Request[operation.arguments].model_validate_json(text)  # type: ignore[name-defined]


def read_result(operation: str, text: str) -> Any:
    """Of a reply that has no error. Raises ValueError unless it is of the operation's type."""
    expected = OPERATIONS[operation].result
    return Reply[expected].model_validate_json(text).result  # type: ignore[valid-type]


def fault_in(error: ValidationError) -> str:
    """Describes the first fault. The input is left out, because it may hold a secret."""
    first = error.errors(include_input=False)[0]
    return f"{'.'.join(repr(part)[:40] for part in first['loc']) or 'the message'}: {first['msg'][:200]}"
