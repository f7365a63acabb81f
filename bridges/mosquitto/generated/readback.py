"""Reading our own config text the way Mosquitto does."""

import contextlib
import json
import re
from collections import defaultdict
from collections.abc import Iterator

from bridges.address import Address
from bridges.connection import (
    NAME,
    NO_LIMITS,
    PROBE_TOPIC,
    RELAY_NEAR_SUFFIX,
    RELAY_NOTICES_SUFFIX,
    ROUTED_GENERATION,
    SIFTED,
    Connection,
    Mode,
    Protocol,
    Tuning,
)
from bridges.limits import Limits
from bridges.mosquitto.generated.config import (
    DIGEST_COMMENT,
    FENCE_COMMENT,
    LIMITS_COMMENT,
    PROTOCOL_SETTINGS,
    RENEWAL_COMMENT,
    SIFTED_IN_COMMENT,
    SIFTED_OUT_COMMENT,
    STRANDED_COMMENT,
    TUNING_COMMENT,
    count_lines,
    emptying_lines,
    passing_lines,
)
from bridges.mosquitto.generated.fencing import fence_lines
from bridges.mosquitto.generated.logins import Login
from bridges.mosquitto.generated.sifting import UNUSED
from bridges.mosquitto.syntax import UnencodableError
from bridges.topics.filters import fault
from bridges.topics.trie import crossing

_TOPIC = re.compile(r'(?:"(?P<quoted>[^"]* [^"]+)"|(?P<bare>[^ "][^ ]*)) (?P<direction>in|out|both) [012]')
_PROTOCOL_KEYS = {key for settings in PROTOCOL_SETTINGS.values() for key in settings}


class ConfigError(ValueError):
    """The text is not what we write."""


def read_connections(text: str, mode: Mode) -> list[Connection]:
    """The connections in a file of ours. The digest of each proves that its block is intact."""
    try:
        connections = [
            _connection(name, block, mode)
            for name, block in _blocks(text)
            if not name.endswith((RELAY_NEAR_SUFFIX, RELAY_NOTICES_SUFFIX))
        ]
    except UnencodableError as error:
        raise ConfigError(f"we would not have written it: {error}") from None
    if len({connection.name for connection in connections}) < len(connections):
        raise ConfigError("a connection appears twice")
    return connections


def read_logins(text: str) -> dict[str, Login]:
    """The login of each connection in a file of ours, by the connection's name."""
    return {name: Login(*(next(iter(block[key]), None) for key in Login._fields)) for name, block in _blocks(text)}


def read_renewed(text: str) -> set[str]:
    """The connections in a broker's file whose new settings the broker is not known to have loaded."""
    return {name for name, block in _blocks(text) if RENEWAL_COMMENT.removeprefix("# ") in block["#"]}


def read_near_bridge(text: str) -> tuple[str, Address] | None:
    """From a relay's config, the name of its connection and the address at which it dials its owner."""
    for name, block in _blocks(text):
        if name.endswith(RELAY_NEAR_SUFFIX) and (address := _address(block)):
            return name.removesuffix(RELAY_NEAR_SUFFIX), address
    return None


def _address(block: dict[str, list[str]]) -> Address | None:
    found = re.fullmatch(r"(.+):(\d{1,5})", "".join(block["address"]))
    return Address(found[1], int(found[2])) if found else None


def _blocks(text: str) -> Iterator[tuple[str, dict[str, list[str]]]]:
    for block in re.split(r"^connection ", text, flags=re.MULTILINE)[1:]:
        name, *lines = block.split("\n")
        values = defaultdict(list)
        for line in lines:
            key, _, value = line.partition(" ")
            values[key].append(value)
        yield name, values


