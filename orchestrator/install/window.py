"""The broker's window. MQTT lets only the broker set how many messages are in flight toward it, for all clients."""

from collections.abc import Iterator

from bridges.limits import DEFAULT_WINDOW, WIDE_QUEUE, WIDE_WINDOW
from bridges.mosquitto.handwritten.broker_config import BrokerConfig
from bridges.mosquitto.handwritten.summary import read_handwritten
from orchestrator.install.listeners import operators_config


def widened(config: BrokerConfig) -> dict[str, int]:
    """The settings to add. A window under the default was chosen on purpose, and so was any queue that is named.

    A window may fill half of the queue. Past the queue's length, Mosquitto drops packets for a slow client.
    """
    own = read_handwritten(operators_config(config), whole=True)
    queue = {} if "max_queued_messages" in own.options else {"max_queued_messages": WIDE_QUEUE}
    window = WIDE_WINDOW if queue else min(WIDE_WINDOW, own.queue_limit // 2 or WIDE_WINDOW)
    return {"max_inflight_messages": window, **queue} if DEFAULT_WINDOW <= own.window < window else {}


def explanation(config: BrokerConfig, unit: str, *, restarts: bool) -> Iterator[str]:
    """Of what `widened` changes in the config as it is."""
    before = read_handwritten(config, whole=True)
    if (window := (settings := widened(config)).get("max_inflight_messages", 0)) <= before.window:
        return
    queue = f" Each client's queue grows to {WIDE_QUEUE:,} messages." if "max_queued_messages" in settings else ""
    yield (
        f"Its window grows from {before.window:,} messages in flight to {window:,}, so that a link of 100 ms carries "
        f"up to {10 * window:,} a second and not {10 * before.window:,}. Its own clients get that window too.{queue} "
        "--keep-window leaves that as it is; see docs/adopting.md."
    )
    if not restarts:
        yield f"A reload does not put that in force. Add --restart, or run `systemctl restart {unit}` later."
