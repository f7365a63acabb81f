"""What Mosquitto's log lines say about sessions and subscriptions.

Nothing in a line is quoted, so a client id or a filter can imitate the text around it. Each event therefore
carries every reading of its line, and the reader, who knows the sessions, chooses.
"""

import re
from dataclasses import dataclass

from bridges.topics.filters import fault

LOG_ROOT = "$SYS/broker/log/"
MAX_LINE_BYTES = 999  # Mosquitto cuts a longer line without a mark


@dataclass(frozen=True)
class Subscribed:
    readings: tuple[tuple[str, str], ...]  # client id, filter
    cut: bool = False  # the filters are wider stand-ins for one that was cut off


@dataclass(frozen=True)
class Unsubscribed:
    readings: tuple[tuple[str, str], ...]
    cut: bool = False


@dataclass(frozen=True)
class Connected:
    clients: tuple[str, ...]
    address: str
    clean: bool
    mqtt5: bool


@dataclass(frozen=True)
class Disconnected:
    clients: tuple[str, ...]
    address: str | None  # only 2.1 gives it
    refused: bool  # may be about a failed login that borrowed a live client's id
    timed_out: bool = False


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
    """Of a bridge's address. Only builds with asynchronous DNS, such as Debian's, log it."""

    bridge: str
    over: bool


Event = Lookup | Reloaded | Subscribed | Unsubscribed | Connected | Disconnected | TakenOver | Expired

_CONNECTED = re.compile(r"New (?:client|bridge) connected from (\S+) as (.*)", re.DOTALL)
_CONNECT_FLAGS = re.compile(r" \(p(\d), c([01]), k\d+(?:\)\.\Z|, u')")
_TAKEN_OVER = re.compile(r"Client (.+) already connected, closing old connection\.", re.DOTALL)
_EXPIRED = re.compile(r"Expiring client (.+) due to timeout\.", re.DOTALL)
_DISCONNECTED_2_1 = re.compile(r"Client (.+) \[(\S+:\d+)\] disconnected(?:\.|: (.*))", re.DOTALL)
_ENDING_2_0 = re.compile(
    r" (?:been )?disconnected[.,: ]| closed its connection\.\Z| has exceeded timeout, disconnecting\.\Z"
)
_LOOKUP = re.compile(r"Connecting bridge \(step ([12])\) (\S+) \(.*\)")
_BACKING_OFF = re.compile(r"Bridge (\S+) next backoff will be \d+ ms")
_BAD_SOCKET_2_0 = re.compile(r"Bad socket read/write on client (.+): [^:]*", re.DOTALL)


def timestamp_fields(line: bytes, known_text: str) -> int | None:
    """How many `: `-ended fields precede a line's text, judged by a line that is known to end in that text."""
    ending = known_text.encode()
    return line[: -len(ending)].count(b": ") if line.endswith(ending) else None


def parse(topic: str, line: bytes, fields: int) -> Event | None:
    """The event in one message from a log topic, if it is one that bears on subscriptions or on reloads."""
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
            return _connected(text) or _session_end(text)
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


def _connected(text: str) -> Connected | None:
    found = _CONNECTED.fullmatch(text)
    flags = list(_CONNECT_FLAGS.finditer(found[2])) if found else []
    if not found or not flags:
        return None
    clients = tuple(found[2][: flag.start()] for flag in flags)
    return Connected(clients, found[1], clean=flags[0][2] == "1", mqtt5=flags[0][1] == "5")


def _session_end(text: str) -> Event | None:
    if found := _EXPIRED.fullmatch(text):
        return Expired(found[1])
    if found := _TAKEN_OVER.fullmatch(text):
        return TakenOver(found[1])
    if found := _BAD_SOCKET_2_0.fullmatch(text):
        return Disconnected((found[1],), None, refused=False)
    refused = text.endswith("not authorised.")
    timed_out = text.endswith(("exceeded timeout.", "exceeded timeout, disconnecting."))
    if found := _DISCONNECTED_2_1.fullmatch(text):
        return Disconnected((found[1],), found[2], refused, timed_out)
    if text.startswith("Client "):
        clients = tuple(text[len("Client ") : ending.start()] for ending in _ENDING_2_0.finditer(text))
        return Disconnected(clients, None, refused, timed_out) if clients else None
    return None