def _connection(name: str, block: dict[str, list[str]], mode: Mode) -> Connection:
    ends = NAME.fullmatch(name)
    address = _address(block)
    comments = "\n".join(f"# {text}" for text in block["#"])
    numbers = re.search(f"^{TUNING_COMMENT}" + r"((?:\d{1,10} ){5}\d) (?:-|([0-9a-f]+))$", comments, re.MULTILINE)
    if not ends or not address or not numbers:
        raise ConfigError(f"connection {name!r} is not one of ours")
    *tuning, generation = map(int, numbers[1].split())
    fixed = (*count_lines(name), *(passing_lines(tuning[0]) if generation >= ROUTED_GENERATION else ()))
    stranded = _listed(STRANDED_COMMENT, name, comments)
    fixed += tuple(line.removeprefix("topic ") for line in emptying_lines(stranded, tuning[0], quotes=True))
    outgoing, incoming = (list(_listed(label, name, comments)) for label in (SIFTED_OUT_COMMENT, SIFTED_IN_COMMENT))
    hulls, of_sieve = crossing(tuple(incoming)), (f' {SIFTED} ""', f' {UNUSED} ""') if outgoing or incoming else ()
    fence = _listed(FENCE_COMMENT, name, comments)
    for line in _past_the_fence(name, block["topic"], fence):
        if mode is Mode.RELAY and (line in fixed or line.endswith(of_sieve)):
            continue
        found = _TOPIC.fullmatch(line)
        topic_filter = (found["quoted"] or found["bare"]) if found else ""
        if not found or fault(topic_filter):
            raise ConfigError(f"connection {name} has the bad topic line {line!r}")
        if topic_filter != PROBE_TOPIC.format(name) and topic_filter not in hulls:
            if found["direction"] != "in":
                outgoing.append(topic_filter)
            if found["direction"] != "out":
                incoming.append(topic_filter)
    connection = Connection(
        owner=ends["owner"],
        peer=ends["peer"],
        peer_address=address,
        outgoing=tuple(sorted(outgoing)),
        incoming=tuple(sorted(incoming)),
        protocol=_protocol(name, block),
        mode=mode,
        tuning=Tuning(*tuning),
        generation=generation,
        credentials=numbers[2] or "",
        stranded=stranded,
        limits=_limits(comments),
        fence=fence,
    ).named(name)
    digest = _remark(DIGEST_COMMENT, comments) or name.rpartition(":")[2]
    if connection.digest != digest or connection != connection.as_configured():
        raise ConfigError(f"connection {name} does not hold what its name says")
    return connection


def _past_the_fence(name: str, lines: list[str], fence: tuple[str, ...]) -> list[str]:
    expected = fence_lines(fence) if fence else []
    if lines[: len(expected)] != expected:
        raise ConfigError(f"connection {name} has other topic lines than its comment says")
    return lines[len(expected) :]


def _remark(label: str, comments: str) -> str | None:
    found = re.search(f"^{label}(.*)$", comments, re.MULTILINE)
    return found[1] if found else None


def _limits(comments: str) -> tuple[Limits, Limits]:
    """A damaged list is left to the digest to show."""
    found = re.findall(r"\[(\d{1,10}), ([012]), (true|false)]", _remark(LIMITS_COMMENT, comments) or "")
    limits = [Limits(int(packet), int(qos), retain == "true") for packet, qos, retain in found]
    return (limits[0], limits[1]) if len(limits) == 2 else NO_LIMITS


def _listed(label: str, name: str, comments: str) -> tuple[str, ...]:
    with contextlib.suppress(ValueError, RecursionError):
        filters = json.loads(_remark(label, comments) or "[]")
        if isinstance(filters, list) and all(isinstance(text, str) and not fault(text) for text in filters):
            return tuple(filters)
    raise ConfigError(f"connection {name} has a bad list of filters")


def _protocol(name: str, block: dict[str, list[str]]) -> Protocol:
    settings = {key: block[key][-1] for key in _PROTOCOL_KEYS if block[key]}
    durable_v5 = bool(block["bridge_session_expiry_interval"])
    for protocol, expected in PROTOCOL_SETTINGS.items():
        if settings == expected and durable_v5 == (protocol is Protocol.V5_DURABLE):
            return protocol
    raise ConfigError(f"connection {name} has protocol settings that are not ours")
