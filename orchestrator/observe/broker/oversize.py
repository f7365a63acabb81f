"""Messages that a bridge of ours has dropped, because they were too large for the broker that it sends to."""

import re
from collections import Counter

from bridges.connection import NAME, RELAY_NEAR_SUFFIX
from orchestrator.observe.losses.record import Loss

_DROPPING = re.compile(rb"Dropping too large outgoing PUBLISH for (\S+) \((\d{1,10}) bytes\)\Z")
_MOST_BRIDGES = 10_000


class Oversize:
    """Of the bridges that one broker, or a relay beside it, runs."""

    def __init__(self) -> None:
        self.dropped: Counter[tuple[str, str]] = Counter()  # by connection and receiver, since we last started it

    def on_notice(self, line: bytes) -> Loss | None:
        """For a line of the broker's log, or of a relay's."""
        if not (found := _DROPPING.search(line)):
            return None
        bridge = found[1].decode(errors="replace")
        if not (ends := NAME.fullmatch(bridge.removesuffix(RELAY_NEAR_SUFFIX))) or len(self.dropped) > _MOST_BRIDGES:
            return None
        sender, receiver = ends.groups() if bridge == ends[0] else reversed(ends.groups())
        self.dropped[ends[0], receiver] += 1
        what = (
            f"Messages from {sender} were too large for {receiver} (the last had {int(found[2]):,} bytes), and dropped"
        )
        remedy = f"Raise `max_packet_size` or `message_size_limit` on {receiver}, or lower them on the others."
        return Loss("oversize", receiver, what, remedy, messages=1)

    def on_start(self, name: str) -> None:
        self.dropped = Counter({end: number for end, number in self.dropped.items() if end[0] != name})
