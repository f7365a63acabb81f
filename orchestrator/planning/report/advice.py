"""Settings in the brokers' own configs that would lose or hold up messages."""

import math
import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from bridges.connection import Mode
from bridges.limits import LARGEST_PACKET, WIDE_QUEUE
from bridges.mosquitto.handwritten.summary import Handwritten
from bridges.mosquitto.version import V2_1, Version
from orchestrator.fleet.model import Fleet
from orchestrator.fleet.tuning import Delivery
from orchestrator.planning.notice import Notice
from orchestrator.words import listing, quoted

ENOUGH_QUEUE = 10_000
_ENOUGH_QUEUE_BYTES = 10_000_000
_UNIT_SECONDS = {"s": 1, "h": 3_600, "d": 86_400, "w": 7 * 86_400, "m": 30 * 86_400, "y": 365 * 86_400}
_MANY_USERS = 500  # a reload takes about a second for each thousand clients with a password
_HARMLESS_PLUGINS = "bridgewright", "persist", "acl_file", "password_file", "sparkplug"


class Finding(NamedTuple):
    code: str
    brokers: list[str]
    message: str  # with a place for the brokers
    lines: tuple[str, ...]


def advice(configs: Mapping[str, Handwritten], versions: Mapping[str, Version], fleet: Fleet) -> Iterator[Notice]:
    yield from filter(None, (costly_reloads(fleet, n, config, versions.get(n, V2_1)) for n, config in configs.items()))
    for finding in findings(configs, versions, fleet.delivery):
        remedy = f"Set {listing(f'`{line}`' for line in finding.lines)}, and restart the broker."
        yield Notice(finding.code, finding.message.format(listing(finding.brokers)), remedy)


def costly_reloads(fleet: Fleet, name: str, config: Handwritten, version: Version) -> Notice | None:
    """At each reload, Mosquitto authenticates every client again, in its one thread, and drops those that fail."""
    if name not in fleet.brokers or fleet.brokers[name].mode(version) is not Mode.RELOAD:
        return None
    if plugins := [plugin for plugin in config.plugins if not any(part in plugin for part in _HARMLESS_PLUGINS)]:
        cause = f"It loads {listing(map(quoted, plugins))}, and may drop clients if that authenticates them"
    elif (users := config.number("users", 0)) >= _MANY_USERS:
        cause = f"Its password file has {users:,} users, and it serves nobody for about a second for each thousand"
    else:
        return None
    return Notice(
        "costly-reload",
        f"{name} is reloaded when its routes change, and then checks every connected client again. {cause}.",
        "Set `mode: relay` in its `apply`, and it is never reloaded.",
    )


def findings(
    configs: Mapping[str, Handwritten], versions: Mapping[str, Version], delivery: Delivery
) -> Iterator[Finding]:
    options = {name: config.options for name, config in sorted(configs.items()) if config.whole}

    def number(name: str, key: str, default: int) -> int:
        return configs[name].number(key, default)

    def persists(name: str) -> bool:
        """`persistence true` beside a persistence plugin would stop the broker from starting."""
        return configs[name].is_on("persistence") or any("persist" in plugin for plugin in configs[name].plugins)

    def sessions_last(name: str) -> float:
        found = re.match(r"(\d{1,9})([shdwmy])", options[name].get("persistent_client_expiration", ""))
        return int(found[1]) * _UNIT_SECONDS[found[2]] or math.inf if found else math.inf

    def largest_message(name: str) -> float:
        packet = number(name, "max_packet_size", 2_000_000 if versions.get(name, V2_1) >= V2_1 else 0)
        return min(packet or LARGEST_PACKET, number(name, "message_size_limit", 0) or LARGEST_PACKET)

    least_session = min(delivery.session_expiry, _UNIT_SECONDS["d"])
    largest = max(map(largest_message, options), default=0)
    rules = (
        (
            "small-queue",
            lambda name: (
                0 < configs[name].queue_limit < ENOUGH_QUEUE
                or 0 < number(name, "max_queued_bytes", 0) < _ENOUGH_QUEUE_BYTES
            ),
            "A bridge's queue is short on {} (by default 1,000 messages), so an outage or a re-route can overflow it.",
            (f"max_queued_messages {WIDE_QUEUE}", "max_queued_bytes 0"),
        ),
        (
            "no-persistence",
            lambda name: not persists(name),
            "A restart of {} loses what is queued there for other brokers.",
            ("persistence true", "persistence_location /var/lib/mosquitto/"),
        ),
        (
            "short-sessions",
            lambda name: sessions_last(name) < least_session,
            "`persistent_client_expiration` on {} ends a bridge's session, with its queue, before "
            "`delivery.session_expiry` does.",
            ("persistent_client_expiration 1y",),
        ),
        (
            "low-qos",
            lambda name: number(name, "max_qos", 2) < delivery.qos,
            "`max_qos` on {} lowers the QoS of its links. At QoS 0, an outage or a change loses messages.",
            ("max_qos 2",),
        ),
        (
            "no-retain",
            lambda name: not configs[name].is_on("retain_available", "true"),
            "`retain_available` is off on {}, so messages lose their retain flag there, also for the brokers behind.",
            ("retain_available true",),
        ),
        (
            "small-packets",
            lambda name: largest_message(name) < largest,
            "Other brokers accept larger messages than {}. Such a message is not sent there.",
            (f"max_packet_size {largest:.0f}", "message_size_limit 0"),
        ),
    )
    for code, applies, message, lines in rules:
        if names := list(filter(applies, options)):
            yield Finding(code, names, message, lines)
