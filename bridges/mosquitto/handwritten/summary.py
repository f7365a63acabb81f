"""What an operator's own config says: its options, and its bridges."""

import contextlib
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from bridges.address import Address
from bridges.connection import ID_PREFIX
from bridges.limits import DEFAULT_QUEUE, DEFAULT_WINDOW, WIDEST_WINDOW
from bridges.mosquitto.handwritten.broker_config import BrokerConfig, Directive, directives_in
from bridges.mosquitto.handwritten.listeners import listeners_in, reload_hazard
from bridges.mosquitto.version import V2_0
from bridges.topics.filters import fault, intersect

_TOPIC = re.compile(r'(?:"(?P<quoted>[^"]+)"|(?P<bare>[^ ]+)) *(?P<rest>.*)')
# The options that affect our bridges. Nothing else is kept, so no password leaves the host.
_OPTIONS = {
    *("max_queued_messages", "max_queued_bytes", "max_inflight_messages", "max_packet_size", "message_size_limit"),
    *("max_qos", "persistence", "retain_available", "acl_file", "pid_file", "include_dir"),
    *("password_file", "per_listener_settings", "persistent_client_expiration"),
}
_PLUGIN_KEYS = "plugin", "auth_plugin", "global_plugin", "plugin_load"
_FEATURES = {
    "TLS": r"bridge_(cafile|capath|psk|tls_use_os_certs) ",
    "a password": r"(remote_)?password ",
    "a notification topic": r"notification_topic ",
    "starting on demand": r"start_type +(lazy|once)",
    "try_private false": r"try_private +(false|0)",
    "no retain flag": r"bridge_outgoing_retain +(false|0)",
}


class TopicLine(NamedTuple):
    direction: str  # in, out or both
    qos: int
    local: str  # the filter as the owner sees it
    remote: str

    @property
    def unchanged(self) -> str | None:
        """The topics that match on both sides of the bridge. Only those can loop back to it."""
        return None if fault(self.local) or fault(self.remote) else intersect(self.local, self.remote)


@dataclass(frozen=True)
class BridgeBlock:
    name: str
    place: str  # file:line
    addresses: tuple[Address, ...]
    topics: tuple[TopicLine, ...]
    features: tuple[str, ...] = ()  # by the names in _FEATURES

    @property
    def queues(self) -> bool:
        """Whether its broker keeps messages for it while it is down."""
        return any(line.direction != "in" and line.qos for line in self.topics)


@dataclass(frozen=True)
class Handwritten:
    options: Mapping[str, str] = field(default_factory=dict)
    bridges: tuple[BridgeBlock, ...] = ()
    acl: Mapping[str, tuple[tuple[str, str], ...]] | None = None  # by user, each rule's access and filter
    whole: bool = False  # the main file was read too, so an option that is missing has its default

    def number(self, key: str, default: int) -> int:
        text = self.options.get(key, "").partition(" ")[0]
        return int(text) if text.isdecimal() and len(text) < 20 else default

    def is_on(self, key: str, default: str = "false") -> bool:
        return self.options.get(key, default).partition(" ")[0] not in ("false", "0")

    @property
    def plugins(self) -> list[str]:
        """The names of their files."""
        return self.options.get("plugins", "").split()

    @property
    def queue_limit(self) -> int:
        """In messages, for each session. 0 means none."""
        return self.number("max_queued_messages", DEFAULT_QUEUE)

    @property
    def window(self) -> int:
        return self.number("max_inflight_messages", DEFAULT_WINDOW) or WIDEST_WINDOW


