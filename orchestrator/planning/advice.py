"""Settings in the brokers' own configs that would lose or hold up messages."""

from collections.abc import Iterator, Mapping

from bridges.handwritten import Handwritten
from bridges.version import V2_1, Version
from orchestrator.fleet.model import Delivery
from orchestrator.planning.notice import Notice
from orchestrator.words import listing

ENOUGH_QUEUE = 10_000
_ENOUGH_QUEUE_BYTES = 10_000_000
_DEFAULT_WINDOW = 20


def advice(configs: Mapping[str, Handwritten], versions: Mapping[str, Version], delivery: Delivery) -> Iterator[Notice]:
    options = {name: config.options for name, config in sorted(configs.items()) if config.whole}

    def number(name: str, key: str, default: int) -> int:
        text = options[name].get(key, "").partition(" ")[0]
        return int(text) if text.isdecimal() and len(text) < 20 else default

    def is_off(name: str, key: str, default: str) -> bool:
        return options[name].get(key, default).partition(" ")[0] in ("false", "0")

    def largest_message(name: str) -> float:
        packet = number(name, "max_packet_size", 2_000_000 if versions.get(name, V2_1) >= V2_1 else 0)
        return min(packet or float("inf"), number(name, "message_size_limit", 0) or float("inf"))

    largest = max(map(largest_message, options), default=0)
    findings = (
        (
            "small-queue",
            lambda name: (
                0 < number(name, "max_queued_messages", 1_000) < ENOUGH_QUEUE
                or 0 < number(name, "max_queued_bytes", 0) < _ENOUGH_QUEUE_BYTES
            ),
            "A bridge's queue is short on {} (by default 1,000 messages), so an outage or a re-route can overflow it.",
            "Set `max_queued_messages 100000`, raise any `max_queued_bytes`, and restart the broker.",
        ),
        (
            "no-persistence",
            lambda name: is_off(name, "persistence", "false"),
            "A restart of {} loses what is queued there for other brokers.",
            "Set `persistence true` and a `persistence_location`.",
        ),
        (
            "small-window",
            lambda name: (
                0 < number(name, "max_inflight_messages", _DEFAULT_WINDOW) <= _DEFAULT_WINDOW < delivery.window
            ),
            "With at most 20 messages in flight on {}, a link of 50 ms carries under 400 messages a second.",
            f"Set `max_inflight_messages {delivery.window}` and restart the broker.",
        ),
        (
            "low-qos",
            lambda name: number(name, "max_qos", 2) < max(1, delivery.qos) or is_off(name, "retain_available", "true"),
            "`max_qos` or `retain_available` on {} refuses what bridges send.",
            "Remove the setting.",
        ),
        (
            "small-packets",
            lambda name: largest_message(name) < largest,
            "Other brokers accept larger messages than {}. Such a message is dropped, or blocks a 2.0 bridge.",
            "Set the same `max_packet_size` on every broker; 2.1 has a default of 2000000, and 2.0 none.",
        ),
    )
    for code, applies, message, remedy in findings:
        if names := list(filter(applies, options)):
            yield Notice(code, message.format(listing(names)), remedy)
