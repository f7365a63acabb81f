"""Settings in the brokers' own configs that would lose or hold up messages."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from bridges.mosquitto.config import LARGEST_PACKET
from bridges.mosquitto.handwritten import Handwritten
from bridges.mosquitto.version import V2_1, Version
from orchestrator.fleet.model import Delivery
from orchestrator.planning.notice import Notice
from orchestrator.words import listing

ENOUGH_QUEUE = 10_000
_ENOUGH_QUEUE_BYTES = 10_000_000
_DEFAULT_WINDOW = 20


class Finding(NamedTuple):
    code: str
    brokers: list[str]
    message: str  # with a place for the brokers
    lines: tuple[str, ...]


def advice(configs: Mapping[str, Handwritten], versions: Mapping[str, Version], delivery: Delivery) -> Iterator[Notice]:
    for each in findings(configs, versions, delivery):
        remedy = f"Set {listing(f'`{line}`' for line in each.lines)}, and restart the broker."
        yield Notice(each.code, each.message.format(listing(each.brokers)), remedy)


def findings(
    configs: Mapping[str, Handwritten], versions: Mapping[str, Version], delivery: Delivery
) -> Iterator[Finding]:
    options = {name: config.options for name, config in sorted(configs.items()) if config.whole}

    def number(name: str, key: str, default: int) -> int:
        return configs[name].number(key, default)

    def is_off(name: str, key: str, default: str) -> bool:
        return options[name].get(key, default).partition(" ")[0] in ("false", "0")

    def largest_message(name: str) -> float:
        packet = number(name, "max_packet_size", 2_000_000 if versions.get(name, V2_1) >= V2_1 else 0)
        return min(packet or LARGEST_PACKET, number(name, "message_size_limit", 0) or LARGEST_PACKET)

    largest = max(map(largest_message, options), default=0)
    rules = (
        (
            "small-queue",
            lambda name: (
                0 < configs[name].queue_limit < ENOUGH_QUEUE
                or 0 < number(name, "max_queued_bytes", 0) < _ENOUGH_QUEUE_BYTES
            ),
            "A bridge's queue is short on {} (by default 1,000 messages), so an outage or a re-route can overflow it.",
            ("max_queued_messages 100000", "max_queued_bytes 0"),
        ),
        (
            "no-persistence",
            lambda name: is_off(name, "persistence", "false"),
            "A restart of {} loses what is queued there for other brokers.",
            ("persistence true", "persistence_location /var/lib/mosquitto/"),
        ),
        (
            "small-window",
            lambda name: (
                0 < number(name, "max_inflight_messages", _DEFAULT_WINDOW) <= _DEFAULT_WINDOW < delivery.window
            ),
            "With at most 20 messages in flight on {}, a link of 50 ms carries under 400 messages a second.",
            (f"max_inflight_messages {delivery.window}",),
        ),
        (
            "low-qos",
            lambda name: number(name, "max_qos", 2) < max(1, delivery.qos) or is_off(name, "retain_available", "true"),
            "`max_qos` or `retain_available` on {} refuses what bridges send.",
            ("max_qos 2", "retain_available true"),
        ),
        (
            "small-packets",
            lambda name: largest_message(name) < largest,
            "Other brokers accept larger messages than {}. Such a message is dropped, or blocks its link.",
            (f"max_packet_size {largest:.0f}", "message_size_limit 0"),
        ),
    )
    for code, applies, message, lines in rules:
        if names := list(filter(applies, options)):
            yield Finding(code, names, message, lines)
