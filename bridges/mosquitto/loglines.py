"""What Mosquitto's log lines say about sessions and subscriptions.

Mosquitto quotes nothing, so a client id, a user name or a filter can imitate the text around it. An event therefore
lists every way to read its line. The subscription table, which knows the sessions, chooses among them.
"""

import re
from dataclasses import dataclass

from bridges.topics.filters import fault

LOG_ROOT = "$SYS/broker/log/"
MAX_LINE_BYTES = 999  # Mosquitto cuts a longer line without a mark
# Mosquitto's own words take less than half of a line, so only an id of this length can push them off its end.
LONG_ID_BYTES = 500
_NO_ID = "<unknown>"  # logged for a connection that ends before it has given an id


@dataclass(frozen=True)
class Subscribed:
    readings: tuple[tuple[str, str], ...]  # client id, filter
    cut: bool = False  # the line was cut, so each filter is widened to its last whole level


@dataclass(frozen=True)
class Unsubscribed:
    readings: tuple[tuple[str, str], ...]
    cut: bool = False


@dataclass(frozen=True)
class Connected:
    client: str
    address: str
    clean: bool
    mqtt5: bool


@dataclass(frozen=True)
class Disconnected:
    """2.1 logs `id [address]` and 2.0 only the id, which may itself end like that.

    So a line with an address has two clients: the id if 2.1 wrote it, and then the id if 2.0 did.
    """

    clients: tuple[str, ...]
    address: str | None
    refused: bool  # may be about a failed login that gave the id of a connected client
    timed_out: bool = False
    oversize: bool = False  # it sent a packet over the broker's max_packet_size


@dataclass(frozen=True)
class Ambiguous:
    """A client connected or disconnected, and the line does not show which client it was."""

    clients: tuple[str, ...]
    long_id_start: bytes | None = None  # the line was cut, so it may also be any client whose id starts like this


@dataclass(frozen=True)
class TakenOver:
    client: str


@dataclass(frozen=True)
class Expired:
    client: str


@dataclass(frozen=True)
class Reloaded:
    pass


@dataclass(frozen=True)
class Lookup:
    """A DNS lookup of a bridge's address. Only builds with asynchronous DNS, such as Debian's, log it."""

    bridge: str
    over: bool


Event = Lookup | Reloaded | Subscribed | Unsubscribed | Connected | Disconnected | Ambiguous | TakenOver | Expired

_CONNECTED = re.compile(r"New (?:client|bridge) connected from (.+?:\d+) as (.*)", re.DOTALL)
_CONNECT_FLAGS = re.compile(r" \(p(\d), c([01]), k\d+(?:\)\.\Z|, u')")
_TAKEN_OVER = re.compile(r"Client (.+) already connected, closing old connection\.", re.DOTALL)
_EXPIRED = re.compile(r"Expiring client (.+) due to timeout\.", re.DOTALL)
# The id is matched greedily and the wording up to the end of the line, so an id cannot pass for the wording.
_DISCONNECTED = re.compile(
    r"Client (.+) (?:closed its connection\.|has exceeded timeout, disconnecting\."
    r"|been disconnected by administrative action\.|disconnected(?:\.|(?:[,:]| due to) [^.]*\.?))",
    re.DOTALL,
)
_WILL_TOO_LARGE = " connected with too large Will payload"
_ID_AND_ADDRESS = re.compile(r"(.+) \[([^\[\]]+:\d+)\]", re.DOTALL)
_BEFORE_ID = re.compile(r"Client |Expiring client |Bad socket read/write on client ")
_LOOKUP = re.compile(r"Connecting bridge \(step ([12])\) (\S+) \(.*\)")
_BACKING_OFF = re.compile(r"Bridge (\S+) next backoff will be \d+ ms")
_BAD_SOCKET_2_0 = re.compile(r"Bad socket read/write on client (.+): [^:]*", re.DOTALL)


def timestamp_fields(line: bytes, known_text: str) -> int | None:
    """How many fields that end in `: ` the timestamp has, or None if the line does not end in `known_text`."""
    ending = known_text.encode()
    return line[: -len(ending)].count(b": ") if line.endswith(ending) else None


def parse(topic: str, line: bytes, fields: int) -> Event | None:
    """The event in a message from a log topic. None if it concerns no session, subscription, reload or lookup."""
    cut = len(line) >= MAX_LINE_BYTES
    text = line.split(b": ", fields)[-1].decode(errors="ignore")
    match topic.removeprefix(LOG_ROOT):
        case "M/subscribe":
            return Subscribed(_readings(text, r"(?=( [012] ))", cut), cut)
        case "M/unsubscribe":
            return Unsubscribed(_readings(text, r"(?=( ))", cut), cut)
        case "N" if found := _LOOKUP.fullmatch(text):
            return Lookup(found[2], over=found[1] == "2")
        case "I" if found := _BACKING_OFF.fullmatch(text):
            return Lookup(found[1], over=True)
        case "N" | "E":
            return _connected(text, cut) or (_cut_session_end(text) if cut else _session_end(text))
        case "I" if text == "Reloading config.":
            return Reloaded()
    return None


def _readings(text: str, separator: str, cut: bool) -> tuple[tuple[str, str], ...]:
    readings = []
    for found in re.finditer(separator, text):
        client, topic_filter = text[: found.start(1)], text[found.end(1) :]
        if cut:
            whole_levels, slash, _ = topic_filter.rpartition("/")
            topic_filter = whole_levels + "/#" if slash else ""
        if client and not fault(topic_filter):
            readings.append((client, topic_filter))
    return tuple(readings)


def _connected(text: str, cut: bool) -> Connected | Ambiguous | None:
    if not (found := _CONNECTED.fullmatch(text)):
        return None
    address, rest = found.groups()
    flags = list(_CONNECT_FLAGS.finditer(rest))
    clients = tuple(rest[: match.start()] for match in flags)
    if cut:
        return Ambiguous(clients, rest.encode()[:LONG_ID_BYTES])
    if len(clients) > 1:
        return Ambiguous(clients)
    return Connected(clients[0], address, clean=flags[0][2] == "1", mqtt5=flags[0][1] == "5") if clients else None


def _cut_session_end(text: str) -> Ambiguous | None:
    found = _BEFORE_ID.match(text)
    return Ambiguous((), text[found.end() :].encode()[:LONG_ID_BYTES]) if found else None


def _session_end(text: str) -> Event | None:
    if found := _EXPIRED.fullmatch(text):
        return Expired(found[1])
    if found := _TAKEN_OVER.fullmatch(text):
        return TakenOver(found[1])
    if found := _BAD_SOCKET_2_0.fullmatch(text):
        return Disconnected((found[1],), None, refused=found[1] == _NO_ID)
    if text.endswith(_WILL_TOO_LARGE) or not (found := _DISCONNECTED.fullmatch(text)):
        return None
    refused = text.endswith("not authorised.") or found[1] == _NO_ID
    timed_out = text.endswith(("exceeded timeout.", "exceeded timeout, disconnecting."))
    oversize = text.endswith("oversize packet.")
    if split := _ID_AND_ADDRESS.fullmatch(found[1]):
        return Disconnected((split[1], found[1]), split[2], refused, timed_out, oversize)
    return Disconnected((found[1],), None, refused, timed_out, oversize)