def read_handwritten(
    config: BrokerConfig | Mapping[Path, str], read_file: Callable[[Path], str] | None = None, *, whole: bool
) -> Handwritten:
    """Of a broker's config, or of loose files in their order."""
    if isinstance(config, BrokerConfig):
        directives = config.directives
    else:
        directives = [directive for path, text in config.items() for directive in directives_in(path, text)]
    blocks: list[tuple[Directive, list[tuple[str, str]]]] = []
    lines_of: dict[Path, list[tuple[str, str]]] = {}  # of each file's current bridge
    for directive in directives:
        if directive.key == "connection":
            lines_of[directive.path] = []
            blocks.append((directive, lines_of[directive.path]))
        elif directive.path in lines_of:
            lines_of[directive.path].append((directive.key, directive.value))
    bridges = [_bridge(head.value, head.place, lines) for head, lines in blocks]
    options, acl = _options(directives), None
    if read_file and options.get("acl_file", "").startswith("/"):
        with contextlib.suppress(OSError):
            acl = _acl(read_file(Path(options["acl_file"])))
    if read_file and options.get("password_file", "").startswith("/"):
        with contextlib.suppress(OSError, UnicodeError):
            options["users"] = str(sum(1 for _ in _entries(read_file(Path(options["password_file"])))))
    return Handwritten(options, tuple(block for block in bridges if not block.name.startswith(ID_PREFIX)), acl, whole)


def _options(directives: list[Directive]) -> dict[str, str]:
    """Beside Mosquitto's own keys, `listeners` has the ports that a bridge could dial, `plugins` their files, and
    `reload_hazard` says that 2.1 must not be reloaded."""
    named = (
        (key.removeprefix("plugin_opt_") if key.endswith("_file") else key, value) for key, value, *_ in directives
    )
    options = {key: value for key, value in named if key in _OPTIONS}
    # The version is not known here, and a listener that 2.0 opens is one that 2.1 opens too.
    listeners = listeners_in(directives, V2_0) if any(key in ("listener", "port") for key, *_ in directives) else []
    lists = {
        "listeners": [str(listener.port) for listener in listeners if listener.takes_bridges],
        "plugins": [Path(value.rpartition(" ")[2]).name for key, value, *_ in directives if key in _PLUGIN_KEYS],
        "reload_hazard": ["true"] if reload_hazard(directives) else [],
    }
    return options | {key: " ".join(values) for key, values in lists.items() if values}


def _acl(text: str) -> dict[str, tuple[tuple[str, str], ...]]:
    """The rules by user. Anonymous clients are under the empty name, and patterns for all users under `*`."""
    rules, user = defaultdict(list), ""
    for key, value in _entries(text):
        access, _, rest = value.partition(" ")
        if key == "user":
            user = value
        elif key in ("topic", "pattern"):
            rules[user if key == "topic" else "*"].append((access, rest.strip()) if rest else ("readwrite", value))
    return {name: tuple(rule) for name, rule in rules.items()}


def _entries(text: str) -> Iterator[tuple[str, str]]:
    """The first word and the rest of each line of an ACL or a password file."""
    for line in text.split("\n"):
        key, _, value = line.strip().partition(" ")
        if key and not key.startswith("#"):
            yield key, value.strip()


def _bridge(name: str, place: str, lines: list[tuple[str, str]]) -> BridgeBlock:
    listed = [value.partition(" #")[0].split() for key, value in lines if key in ("address", "addresses")]
    return BridgeBlock(
        name,
        place,
        tuple(_address(address) for addresses in listed for address in addresses),
        tuple(_topic_line(found) for key, value in lines if key == "topic" and (found := _TOPIC.fullmatch(value))),
        tuple(name for name, sign in _FEATURES.items() if any(re.match(sign, " ".join(line)) for line in lines)),
    )


def _address(text: str) -> Address:
    host, _, port = text.rpartition(":")
    if host and port.isdecimal() and len(port) < 6:
        return Address(host.lower().strip("[]"), int(port))
    return Address(text.lower(), 1883)


def _topic_line(found: re.Match[str]) -> TopicLine:
    words = re.split(r"(?:^| )#", found["rest"])[0].split()
    direction, qos, local, remote = [*words, *["out", "0", "", ""][len(words) :]][:4]
    pattern, local, remote = (
        "" if word == '""' else word for word in (found["quoted"] or found["bare"], local, remote)
    )
    return TopicLine(direction.lower(), int(qos) if qos in ("1", "2") else 0, local + pattern, remote + pattern)
